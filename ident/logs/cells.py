"""Numbers as logs write them: with a decimal point or comma, grouped digits, or a word in their place."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from unbraid.ident.logs.table import Cells, Table
from unbraid.model.errors import InputError
from unbraid.model.lti.matrices import Array

_SWITCH = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_SPELLING = str.maketrans({"\N{MINUS SIGN}": "-"} | dict.fromkeys("'’ "))
_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")  # As in accounts: (1.5) or 1.5-.
_WITH_UNIT = re.compile(r"(?P<number>[-+]?[\d.,]*\d[.,]?(?:[eEdD][-+]?\d+)?)(?P<unit>[%°a-zA-Z][^\d]*)?")
# One mark before three digits may be either a decimal mark or a thousands separator.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{2,3}})*[{mark}]\d{{3}}(?![\d{mark}]).*")
    for mark in ".,"
}
# So many different words are quoted from a column.
WORDS_SHOWN = 3


class NumberColumn:
    """Turns the chunks of one column into numbers, with NaN for every other cell."""

    def __init__(self, table: Table, column: int) -> None:
        self.label = table.label(column)
        self.words: Counter[str] = Counter()
        self._parts: list[Array] = []
        self._own_mark = ""
        self._table_mark, self._table_has_commas = _marks(tuple(table.sample), table.separator)

    def add(self, cells: Cells) -> None:
        values = None
        if not (self._table_mark == "," and self._table_has_commas):
            try:
                values = np.array(cells, dtype=float)
            except (TypeError, ValueError):
                values = None
        if values is None:
            values = self._from_texts([str(cell).strip() for cell in cells])
        self._parts.append(np.where(np.isfinite(values), values, np.nan))

    def values(self) -> Array:
        """All that were added."""
        self._parts = [np.concatenate(self._parts or [np.empty(0)])]
        return self._parts[0]

    def examples(self) -> str:
        """The commonest words that stood in place of a number, in brackets."""
        words = ", ".join(repr(word) for word, _ in self.words.most_common(WORDS_SHOWN))
        return f" (such as {words})" if words else ""

    def _from_texts(self, texts: list[str]) -> Array:
        different = Counter(texts)
        self._own_mark = self._own_mark or _decimal_mark(different)
        found = {text: _WITH_UNIT.fullmatch(_plain(text)) for text in different}
        units = Counter(match["unit"] for match in found.values() if match)
        usual_unit = units.most_common(1)[0][0] if units else None
        values = {}
        for text, match in found.items():
            if match and match["unit"] in (usual_unit, None):
                values[text] = self._number(match["number"])
            else:
                values[text] = _SWITCH.get(text.casefold(), math.nan)
            if text and math.isnan(values[text]) and len(self.words) < 100 * WORDS_SHOWN:
                self.words[text[:30]] += different[text]
        return np.array([values[text] for text in texts])

    def _number(self, text: str) -> float:
        mark = self._own_mark or self._table_mark
        if not _EITHER.fullmatch(text):
            mark = _decimal_mark([text]) or "."
        elif not mark and "," in text:
            raise InputError(
                f"{self.label}: {text!r} may hold a decimal comma or a thousands separator. Export the log "
                "with decimal points, and no thousands separator."
            )
        elif not self._own_mark and not self._table_has_commas and "." in text:
            mark = "."
        grouping = "." if mark == "," else ","
        if grouping in text and not _GROUPED[grouping].fullmatch(text):
            return math.nan
        try:
            return float(text.replace(grouping, "").replace(",", ".").lower().replace("d", "e"))
        except ValueError:
            return math.nan


def _plain(text: str) -> str:
    """In ASCII, with no spaces or apostrophes between the digits, and any minus sign in front."""
    text = unicodedata.normalize("NFKC", text).translate(_SPELLING)
    return f"-{found[1] or found[2]}" if (found := _NEGATIVE.fullmatch(text)) else text


@lru_cache(maxsize=1)  # Each column of a table asks.
def _marks(sample: tuple[str, ...], separator: str) -> tuple[str, bool]:
    """A table's decimal mark, if it shows one, and whether any cell has a comma."""
    # Spreadsheets separate by semicolons where the comma is decimal.
    return _decimal_mark(sample) or ("," if separator == ";" else ""), any("," in cell for cell in sample)


def _decimal_mark(texts: Iterable[str]) -> str:
    """The mark that most of the texts prove to be decimal, or "" if none does."""
    votes: Counter[str] = Counter()
    for text in texts:
        found = _WITH_UNIT.fullmatch(_plain(text))
        if not found or _EITHER.fullmatch(found["number"]):
            continue
        marks = re.findall("[.,]", found["number"])
        if marks and marks.count(marks[-1]) == 1:
            votes[marks[-1]] += 1
        elif marks and _GROUPED[marks[-1]].fullmatch(found["number"]):
            votes["," if marks[-1] == "." else "."] += 1
    return votes.most_common(1)[0][0] if votes else ""
