"""Pictures of simulations. No pyplot, so no window opens and no global state changes."""

from typing import TYPE_CHECKING

import matplotlib
import numpy as np
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from unbraid.sim.steps import Case, Simulation


@matplotlib.rc_context({"text.parse_math": False, "font.size": 9})
def plot_steps(simulation: "Simulation") -> Figure:
    plant, cases = simulation.problem.plant, simulation.cases
    rows, width = plant.shape[0] + 1, 3.0 * len(cases) + 0.6
    figure = Figure(figsize=(width, 1.8 * rows + 0.9))
    margins = {"left": 0.8 / width, "right": 1 - 0.15 / width, "bottom": 0.3 / rows, "top": 1 - 0.2 / rows}
    grid = figure.subplots(
        rows, len(cases), sharex="col", squeeze=False, gridspec_kw=margins | {"wspace": 0.25}
    )
    for column, (name, case) in zip(grid.T, cases.items(), strict=True):
        shown = slice(_moving(case))
        for i, axes in enumerate(column[:-1]):
            axes.plot(case.t[shown], case.r[shown, i], color="0.6", linestyle="--", linewidth=0.8)
            axes.plot(case.t[shown], case.y[shown, i], color="black")
            if name[0] == "r" and case.peak_error[i] <= 1:
                # The same scale in every panel, so that a small coupling looks small.
                axes.update_datalim([(0, -0.05), (0, 1.05)])
        lines = column[-1].plot(case.t[shown], case.u[shown], drawstyle="steps-post", linewidth=1)
        column[0].set_title(f"{name}: {simulation.title(name)}")
        column[-1].set_xlabel(f"time ({simulation.problem.time_unit})")
    grid[-1, -1].legend(lines, plant.inputs)
    for axes, label in zip(grid[:, 0], [*plant.outputs, "inputs"], strict=True):
        axes.set_ylabel(label)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
    return figure


def _moving(case: "Case") -> int:
    """How many rows show the response, with some rest after it."""
    signals = np.nan_to_num(np.hstack([case.y, case.u]), posinf=0, neginf=0)
    away = np.abs(signals - signals[-1]) > 0.005 * np.abs(signals).max(axis=0).clip(min=1e-300)
    away[:, : case.y.shape[1]] &= case.peak_error > 0.05 * case.peak_error.max()
    return int(1.3 * np.flatnonzero(away.any(axis=1)).max(initial=len(case.t) // 20)) + 2
