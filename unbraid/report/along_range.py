"""The report's tables and figure on a schedule."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from unbraid.model.problem import Problem
from unbraid.report.cells import Table, number
from unbraid.results.schedule import Schedule

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class AlongRange:
    problem: Problem
    schedule: Schedule

    @property
    def headline(self) -> str:
        ranges = " and ".join(
            f"{name} from {axis[0]:g} to {axis[-1]:g}" for name, axis in self.schedule.points.items()
        )
        return (
            f"Over {ranges}, the move on the model is at most "
            f"{100 * self.schedule.cross_coupling.max():.2g}%, and the peak sensitivity at most "
            f"{self.schedule.peak_sensitivity.max():.2f}."
        )

    @property
    def places(self) -> Table:
        found = self.schedule
        rows = [
            [
                *found.points,
                "",
                "cross-coupling",
                "peak sensitivity",
                "on the worst plant found",
                "longest response time",
            ]
        ]
        for k, values in enumerate(found.checked.tolist()):
            designed = all(value in axis for value, axis in zip(values, found.points.values(), strict=True))
            worst = found.worst_sensitivity[k]
            rows.append(
                [
                    *(f"{value + 0:.4g}" for value in values),
                    "designed" if designed else "interpolated",
                    f"{found.cross_coupling[k]:.2g}",
                    f"{found.peak_sensitivity[k]:.2f}",
                    "not sought" if math.isnan(worst) else number(worst, "unstable"),
                    f"{found.response_time[k]:.3g}",
                ]
            )
        return rows

    @property
    def moves(self) -> Table:
        rows = [["simulation", *(f"largest error of {name}" for name in self.problem.plant.outputs)]]
        return rows + [
            [words, *(number(error, "not settled") for error in errors)]
            for words, errors in self.schedule.moves.items()
        ]

    def plot(self) -> "Figure":
        from unbraid.sim.plots.along_range import plot_along_range  # Loading matplotlib takes half a second.

        found = self.schedule
        figures = {
            "cross-coupling": {"model": found.cross_coupling},
            "peak sensitivity": {
                "model": found.peak_sensitivity,
                "worst plant found": found.worst_sensitivity,
            },
            f"response time ({self.problem.time_unit})": {"model": found.response_time},
        }
        return plot_along_range(found.points, found.checked, figures)
