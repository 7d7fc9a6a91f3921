"""What a language must say for a program to be printed in it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import ClassVar

from unbraid.model.program import DTYPES

# Of a line of 110 characters, this leaves room for the name that a sum is given.
SUM_WIDTH = 72


class Helper(StrEnum):
    """An operation for which a template may have to define a function."""

    CLAMP = auto()
    MIN = auto()
    MAX = auto()
    WRAP = auto()
    SATURATE = auto()
    SCALE = auto()
    ROUND = auto()
    PRODUCT = auto()
    ADD = auto()
    SUBTRACT = auto()


def in_lines(terms: Sequence[str]) -> list[str]:
    """The terms of a sum, as many to a line as fit."""
    lines: list[str] = []
    for term in terms:
        if lines and len(lines[-1]) + len(term) < SUM_WIDTH:
            lines[-1] += f" {term}"
        else:
            lines.append(term)
    return lines


@dataclass(frozen=True)
class Backend(ABC):
    """The syntax of one language, for the controller called `name` in one `precision`.

    The methods take and return source text. What is computed, and in which order, is decided in
    `statements`, so that it is the same in every language. The rest of each file is in its template.
    """

    name: str
    precision: str

    # What follows the controller's name in each file's name, and the file's template.
    controller_files: ClassVar[Mapping[str, str]]
    selftest_files: ClassVar[Mapping[str, str]]

    @property
    def fixed(self) -> bool:
        return self.precision == "fixed"

    def literal(self, number: float) -> str:
        """A number of the program's type, with digits enough to give the same bits back."""
        rounded = DTYPES[self.precision](number)
        return self.integer(int(rounded)) if self.fixed else self.real(float(rounded))

    @abstractmethod
    def real(self, number: float) -> str:
        """A floating-point literal. The number is exact in the precision."""

    @abstractmethod
    def integer(self, number: int) -> str:
        """A literal of 32 bits with a sign."""

    @abstractmethod
    def member(self, array: str) -> str:
        """How the step reaches an array of the controller's state."""

    def temporary(self, name: str) -> str:
        """What the language calls a value of the step."""
        return name

    def element(self, array: str, index: int | str) -> str:
        """The index counts from zero. It is a number or an expression."""
        return f"{array}[{index}]"

    @abstractmethod
    def define(self, name: str, expression: str) -> str:
        """The statement that gives a temporary its only value."""

    @abstractmethod
    def assign(self, target: str, expression: str) -> str:
        """The statement that changes an element of the state or of a result."""

    @abstractmethod
    def comment(self, text: str) -> str:
        """A comment on a line of its own. The text is one line of ASCII, which must not end the comment."""

    def continued(self, lines: Sequence[str]) -> str:
        """One expression that runs over these lines."""
        return "\n    ".join(lines)

    @abstractmethod
    def clamp(self, value: str, low: str, high: str) -> str:
        """min(max(value, low), high)."""

    @abstractmethod
    def minimum(self, first: str, second: str) -> str:
        """The lesser of the two."""

    @abstractmethod
    def maximum(self, first: str, second: str) -> str:
        """The greater of the two."""

    @abstractmethod
    def select(self, condition: str, chosen: str, otherwise: str) -> str:
        """`chosen` if the number `condition` is positive."""

    @abstractmethod
    def index(self, value: str, more: int = 0) -> str:
        """A whole number of the program's type, plus `more`, as an index."""

    @abstractmethod
    def floor(self, value: str, bits: int) -> str:
        """The whole part of a value that is not negative. In fixed point it has `bits` after the point."""

    @abstractmethod
    def table_entry(self, table: str, row: str, column: int) -> str:
        """An element of one of the step's constant tables. `row` is an index."""

    @abstractmethod
    def wrap(self, index: str, count: int, length: int) -> str:
        """(index + count) modulo length, where the sum is less than twice the length."""

    @abstractmethod
    def widen(self, value: str) -> str:
        """In fixed point: a 32-bit value as a term of a 64-bit sum."""

    @abstractmethod
    def saturate(self, lines: Sequence[str]) -> str:
        """In fixed point: the 64-bit sum on these lines, kept within 32 bits."""

    @abstractmethod
    def scale(self, lines: Sequence[str], shift: int) -> str:
        """In fixed point: the 64-bit sum on these lines over 2^shift, rounded half up, and saturated."""

    # These follow from the three above. A language overrides them where it has a cheaper way.

    def product(self, weight: str, value: str) -> str:
        """In fixed point: two 32-bit values multiplied, as a term of a 64-bit sum."""
        return f"({weight} * {self.widen(value)})"

    def fitting(self, lines: Sequence[str], shift: int) -> str:
        """In fixed point: as `scale`, of a sum that is known not to saturate. The shift may be zero."""
        return self.scale(lines, shift) if shift else self.saturate(lines)

    def add(self, first: str, second: str) -> str:
        """In fixed point: the saturated sum of two 32-bit values."""
        return self.saturate([f"{self.widen(first)} + {self.widen(second)}"])

    def subtract(self, first: str, second: str) -> str:
        """In fixed point: their saturated difference."""
        return self.saturate([f"{self.widen(first)} - {self.widen(second)}"])
