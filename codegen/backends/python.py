"""Python and MicroPython. The functions that the statements call are in templates/python/controller.py.j2."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from unbraid.codegen.backends.backend import Backend


class Python(Backend):
    controller_files: ClassVar[Mapping[str, str]] = {".py": "python/controller.py"}
    selftest_files: ClassVar[Mapping[str, str]] = {"_selftest.py": "python/selftest.py"}

    def real(self, number: float) -> str:
        return repr(number)

    def integer(self, number: int) -> str:
        return str(number)

    def member(self, array: str) -> str:
        return f"self.{array}"

    def define(self, name: str, expression: str) -> str:
        return self.assign(name, expression)

    def assign(self, target: str, expression: str) -> str:
        return f"{target} = {expression}"

    def comment(self, text: str) -> str:
        return f"# {text}"

    def continued(self, lines: Sequence[str]) -> str:
        """A line can only be broken inside brackets."""
        return f"({super().continued(lines)})" if len(lines) > 1 else lines[0]

    def clamp(self, value: str, low: str, high: str) -> str:
        return f"_clamp({value}, {low}, {high})"

    def minimum(self, first: str, second: str) -> str:
        return f"min({first}, {second})"

    def maximum(self, first: str, second: str) -> str:
        return f"max({first}, {second})"

    def select(self, condition: str, chosen: str, otherwise: str) -> str:
        return f"{chosen} if {condition} > 0 else {otherwise}"

    def index(self, value: str, more: int = 0) -> str:
        return f"{value} + {more}" if more else value

    def floor(self, value: str, bits: int) -> str:
        return f"{value} >> {bits}" if self.fixed else f"int({value})"

    def table_entry(self, table: str, row: str, column: int) -> str:
        return f"_{table.upper()}[{row}][{column}]"

    def wrap(self, index: str, count: int, length: int) -> str:
        return f"({index} + {count}) % {length}"

    def widen(self, value: str) -> str:
        """Python's integers do not overflow."""
        return value

    def saturate(self, lines: Sequence[str]) -> str:
        return f"_saturate({super().continued(lines)})"

    def scale(self, lines: Sequence[str], shift: int) -> str:
        return f"_scale({super().continued(lines)}, {shift})"
