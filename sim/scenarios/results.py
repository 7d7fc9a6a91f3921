"""What a simulation returns."""

import io
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from unbraid.model.io.spreadsheet import csv_line
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.pade import affordable, other_verdict
from unbraid.model.problem import Problem
from unbraid.model.showing.display import Shown
from unbraid.sim.engine.runner import final_rows
from unbraid.sim.scenarios.plan import Plan, step_notes
from unbraid.sim.scenarios.setup import Setup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COMPARED_ORDERS = (1, 2, 3, 5, 8)  # The usual orders of Padé models, whose verdicts on stability are checked.
ON_BOUND = 1e-6  # A limit that is rounded to float32 lies within this share of the true one.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Case:
    """One run of a simulation, which starts from rest. A `Simulation` holds its cases by name.

    Times are in the plant's unit of time, and signals are in their own units, operating point included.
    The measures count every step of the run, and are infinite if it `diverged`.

    Attributes
    ----------
    title
        What a default step moves, such as "reference of top". It is empty if the scenario gives the signals.
    t
        The time of each row. A long run keeps only every n-th step as a row.
    r, y, u
        The references, the outputs and the inputs, with a row for each time and a column for each signal.
        After a divergence they are NaN.
    other_outputs
        By name, the outputs that [design] outputs leaves uncontrolled, with a value for each time.
    schedule
        By name, the scheduled parameters as the controller is told them, with a value for each time.
    iae
        For each output, the integrated absolute error: the integral of |y - r| over time.
    peak_error, final_error
        For each output, the largest |y - r|: over the whole run, and over the last tenth of the rows.
    overshoot
        For each output, how far y passes r in the direction of r's last move, as a share of r's largest move.
    settling_time
        For each output, the time from the start of r's last move until the error stays within 2% of r's
        largest move. It is infinite if the error does not. Where r rests, it counts from t = 0, and the band
        is 2% of the peak error, or of the largest move of another reference if that is more. It is zero there
        if the output moves under 2% as far as another, each in proportion to how far the inputs move it.
    cross_coupling
        For each output, the peak error before its own reference moves, per unit of the largest move of the
        other references.
    peak_input, input_travel
        For each input, the largest |u|, and the sum of the sizes of its moves.
    diverged
        Whether a signal grew without bound, which ended the run.
    step_size
        The size of a default step. It is 1, unless the inputs cannot follow that within their limits. It is
        None if the scenario gives the signals.

    Examples
    --------
    The closed loop is 1/(s + 1), which comes within 2% after ln(50) = 3.9 units of time.

    >>> import unbraid
    >>> case = unbraid.simulate(unbraid.Loop("1/(5*s + 1)", "5 + 1/s"))["r1"]
    >>> case.stable
    True
    >>> print(case.settling_time.round(1), case.peak_input.round(1))
    [3.9] [5.]
    """

    title: str
    t: Array
    r: Array
    y: Array
    u: Array
    other_outputs: Mapping[str, Array] = field(default_factory=dict)
    schedule: Mapping[str, Array] = field(default_factory=dict)
    iae: Array
    peak_error: Array
    final_error: Array
    overshoot: Array
    settling_time: Array
    cross_coupling: Array
    peak_input: Array
    input_travel: Array
    diverged: bool
    step_size: float | None = None
    _plan: Plan
    grid: tuple[float, int]
    """Internal. The step, and how many were taken."""
    _remarks: tuple[str, ...] = ()

    @property
    def stable(self) -> bool | None:
        """Whether the linear loop is stable, with true delays and no limits. None if that is undecided."""
        return self.setup.stable

    @property
    def setup(self) -> Setup:
        """Internal. The loop and the scenario that were run."""
        return self._plan.setup

    @property
    def _start(self) -> Array:
        """The references just before t = 0."""
        lead_in = self._plan.lead_in
        return np.asarray(self.setup.loop.problem.operating_point[0] + (lead_in.levels if lead_in else 0.0))

    @property
    def _label(self) -> str:
        return self._plan.label

    @property
    def _rest(self) -> Array:
        """[y; u] before the step."""
        if self._plan.lead_in:
            return np.concatenate([self.y[0], self.u[0]])
        y0, _, u0 = self.setup.truth.operating_point
        return np.concatenate([y0, u0])

    @property
    def _held_inputs(self) -> list[str]:
        """Those that end on a limit, in a run that has not settled."""
        if self.diverged or np.isfinite(self.settling_time).all():
            return []
        problem, tail = self.setup.loop.problem, self.u[final_rows(len(self.u))]
        bounds = np.vstack([problem.input_limits[:2], self.setup.limits[:2]])
        held = np.isclose(tail[:, None], bounds, rtol=ON_BOUND, atol=0).all(axis=0).any(axis=0)
        return [name for name, is_held in zip(problem.plant.inputs, held, strict=True) if is_held]

    def __repr__(self) -> str:
        return f"<Case: {len(self.t)} rows to t = {self.t[-1]:g}, iae {self.iae.sum():.4g}>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation(Shown):
    """What `simulate` returns: a `Case` for each run. Print it for a summary.

    ``simulation[name]`` is one case. A scenario that gives its signals is one case, under its own name.
    Otherwise the cases "r1", "r2", .. step each reference in turn, and "d1", "d2", .. each disturbance.
    A step is by one unless the inputs cannot follow that within their limits; `notes` then says what it is.

    Attributes
    ----------
    problem
        The model that the controller belongs to, with the names of the signals.
    sample_time
        That of the controller, in the plant's unit of time. It is zero if the controller ran continuously.
    cases
        The cases by name, in the order in which they ran.
    cross_coupling, final_error
        The largest of these measures among the cases. Among default steps only those of references count, per
        unit of step, and only the couplings that the structure forbids.
    pade
        The order of the plant's Padé approximants, or None if it had its true delays.
    pade_error
        The largest difference of y from a run with the true delays, as a share of that case's largest move of
        an output.

    Examples
    --------
    >>> import unbraid
    >>> simulation = unbraid.simulate(unbraid.Loop("1/(5*s + 1)", "5 + 1/s"))
    >>> list(simulation.cases)
    ['r1', 'd1']
    >>> simulation["d1"].title
    'load at u1'
    >>> simulation.csv().splitlines()[0]
    'case,t,r1,y1,u1'
    >>> figure = simulation.plot()
    """

    problem: Problem
    sample_time: float
    cases: Mapping[str, Case]
    cross_coupling: float
    final_error: float
    pade: int | None = None
    pade_error: float = 0.0

    def __getitem__(self, name: str) -> Case:
        """Return the case of that name."""
        return self.cases[name]

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was stepped or approximated, what is unstable, and where Padé would mislead."""
        notes = step_notes([case._plan for case in self.cases.values()])
        notes += [
            f"{name}: The run ends with {', '.join(case._held_inputs)} on a limit."
            for name, case in self.cases.items()
            if case._held_inputs
        ]
        notes += [f"{name}: {text}" for name, case in self.cases.items() for text in case._remarks]
        verdicts: dict[str, list[str]] = {}
        setups = dict.fromkeys(case.setup for case in self.cases.values())
        for setup in setups:
            if verdict := _verdict(setup, self.pade):
                verdicts.setdefault(verdict, []).append(repr(setup.scenario.name))
        for verdict, names in verdicts.items():
            which = f"The loop of {', '.join(names)}" if len(names) < len(setups) else "The loop"
            notes.append(f"{which} {verdict}")
        return tuple(notes)

    def csv(self) -> str:
        """Return the text of simulation.csv: the case, t, r, y and u, in a line for each row of a case.

        The outputs that are not controlled follow in the plant's order, as other1, other2 and so on. The
        parameters of a schedule come last, as p1 and p2.
        """
        p, m = self.problem.plant.shape
        names = [f"{signal}{k + 1}" for signal, count in (("r", p), ("y", p), ("u", m)) for k in range(count)]
        names += [f"other{k + 1}" for k in range(len(self.problem.selection.other_outputs))]
        names += [f"p{k + 1}" for k in range(len(self.problem.schedule))]
        text = io.StringIO()
        text.write(",".join(["case", "t", *names]) + "\n")
        for name, case in self.cases.items():
            more = *case.other_outputs.values(), *case.schedule.values()
            table = np.column_stack([case.t, case.r, case.y, case.u, *more]) + 0.0
            row = csv_line([name]).replace("%", "%%") + ",%.10g" * table.shape[1] + "\n"
            text.writelines(row % tuple(values) for values in table.tolist())
        return text.getvalue()

    def plot(self) -> "Figure":
        """Return a Matplotlib figure: a column for each case, a row for each output, one for the inputs."""
        from unbraid.sim.plots.time_responses import plot_steps

        return plot_steps(self)

    def __str__(self) -> str:
        delays = (
            f"Padé approximants of order {self.pade}, off the true delays by up to {self.pade_error:.2%}"
            if self.pade
            else "the true delays"
        )
        time = (
            f"sampled every {self.sample_time:g} {self.problem.time_unit}"
            if self.sample_time
            else "continuous"
        )
        lines = [f"Simulation, {time}, with {delays}:"]
        for case in self.cases.values():
            moved = np.abs(case.r - case._start).max(axis=0) > 0
            first = (
                f"overshoot {case.overshoot.max():.1%}"
                if moved.any()
                else f"peak error {case.peak_error.max():.3g}"
            )
            slowest = case.settling_time.max()
            settled = f"settles in {slowest:.3g}" if np.isfinite(slowest) else "not settled"
            figures = (
                f"IAE {case.iae.sum():.4g}, {first}, {settled}, peak input {case.peak_input.max():.3g}, "
                f"travel {case.input_travel.sum():.3g}"
            )
            if not np.isfinite(case.iae).all():
                figures = "diverged" if case.diverged else f"broken off at t = {case.t[-1]:g}"
            lines.append(f"  {case._label}: {figures}")
            if case.other_outputs and np.isfinite(case.iae).all():
                lines.append(_other_outputs_line(case))
        lines.append(f"  cross-coupling {self.cross_coupling:.2g}, final error {self.final_error:.1g}")
        lines += [printed_note(note) for note in self.notes]
        return "\n".join(lines)


def _other_outputs_line(case: Case) -> str:
    courses = (
        f"{name} from {y.min():.4g} to {y.max():.4g}, ends at {y[-1]:.4g}"
        for name, y in case.other_outputs.items()
    )
    text = f"not controlled: {'; '.join(courses)}"
    return textwrap.fill(text, 110, initial_indent=" " * 4, subsequent_indent=" " * 6)


def printed_note(note: str) -> str:
    return textwrap.fill(f"Note: {note}", 110, subsequent_indent="  ")


def _verdict(setup: Setup, pade: int | None) -> str:
    """What a note says after "The loop". It is empty if the loop is stable, and Padé models agree."""
    orders = [pade] if pade else affordable(setup.truth.measured_plant, COMPARED_ORDERS)
    if setup.stable is None:
        return "has too much gain at high frequency to decide its stability."
    if dissenting := [order for order in orders if setup.is_stable(order) is (not setup.stable)]:
        return other_verdict(setup.stable, dissenting).removeprefix("It ")
    if setup.stable:
        return ""
    return "is unstable at the operating point." if setup.nonlinear else "is unstable."
