"""Pictures of simulations and studies."""

from collections.abc import Mapping, Sequence
from statistics import median_low
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from unbraid.model.lti.matrices import TINY, Array
from unbraid.model.problem import Problem
from unbraid.model.showing.figures import panels, printable, styled
from unbraid.sim.plots.protocols import Response, Responses, Signals

_REFERENCE: Any = {"color": "0.6", "linestyle": "--", "linewidth": 0.8}
# A signal has visibly stopped once it stays within this share of its move, which is about a line's width.
STOPPED = 0.005
MINOR_OUTPUT = 0.05  # An output with under this share of the largest peak error does not lengthen the plot.
BAND_POINTS = 250  # About one for each pixel of a panel.


@styled
def plot_steps(simulation: Responses) -> Figure:
    plant = simulation.problem.plant
    others = next(iter(simulation.cases.values())).other_outputs
    figure, grid = _case_panels(simulation, [*plant.outputs, *others, "inputs"])
    for column, case in zip(grid.T, simulation.cases.values(), strict=True):
        shown = slice(_shown_rows(case))
        for axes, y in zip(column, case.y.T, strict=False):
            axes.plot(case.t[shown], y[shown], color="black")
        for axes, y in zip(column[plant.shape[0] :], case.other_outputs.values(), strict=False):
            axes.plot(case.t[shown], y[shown], color="0.45")
        lines = column[-1].plot(case.t[shown], case.u[shown], drawstyle="steps-post", linewidth=1)
    grid[-1, -1].legend(lines, map(printable, plant.inputs))
    return figure


@styled
def plot_comparison(
    simulations: Mapping[str, Responses], others: Mapping[str, Sequence[Responses]]
) -> Figure:
    """A line for each method, and a band for each that has runs on `others` plants."""
    first = next(iter(simulations.values()))
    figure, grid = _case_panels(first, first.problem.plant.outputs)
    for column, name in zip(grid.T, first.cases, strict=True):
        cases = [simulation.cases[name] for simulation in simulations.values()]
        end = float(median_low(case.t[: _shown_rows(case)][-1] for case in cases))
        for i, axes in enumerate(column):
            for k, (method, case) in enumerate(zip(simulations, cases, strict=True)):
                # Equal responses lie on one another, so the styles differ too.
                style = {"linestyle": ("-", "--", "-.", ":")[k % 4], "linewidth": 1.2, "label": method}
                axes.plot(case.t[case.t <= end], case.y[case.t <= end, i], **style)
                if runs := [other.cases[name] for other in others.get(method, ())]:
                    _band(axes, end, [(run.t, run.y[:, i]) for run in (case, *runs)], f"C{k}")
    grid[0, -1].legend(fontsize=7)
    return figure


@styled
def plot_envelopes(worst: Responses, envelopes: Mapping[str, Signals]) -> Figure:
    """For each case: the percentiles 0, 5, 50, 95 and 100 of a study's signals, and its worst run."""
    plant = worst.problem.plant
    titles = [worst.cases[name]._label for name in envelopes]
    figure, grid = _panels(worst.problem, titles, [*plant.outputs, *plant.inputs])
    for column, (name, envelope) in zip(grid.T, envelopes.items(), strict=True):
        case = worst.cases[name]
        bands, runs = np.concatenate([envelope.y, envelope.u], axis=2), np.hstack([case.y, case.u])
        for k, axes in enumerate(column):
            low, lower, median, upper, high = bands[:, :, k]
            axes.fill_between(
                envelope.t, low, high, color="C0", alpha=0.18, linewidth=0, label="all stable runs"
            )
            axes.fill_between(envelope.t, lower, upper, color="C0", alpha=0.4, linewidth=0, label="5% to 95%")
            axes.plot(envelope.t, median, color="black", linewidth=1, label="median")
            if k < plant.shape[0]:
                axes.plot(case.t, case.r[:, k], **_REFERENCE)
            # An unstable run must not set the scale.
            axes.plot(case.t, runs[:, k], color="C3", linewidth=0.9, label="worst", scaley=False)
            if np.isfinite(low).all() and (margin := 0.1 * (high.max() - low.min())):
                axes.set_ylim(low.min() - margin, high.max() + margin)
    grid[0, -1].legend(fontsize=7)
    return figure


