"""C99. The functions that the statements call are in templates/c/helpers.c.j2."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from unbraid.codegen.backends.backend import Backend

_NUMBER_TYPES = {"float32": "float", "float64": "double", "fixed": "int32_t"}


class C(Backend):
    controller_files: ClassVar[Mapping[str, str]] = {".h": "c/controller.h", ".c": "c/controller.c"}
    selftest_files: ClassVar[Mapping[str, str]] = {"_selftest.c": "c/selftest.c"}

    @property
    def number_type(self) -> str:
        return _NUMBER_TYPES[self.precision]

    def real(self, number: float) -> str:
        return f"{np.float32(number)!s}f" if self.precision == "float32" else repr(number)

    def integer(self, number: int) -> str:
        return str(number)

    def member(self, array: str) -> str:
        return f"s->{array}"

    def define(self, name: str, expression: str) -> str:
        return f"const {self.number_type} {name} = {expression};"

    def assign(self, target: str, expression: str) -> str:
        return f"{target} = {expression};"

    def comment(self, text: str) -> str:
        return f"/* {text} */"

    def clamp(self, value: str, low: str, high: str) -> str:
        return f"{self.name}_clamp({value}, {low}, {high})"

    def minimum(self, first: str, second: str) -> str:
        return f"{self.name}_min({first}, {second})"

    def maximum(self, first: str, second: str) -> str:
        return f"{self.name}_max({first}, {second})"

    def select(self, condition: str, chosen: str, otherwise: str) -> str:
        return f"({condition} > {self.literal(0)}) ? {chosen} : {otherwise}"

    def index(self, value: str, more: int = 0) -> str:
        return f"(uint32_t){value} + {more}u" if more else f"(uint32_t){value}"

    def floor(self, value: str, bits: int) -> str:
        return f"{value} / {2**bits}" if self.fixed else f"({self.number_type})(int32_t){value}"

    def table_entry(self, table: str, row: str, column: int) -> str:
        return f"{table}[{row}][{column}]"

    def wrap(self, index: str, count: int, length: int) -> str:
        return f"{self.name}_wrap({index} + {count}u, {length}u)"

    def widen(self, value: str) -> str:
        return f"(int64_t){value}"

    def saturate(self, lines: Sequence[str]) -> str:
        return f"{self.name}_saturate({self.continued(lines)})"

    def scale(self, lines: Sequence[str], shift: int) -> str:
        return f"{self.name}_scale({self.continued(lines)}, {shift}u)"

    def product(self, weight: str, value: str) -> str:
        return f"{self.name}_product({weight}, {value})"

    def fitting(self, lines: Sequence[str], shift: int) -> str:
        total = self.continued(lines)
        return f"{self.name}_round({total}, {shift}u)" if shift else f"(int32_t)({total})"

    def add(self, first: str, second: str) -> str:
        return f"{self.name}_add({first}, {second})"

    def subtract(self, first: str, second: str) -> str:
        return f"{self.name}_subtract({first}, {second})"
