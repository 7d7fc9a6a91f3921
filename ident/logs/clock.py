"""The time of each row of a log, and the unit of time that the plant file gets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unbraid.ident.logs.cells import NumberColumn
from unbraid.ident.logs.stamps import DAY, StampColumn, is_stamp, joined
from unbraid.ident.logs.table import Cells, Column, Table
from unbraid.model.errors import InputError
from unbraid.model.lti.matrices import Array
from unbraid.model.time_units import SECONDS

UNITS = SECONDS | {"d": DAY, "us": 1e-6, "ns": 1e-9}
_SPELLINGS = {
    "ns": r"ns(ecs?)?|nanos(econds?)?",
    "us": r"[uµμ]s(ecs?)?|micros(econds?)?",
    "ms": r"ms(ecs?)?|millis(econds?)?",
    "s": r"s|se[ck]s?|seconds?|sekunden",
    "min": r"mins?|minute[sn]?",
    "h": r"h|hrs?|hours?|stunden",
    "d": r"d|days?",
}
_TIME_TITLE = re.compile(
    r"t|(t|time|zeit|elapsed)[\W_].*|(date[\W_]?)?time([\W_]?stamp)?|zeit|date|datum", re.I
)
_ELAPSED_TITLE = re.compile(r"elapsed|(milli)?sec(ond)?s?|minutes|hours")
# Excel counts days from 1900, and MATLAB from the year 0. These are the years 1980 to 2100 in each.
_DAY_NUMBERS = ((29_000, 73_000), (723_000, 767_000))
# Seconds since 1970, for the same years. Loggers also count that time in smaller units.
_UNIX_SECONDS = (3e8, 4e9)
# So many cells at the top show whether a column holds dates.
_CELLS_JUDGED = 50


@dataclass(frozen=True, kw_only=True)
class Timing:
    """What the user says about time. Each is the keyword of that name of `unbraid.fit`."""

    time: Sequence[Column] = ()
    sample_time: float | None = None
    time_unit: str | None = None
    date_order: str | None = None


class Clock:
    """Collects the cells of `columns`, chunk by chunk. There may be none, or a date and a time of day."""

    def __init__(self, table: Table, timing: Timing, taken: Sequence[int]) -> None:
        self.table, self.timing = table, timing
        self.columns = [table.find(column) for column in timing.time]
        if not self.columns and timing.sample_time is None:
            self.columns = self._by_title(taken)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._reader: NumberColumn | StampColumn | None = None

    def add(self, parts: Sequence[Cells]) -> None:
        if not parts:
            return
        cells = joined(parts)
        if self._reader is None:
            top = cells[:_CELLS_JUDGED]
            if 2 * sum(map(is_stamp, top)) > len(top):
                self._reader = StampColumn(self.table.label(self.columns[0]), self.timing.date_order)
            else:
                self._reader = NumberColumn(self.table, self.columns[0])
        self._reader.add(cells)

    def seconds(self, rows: int) -> tuple[Array, str]:
        """The times in seconds, and the unit in which the log gives them."""
        given = self.timing.time_unit
        if self._reader is None:
            if self.timing.sample_time is None:
                self.warnings.append(
                    f"No column of times was found, so the rows were taken to lie 1 {given or 's'} apart. If "
                    "they do not, every time in the model is wrong: give --time or --sample-time."
                )
            elif not given:
                self.notes.append(
                    "The sample time was taken to be in seconds. --time-unit sets another unit."
                )
            return (self.timing.sample_time or 1.0) * UNITS[given or "s"] * np.arange(rows), given or "s"
        time = self._reader.values()
        if 2 * np.isfinite(time).sum() <= rows or np.nanmin(time) == np.nanmax(time):
            raise InputError(
                f"{self._reader.label} does not hold a time for each row. Choose the column with --time, or "
                "give --sample-time."
            )
        if isinstance(self._reader, StampColumn):
            self.notes += self._reader.notes
            self.warnings += self._reader.warnings
            return time, "s"
        unit = self._stated_unit() or given or self._unit_by_size(time)
        return (time - np.nanmin(time)) * UNITS[unit], unit

    def _by_title(self, taken: Sequence[int]) -> list[int]:
        free = [k for k in range(len(self.table.titles)) if k not in taken]
        names = {k: self.table.name(k).casefold() for k in free}
        found = [k for k in free if any(map(_TIME_TITLE.fullmatch, [names[k], *self.table.titles[k][-1:]]))]
        if len(found) == 2 and names[found[0]] in ("date", "datum"):
            return found
        if len(found) > 1:
            labels = " and ".join(map(self.table.label, found))
            raise InputError(
                f"{labels} may each hold the time. Choose one with --time, if all the signals share it."
            )
        if not found and 0 in free and any(map(is_stamp, self.table.sample[:1])):
            return [0]
        return found or [k for k in free[:1] if _ELAPSED_TITLE.fullmatch(names[k])]

    def _stated_unit(self) -> str:
        """As in "Time (min)", "t/h" or "time_ms", or in a row of units."""
        column = self.columns[0]
        word = self.table.unit(column) or re.split(r"[\W_]+", self.table.name(column))[-1]
        return next((unit for unit, words in _SPELLINGS.items() if re.fullmatch(words, word, re.I)), "")

    def _unit_by_size(self, time: Array) -> str:
        label, first = self.table.label(self.columns[0]), np.nanmin(time)
        span = np.nanmax(time) - first
        if any(low < first < high for low, high in _DAY_NUMBERS) and span < len(time) / 24:
            raise InputError(
                f"{label} starts at {first:g}, and may count days, as the dates of Excel and MATLAB do. Give "
                "--time-unit d if it does, and else its unit."
            )
        low, high = _UNIX_SECONDS
        unit = next((unit for unit in ("ms", "us", "ns") if low < first * UNITS[unit] < high), "s")
        self.notes.append(
            f"The times in {label} have no unit, and were taken to be in {unit}. --time-unit sets it."
        )
        return unit
