"""Every method that applies to a plant, side by side."""

import csv
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from unbraid.model.showing.display import Shown
from unbraid.model.uncertainty.plant_set import PlantSet
from unbraid.results.design import Design
from unbraid.results.robustness import Robustness
from unbraid.results.summary import paragraph
from unbraid.sim.scenarios.results import Simulation
from unbraid.verify.robustness import PEAK_TOLERANCE, most_exposed
from unbraid.verify.steps_on_set import steps_on, typical_plants

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EVERY_NTH_DRAW = 3  # All methods meet the same plants, so few of them rank the methods well.
MAX_BANDS = 3  # More bands in one panel hide one another.
ON_SET = ("rank", "typical_cross_coupling", "typical_iae", "typical_load_iae", "worst_sensitivity")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Shown):
    """What `compare` found. It prints as two tables, on the model and on the plants of the uncertainty.

    Attributes
    ----------
    designs
        The Design that each method gave, by the method's name.
    simulations
        For each of those, a step of each reference and of each disturbance.
    refusals
        For each method that gave no design, the reason.

    Examples
    --------
    >>> import unbraid
    >>> table = unbraid.compare("examples/wood_berry.toml", methods=["inverted", "multiloop"]).table()
    >>> table["inverted"]["cross_coupling"] < table["multiloop"]["cross_coupling"]
    True
    """

    designs: Mapping[str, Design]
    simulations: Mapping[str, Simulation]
    refusals: Mapping[str, str]

    def table(self) -> dict[str, dict[str, float]]:
        """The figures of each design, by its method and then by these keys.

        - `states`: the order of the controller.
        - `cross_coupling`: the largest move of an output that should stay still, as a share of the step.
        - `iae`, `load_iae`: the integral of the absolute error, in the outputs' units times the time unit.
          It is summed over all outputs, and over the steps of the references or of the disturbances.
        - `peak_input`: the largest magnitude of an input in the steps of the references, in its own unit.
        - `peak_sensitivity`, `gain_error_sensitivity`: as in `Margins`.

        The others are of the generated code on the plants of the uncertainty, and infinite where it is
        unstable.

        - `typical_cross_coupling`: as in `Robustness`.
        - `typical_iae`, `typical_load_iae`: the medians over the same random plants for every method.
        - `worst_sensitivity`: the peak sensitivity on the worst plant found.
        - `rank`: 1 for the best. Those that keep the limits on the worst plants' peak sensitivity come first,
          then the fragile ones, and last those that were found unstable. Within each group, the least
          product of the two typical errors wins.
        """
        return {method: self._on_model(method) | self._on_set[method] for method in self.designs}

    def csv(self) -> str:
        """The text of comparison.csv: `table`, and the method that made each design."""
        text = io.StringIO()
        makers = ["made_by", *(design.method for design in self.designs.values())]
        rows = (
            [*row, maker] for row, maker in zip(self._cells(".6g", list(self.designs)), makers, strict=True)
        )
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def plot(self) -> "Figure":
        """A matplotlib figure with a column for each case, a row for each output and a line per method.

        With up to three methods, a band around each line spans random plants of the uncertainty.
        """
        from unbraid.sim.plots.time_responses import plot_comparison

        return plot_comparison(self.simulations, self._stable_runs if len(self.designs) <= MAX_BANDS else {})

    def __str__(self) -> str:
        ranked = sorted(self.designs, key=lambda method: self._on_set[method]["rank"])
        count = len(ON_SET)
        heading = f"On the plants of the uncertainty: {_verdict(self.designs[ranked[0]]).uncertainty}."
        lines = [
            "On the model:",
            *_aligned([row[:-count] for row in self._cells(".3g", list(self.designs))]),
            paragraph(heading),
            *_aligned([[row[0], *row[-count:]] for row in self._cells(".3g", ranked)]),
        ]
        remarks = [
            f'The row {method} was made by "{design.method}".'
            for method, design in self.designs.items()
            if design.method != method
        ]
        remarks += [
            f"The row {method} does not honour {key}: {reason}."
            for method, design in self.designs.items()
            for key, reason in design.ignored_options.items()
            if key not in ("method", "dof")  # The first is said above, and the second defines a method.
        ]
        remarks += [f"Without {method}: {reason}" for method, reason in self.refusals.items()]
        return "\n".join([*lines, *map(paragraph, remarks)])

    def _cells(self, style: str, methods: list[str]) -> list[list[str]]:
        table = self.table()
        rows = [[method, *(format(value, style) for value in table[method].values())] for method in methods]
        return [["method", *table[methods[0]]], *rows]

    def _on_model(self, method: str) -> dict[str, float]:
        design, steps = self.designs[method], self.simulations[method]
        references = [case for name, case in steps.cases.items() if name[0] == "r"]
        return {
            "states": design.controller.order,
            "cross_coupling": steps.cross_coupling,
            "iae": _iae(steps, "r"),
            "load_iae": _iae(steps, "d"),
            "peak_input": float(max(case.peak_input.max() for case in references)),
            "peak_sensitivity": design.margins.peak_sensitivity,
            "gain_error_sensitivity": design.margins.gain_error_sensitivity,
        }

    @cached_property
    def _on_set(self) -> dict[str, dict[str, float]]:
        figures, merits = {}, {}
        for method, design in self.designs.items():
            found, runs = _verdict(design), self._stable_runs[method]
            unstable = [math.inf] * (len(self._runs[method]) - len(runs))
            iae, load = (float(np.median([_iae(run, kind) for run in runs] + unstable)) for kind in "rd")
            worst = found.worst_plant.sampled_sensitivity if found.worst_plant.stable else math.inf
            figures[method] = found.typical_cross_coupling, iae, load, worst
            is_fragile = most_exposed(design.problem, found)[1] > PEAK_TOLERANCE
            merits[method] = math.isinf(worst), is_fragile, iae * (load or 1)
        ranks = {
            method: 1 + sum(other < merit for other in merits.values()) for method, merit in merits.items()
        }
        return {
            method: dict(zip(ON_SET, (ranks[method], *figures[method]), strict=True)) for method in figures
        }

    @cached_property
    def _runs(self) -> dict[str, list[Simulation]]:
        plants = PlantSet(next(iter(self.designs.values())).problem)
        members = typical_plants(plants)[::-EVERY_NTH_DRAW]
        return {
            method: [steps_on(design._loop, plants, member, None, loads=True) for member in members]
            for method, design in self.designs.items()
        }

    @cached_property
    def _stable_runs(self) -> dict[str, list[Simulation]]:
        return {
            method: [run for run in runs if run["r1"].stable is not False and not run["r1"].diverged]
            for method, runs in self._runs.items()
        }


def _verdict(design: Design) -> Robustness:
    assert design.robustness  # Every verified design has one.
    return design.robustness


def _iae(steps: Simulation, kind: str) -> float:
    """Over the steps of the references, "r", or of the disturbances, "d"."""
    return float(sum(case.iae.sum() for name, case in steps.cases.items() if name[0] == kind))


def _aligned(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
