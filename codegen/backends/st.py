"""IEC 61131-3 Structured Text, as CODESYS and TwinCAT read it."""

import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np

from unbraid.codegen.backends.backend import Backend
from unbraid.model.errors import UnsupportedError
from unbraid.model.program import DTYPES

# With its ending, a name then fits a line of a declaration, and the 40 characters of the strictest PLCs.
LONGEST_STEM = 24


@dataclass(frozen=True)
class StructuredText(Backend):
    """The step reads the block's inputs by their names, `references` and `measurements`."""

    references: tuple[str, ...] = ()
    measurements: tuple[str, ...] = ()

    # Each of the two files holds the self-test too.
    controller_files: ClassVar[Mapping[str, str]] = {".st": "st/source.st", ".plcopen.xml": "st/plcopen.xml"}
    selftest_files: ClassVar[Mapping[str, str]] = {}

    def __post_init__(self) -> None:
        if self.fixed:
            self._refuse_fixed_point()

    @property
    def number_type(self) -> str:
        return "REAL" if self.precision == "float32" else "LREAL"

    def real(self, number: float) -> str:
        """A bare literal would make the whole sum an LREAL. Not every compiler takes a sign after the #."""
        dtype, size = DTYPES[self.precision], abs(number)
        shortest = str(dtype(size))
        # A compiler may read the digits as an LREAL first, which must neither overflow nor round another way.
        safe = float(shortest) <= float(np.finfo(dtype).max) and float(dtype(float(shortest))) == size
        mantissa, _, exponent = (shortest if safe else repr(size)).partition("e")
        digits = mantissa + ("" if "." in mantissa else ".0") + (f"E{int(exponent)}" if exponent else "")
        return f"(-{self.number_type}#{digits})" if np.signbit(number) else f"{self.number_type}#{digits}"

    def initial(self, literal: str) -> str:
        """A literal as an initial value, which takes the variable's type, and may not be an expression."""
        return literal.strip("()").replace(f"{self.number_type}#", "")

    def integer(self, number: int) -> str:
        return str(number)

    def comment(self, text: str) -> str:
        return f"(* {inert(text)} *)"

    def member(self, array: str) -> str:
        return f"state_{array}"

    def temporary(self, name: str) -> str:
        """The prefix keeps it from being a reserved word, or one of the block's own names."""
        return f"t_{name}"

    def element(self, array: str, index: int | str) -> str:
        names = {"r": self.references, "y": self.measurements}.get(array)
        return names[int(index)] if names else super().element(array, index)

    def define(self, name: str, expression: str) -> str:
        return self.assign(name, expression)

    def assign(self, target: str, expression: str) -> str:
        return f"{target} := {expression};"

    def clamp(self, value: str, low: str, high: str) -> str:
        return f"LIMIT({low}, {value}, {high})"

    def minimum(self, first: str, second: str) -> str:
        return f"MIN({first}, {second})"

    def maximum(self, first: str, second: str) -> str:
        return f"MAX({first}, {second})"

    def select(self, condition: str, chosen: str, otherwise: str) -> str:
        return f"SEL({condition} > {self.literal(0)}, {otherwise}, {chosen})"

    def index(self, value: str, more: int = 0) -> str:
        return f"{self.number_type}_TO_DINT({value})" + (f" + {more}" if more else "")

    def floor(self, value: str, bits: int) -> str:
        return f"DINT_TO_{self.number_type}(TRUNC({value}))"

    def table_entry(self, table: str, row: str, column: int) -> str:
        return f"{table.upper()}[{row}, {column}]"

    def wrap(self, index: str, count: int, length: int) -> str:
        return f"({index} + {count}) MOD {length}"

    def _refuse_fixed_point(self, *_: object, **__: object) -> NoReturn:
        raise UnsupportedError(
            "Structured Text is not written in fixed point: its sums need a shift that keeps the sign, which "
            'IEC 61131-3 does not define, and a PLC has floating point. Set precision = "float32" or '
            '"float64" in [target].'
        )

    widen = saturate = scale = _refuse_fixed_point


def inert(text: str) -> str:
    """Text that can neither end a comment, nor open another or a pragma inside it."""
    return re.sub(r"(?<=\()\*|\*(?=\))|[{}]", lambda found: f"\\u{ord(found[0]):04x}", text)


def identifiers(
    names: Sequence[str], endings: Sequence[str], letter: str, taken: set[str]
) -> dict[str, list[str]]:
    """For each ending, an identifier for each signal. `letter` serves a name with nothing to keep.

    No reserved word has one of the endings, which keeps the identifiers legal whatever the names are. ST
    ignores case, so `taken` has the names that are in use in lower case, and gets the new ones.
    """
    wanted = [_stem(name, f"{letter}{k + 1}") for k, name in enumerate(names)]
    found: dict[str, list[str]] = {ending: [] for ending in endings}
    for first in wanted:
        # A number that is added must not take the name that a later signal has by right.
        numbered = (f"{first}_{count}" for count in itertools.count(2))
        spare = (stem for stem in numbered if stem.lower() not in map(str.lower, wanted))
        stem = next(
            stem
            for stem in itertools.chain([first], spare)
            if taken.isdisjoint(f"{stem}_{ending}".lower() for ending in endings)
        )
        for ending in endings:
            found[ending].append(f"{stem}_{ending}")
            taken.add(f"{stem}_{ending}".lower())
    return found


def _stem(name: str, fallback: str) -> str:
    letters = "".join(_spelled(c) for c in unicodedata.normalize("NFKD", name))
    word = re.sub(r"[^A-Za-z0-9]+", "_", letters).strip("_")
    return (word if word[:1].isalpha() else f"{fallback}_{word}")[:LONGEST_STEM].rstrip("_")


def _spelled(character: str) -> str:
    """Without its accent, and a Greek letter by its name."""
    if unicodedata.combining(character):
        return ""
    greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(character, ""))
    return f"_{greek[1].lower()}_" if greek else character