@styled
def plot_grid(
    problem: Problem, titles: Sequence[str], runs: Mapping[str, Sequence[Response]], *, inputs: bool = False
) -> Figure:
    """A column for each title, and a row for each output on one scale; with `inputs`, one more for those.

    Each of `runs` has a case per column.
    """
    outputs = problem.plant.outputs
    figure, grid = _panels(problem, titles, [*outputs, *["inputs"] * inputs])
    first = next(iter(runs.values()))
    for j, column in enumerate(grid.T):
        end = first[j].t[: _shown_rows(first[j])][-1]
        if inputs:
            _input_lines(column[-1], problem, first[j], end, legend=j == len(titles) - 1)
        for i, axes in enumerate(column[: len(outputs)]):
            axes.sharey(grid[i, 0])
            for k, (label, cases) in enumerate(runs.items()):
                t = cases[j].t
                style = {"color": f"C{k - 1}", "linewidth": 1} if k else {"color": "black"}
                axes.plot(t[t <= end], cases[j].y[t <= end, i], label=label, **style)
    if len(runs) > 1:
        grid[0, -1].legend(fontsize=7)
    return figure


@styled
def plot_bands(
    problem: Problem,
    titles: Sequence[str],
    model: Sequence[Response],
    others: Sequence[Sequence[Response]],
    marked: Mapping[str, Sequence[Response]],
) -> Figure:
    """The steps on the model, within a band of those on `others` plants. Each has a case per title."""
    outputs = problem.plant.outputs
    figure, grid = _panels(problem, titles, [*outputs, "inputs"])
    for j, column in enumerate(grid.T):
        runs, end = [cases[j] for cases in (model, *others)], model[j].t[-1]
        for i, axes in enumerate(column[:-1]):
            axes.sharey(grid[i, 0])
            _band(axes, end, [(run.t, run.y[:, i]) for run in runs], "C0", label="other plants")
            for label, cases in marked.items():
                axes.plot(cases[j].t, cases[j].y[:, i], color="C3", linewidth=0.9, label=label)
            axes.plot(model[j].t, model[j].y[:, i], color="black", linewidth=1.2, label="model")
        for k in range(problem.plant.shape[1]):
            _band(column[-1], end, [(run.t, run.u[:, k]) for run in runs], f"C{k}")
        _input_lines(column[-1], problem, model[j], end, legend=j == len(titles) - 1)
    grid[0, -1].legend(fontsize=7)
    return figure


def _band(axes: Any, end: float, curves: Sequence[tuple[Array, Array]], color: str, label: str = "") -> None:
    """Between the least and the largest of these signals, each with its own times."""
    t = end * np.linspace(0, 1, BAND_POINTS) ** 2  # Most happens early.
    values = np.array([np.interp(t, *curve) for curve in curves])
    axes.fill_between(t, values.min(0), values.max(0), color=color, alpha=0.25, linewidth=0, label=label)


def _input_lines(axes: Any, problem: Problem, case: Response, end: float, *, legend: bool) -> None:
    lines = axes.plot(case.t[case.t <= end], case.u[case.t <= end], drawstyle="steps-post", linewidth=1)
    if legend:
        axes.legend(lines, map(printable, problem.plant.inputs), fontsize=7)


def _case_panels(simulation: Responses, labels: Sequence[str]) -> tuple[Figure, Array]:
    problem = simulation.problem
    titles = [case._label for case in simulation.cases.values()]
    figure, grid = _panels(problem, titles, labels)
    for column, case in zip(grid.T, simulation.cases.values(), strict=True):
        shown, rest = slice(_shown_rows(case)), case._start
        largest = np.abs(np.nan_to_num(case.r - rest)).max() * np.sign(case.step_size or 1)
        for axes, reference, level in zip(column, case.r.T, rest, strict=False):
            axes.plot(case.t[shown], reference[shown], **_REFERENCE)
            # At least the scale of the step, so that a small coupling looks small.
            if case.title and largest:
                axes.update_datalim([(0, level - 0.05 * largest), (0, level + 1.05 * largest)])
    return figure, grid


def _panels(problem: Problem, titles: Sequence[str], labels: Sequence[str]) -> tuple[Figure, Array]:
    return panels(titles, labels, f"time ({problem.time_unit})")


def _shown_rows(case: Response) -> int:
    """How many rows show the response to a default step, and some rest after it. A scenario shows whole."""
    if not case.title or case.diverged:
        return len(case.t)
    signals = np.hstack([case.y, case.u])
    moves = np.abs(signals - case._rest).max(axis=0)
    away = np.abs(signals - signals[-1]) > STOPPED * moves.clip(min=TINY)
    away[:, : case.y.shape[1]] &= case.peak_error > MINOR_OUTPUT * case.peak_error.max()
    return int(1.3 * np.flatnonzero(away.any(axis=1)).max(initial=len(case.t) // 20)) + 2
