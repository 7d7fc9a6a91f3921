"""Pictures of simulations. No pyplot, so no window opens and no global state changes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from unbraid.model.matrices import Array

if TYPE_CHECKING:
    from unbraid.sim.steps import Case, Simulation


_STYLE: Any = {"text.parse_math": False, "font.size": 9}


@matplotlib.rc_context(_STYLE)
def plot_steps(simulation: "Simulation") -> Figure:
    plant = simulation.problem.plant
    figure, grid = _panels(simulation, [*plant.outputs, "inputs"])
    for column, case in zip(grid.T, simulation.cases.values(), strict=True):
        shown = slice(_moving(case))
        for i, axes in enumerate(column[:-1]):
            axes.plot(case.t[shown], case.y[shown, i], color="black")
        lines = column[-1].plot(case.t[shown], case.u[shown], drawstyle="steps-post", linewidth=1)
    grid[-1, -1].legend(lines, plant.inputs)
    return figure


@matplotlib.rc_context(_STYLE)
def plot_comparison(simulations: Mapping[str, "Simulation"]) -> Figure:
    first = next(iter(simulations.values()))
    figure, grid = _panels(first, first.problem.plant.outputs)
    for column, name in zip(grid.T, first.cases, strict=True):
        cases = [simulation[name] for simulation in simulations.values()]
        end = float(np.median([case.t[: _moving(case)][-1] for case in cases]))
        for i, axes in enumerate(column):
            for k, (method, case) in enumerate(zip(simulations, cases, strict=True)):
                # Equal responses lie on one another, so the styles differ too.
                style = {"linestyle": ("-", "--", "-.", ":")[k % 4], "linewidth": 1.2, "label": method}
                axes.plot(case.t[case.t <= end], case.y[case.t <= end, i], **style)
    grid[0, -1].legend(fontsize=7)
    return figure


def _panels(simulation: "Simulation", labels: Sequence[str]) -> tuple[Figure, Array]:
    rows, width = len(labels), 3.0 * len(simulation.cases) + 0.6
    figure = Figure(figsize=(width, 1.8 * rows + 0.9))
    margins = {
        "left": 0.8 / width,
        "right": 1 - 0.15 / width,
        "bottom": 0.24 / rows + 0.02,
        "top": 0.98 - 0.14 / rows,
    }
    grid = figure.subplots(
        rows, len(simulation.cases), sharex="col", squeeze=False, gridspec_kw=margins | {"wspace": 0.25}
    )
    for column, (name, case) in zip(grid.T, simulation.cases.items(), strict=True):
        column[0].set_title(f"{name}: {simulation.title(name)}")
        column[-1].set_xlabel(f"time ({simulation.problem.time_unit})")
        for axes, level in zip(column, case.r[0], strict=False):
            axes.axhline(level, color="0.6", linestyle="--", linewidth=0.8)
            if name[0] == "r":  # At least the scale of the step, so that a small coupling looks small.
                axes.update_datalim([(0, -0.05), (0, 1.05)])
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
    for axes in grid.flat:
        axes.grid(alpha=0.25)
    return figure, grid


def _moving(case: "Case") -> int:
    """How many rows show the response, with some rest after it."""
    signals = np.nan_to_num(np.hstack([case.y, case.u]), posinf=0, neginf=0)
    away = np.abs(signals - signals[-1]) > 0.005 * np.abs(signals).max(axis=0).clip(min=1e-300)
    away[:, : case.y.shape[1]] &= case.peak_error > 0.05 * case.peak_error.max()
    return int(1.3 * np.flatnonzero(away.any(axis=1)).max(initial=len(case.t) // 20)) + 2
