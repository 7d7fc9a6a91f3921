"""What `unbraid.fit` returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from unbraid.fitting import tables
from unbraid.fitting.page import page
from unbraid.fitting.plant_text import edited_copy
from unbraid.ident.logs.reading import Logs
from unbraid.ident.result import Estimate
from unbraid.model.checks import whole_number
from unbraid.model.errors import InputError
from unbraid.model.problem import Problem
from unbraid.model.showing.display import Shown, one_line
from unbraid.storage.folder import write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Shown):
    """A model that was fitted to logs, with its uncertainty. It prints as a summary.

    Attributes
    ----------
    problem
        The plant with its names, operating point and uncertainty, as `unbraid.design` takes it. It is what
        `plant_file` loads as.
    plant_file
        The text of the plant file.
    notes
        What was dropped, filled or assumed, with counts.
    warnings
        Reasons to distrust the model, each with the test that would settle it.

    Examples
    --------
    >>> import unbraid
    >>> fitted = unbraid.fit("examples/column_test.csv", inputs=["reflux", "steam"], outputs=["top"])
    >>> gain, low, high = fitted.entries["top", "reflux"]["gain"]
    >>> low < 12.8 < high  # The gain of the plant that was simulated.
    True
    >>> [path.name for path in fitted.save("column.toml")]
    ['column.toml', 'column.fit.html']
    """

    problem: Problem
    plant_file: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _estimate: Estimate
    _logs: Logs

    @property
    def entries(self) -> dict[tuple[str, str], Mapping[str, tuple[float, float, float]]]:
        """For each (output, input), each parameter's value and the two ends of its 95% interval.

        Every entry has "gain", which is the slope of the step response if the entry integrates. It may also
        have "delay", "lag", "second_lag", "lead", and for a complex pair "natural_time" and "damping".
        """
        return {
            (entry.output, entry.input): {key: (*found,) for key, found in entry.parameters.items()}
            for row in self._estimate.entries
            for entry in row
        }

    @property
    def held_out_fit(self) -> tuple[float, ...]:
        """For each output, 100 (1 - |y - simulated| / |y - mean y|) over rows that were not fitted."""
        return self._estimate.held_out_fit

    @cached_property
    def report(self) -> str:
        """The text of an HTML page with the measured and simulated outputs, step responses and residuals."""
        return page(self._estimate, self._logs, self.problem, self.notes, self.warnings)

    def plot(self, record: int = 0) -> "Figure":
        """The measured and the simulated outputs, and the inputs.

        Parameters
        ----------
        record
            Which unbroken stretch of the logs to show, counted from 0.
        """
        from unbraid.fitting.plots import plot_record  # Loading matplotlib takes half a second.

        k = whole_number(record, "record", 0, len(self._logs.records) - 1)
        return plot_record(self._logs.records[k], self._estimate.records[k], self._logs.time_unit)

    def save(self, path: str | os.PathLike[str]) -> tuple[Path, ...]:
        """Write the plant file and its report, both or neither, and return the paths that were written.

        Parameters
        ----------
        path
            Such as "plant.toml", whose report is then "plant.fit.html". A file that unbraid did not write is
            not replaced. One that you have edited since is first copied to "plant.toml.1.bak".
        """
        path = checked_destination(Path(path))
        files = {path.name: self.plant_file, f"{path.stem}.fit.html": self.report}
        return write_files(path.parent, files | edited_copy(path))

    def __str__(self) -> str:
        estimate, problem = self._estimate, self.problem
        lines = [
            f"{problem.name}: {tables.headline(estimate, self._logs)} (times in {problem.time_unit})",
            "Each entry, with 95% intervals:",
            *_entry_lines(tables.entries(estimate)),
            f"Each output, where the inputs rest at {tables.rest(problem)}:",
            *_aligned(tables.outputs(estimate, problem)),
            *tables.remarks(
                self.notes, self.warnings, first=[f"Uncertainty: {tables.uncertainty(problem)}."]
            ),
        ]
        return "\n".join(map(one_line, lines))


def checked_destination(path: Path) -> Path:
    """So that the command can refuse a path before it spends time on the fit."""
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: the name of a plant file ends in .toml. Give one such as plant.toml.")
    edited_copy(path)
    return path


def _entry_lines(table: tables.Table) -> list[str]:
    """An entry's parameters go on in the next line where they have no room, but none is broken."""
    titles, *entries = table
    starts = _aligned([[output, f"from {name}", f"{kind}:"] for output, name, kind, *_ in entries])
    indent, lines = max(map(len, starts)) + 1, []
    for start, entry in zip(starts, entries, strict=True):
        parts = [f" {title} {cell}," for title, cell in zip(titles[3:], entry[3:], strict=True) if cell]
        lines.append(start.ljust(indent) + parts[0])
        for part in parts[1:]:
            if len(lines[-1] + part.removesuffix(",")) > tables.WIDTH:
                lines.append(" " * indent)
            lines[-1] += part
        lines[-1] = lines[-1].removesuffix(",")
    return lines


def _aligned(rows: tables.Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
