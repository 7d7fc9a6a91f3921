"""Steps of references and loads: the sampled controller against the continuous plant."""

import io
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from unbraid.model import loop
from unbraid.model.errors import InputError
from unbraid.model.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.recurrence import Recurrence, recurrence
from unbraid.model.sampling import as_measured

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_STEPS = 20_000_000
MAX_ROWS = 20_000
# A run counts as settled once its error stays under this share: of the step, or of a load's peak effect.
SETTLED_REFERENCE, SETTLED_LOAD = 5e-4, 1e-2
MAX_DOUBLINGS = 8
MAX_WORK = 2e9  # Multiplications, past which a run is not made longer.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Case:
    """One unit step at t = 0, from rest.

    Attributes
    ----------
    t, r, y, u
        One row per sample; of a long run, every n-th, so that at most 20,000 remain.
    peak_error, overshoot, iae, final_error
        For each output: the largest |y - r|, the largest y - r, the integral of |y - r|, and the
        largest |y - r| in the last tenth of the run. The first three count every sample.
    peak_input
        For each input, the largest |u|.
    """

    t: Array
    r: Array
    y: Array
    u: Array
    peak_error: Array
    overshoot: Array
    iae: Array
    final_error: Array
    peak_input: Array

    def __repr__(self) -> str:
        return f"<Case: {len(self.t)} rows to t = {self.t[-1]:g}, iae {self.iae.sum():.4g}>"


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation:
    """The cases "r1", "r2", .. step each reference, and "d1", "d2", .. each disturbance.

    `cross_coupling` is the largest forbidden move of another output in a step of a reference, and
    `final_error` the largest error that is left at the end of one.
    """

    problem: Problem
    sample_time: float
    pade: int | None
    cases: Mapping[str, Case]
    cross_coupling: float
    final_error: float

    def __getitem__(self, name: str) -> Case:
        return self.cases[name]

    def title(self, name: str) -> str:
        """What the case steps, in the user's words."""
        plant, index = self.problem.plant, int(name[1:]) - 1
        if name[0] == "r":
            return f"reference of {plant.outputs[index]}"
        return f"disturbance {index + 1}" if self.problem.disturbance else f"load at {plant.inputs[index]}"

    def csv(self) -> str:
        """The content of simulation.csv."""
        p, m = self.problem.plant.shape
        names = [f"{signal}{k + 1}" for signal, count in (("r", p), ("y", p), ("u", m)) for k in range(count)]
        text = io.StringIO()
        text.write(",".join(["case", "t", *names]) + "\n")
        for name, case in self.cases.items():
            table = np.column_stack([case.t, case.r, case.y, case.u]) + 0.0
            np.savetxt(text, table, fmt=name + ",%.10g" * table.shape[1])
        return text.getvalue()

    def plot(self) -> "Figure":
        """A column for each case, with a row for each output and one for the inputs."""
        from unbraid.sim.plot import plot_steps

        return plot_steps(self)

    def __str__(self) -> str:
        delays = f"Padé approximants of order {self.pade}" if self.pade else "the true delays"
        lines = [f"Unit steps, sampled every {self.sample_time:g} {self.problem.time_unit}, with {delays}:"]
        for name, case in self.cases.items():
            index = int(name[1:]) - 1
            figure = (
                f"overshoot {max(case.overshoot[index], 0):.1%}"
                if name[0] == "r"
                else f"peak error {case.peak_error.max():.3g}"
            )
            lines.append(
                f"  {name}, {self.title(name)}: IAE {case.iae.sum():.4g}, {figure}, "
                f"peak input {case.peak_input.max():.3g}"
            )
        lines.append(f"  cross-coupling {self.cross_coupling:.2g}, final error {self.final_error:.1g}")
        return "\n".join(lines)

    __repr__ = __str__


def simulate_steps(
    problem: Problem,
    controller: Recurrence,
    sample_time: float,
    response_times: tuple[float, ...],
    *,
    pade: int | None = None,
    duration: float | None = None,
    loads: bool = True,
) -> Simulation:
    """Without a duration, each case runs until it has settled."""
    process, (p, m) = problem._process, problem.plant.shape
    plant = recurrence(as_measured(process.pade(pade) if pade else process, sample_time))
    scales = loop.output_scales(problem.plant, float(np.mean(response_times)))
    span = duration or max(8 * max(response_times), 2 * process.delays.max(initial=0), 20 * sample_time)
    if span / sample_time > MAX_STEPS:
        raise InputError(
            f"A run of {span:.3g} {problem.time_unit} at a sample time of {sample_time:g} takes more than "
            f"{MAX_STEPS:,} steps. Raise sample_time."
        )

    work = len(plant.weights) + len(controller.weights) + 1

    def run(reference: Array, load: Array) -> Case:
        steps = round(span / sample_time)
        for _ in range(MAX_DOUBLINGS):
            case = _case(plant, controller, reference, load, steps + 1, sample_time)
            if reference.any():
                limit = SETTLED_REFERENCE * np.minimum(scales / (scales @ reference), 1)
            else:
                limit = SETTLED_LOAD * scales * (case.peak_error / scales).max()
            steps *= 2
            if duration or steps > min(MAX_STEPS, MAX_WORK / work) or not (case.final_error > limit).any():
                break
        return case

    count = process.shape[1] - m
    stepped = [run(unit, np.zeros(count)) for unit in np.eye(p)]
    loaded = [run(np.zeros(p), unit) for unit in np.eye(count)] if loads else []
    peaks, finals = (
        np.column_stack([getattr(c, key) for c in stepped]) for key in ("peak_error", "final_error")
    )
    return Simulation(
        problem=problem,
        sample_time=sample_time,
        pade=pade,
        cases={
            f"{kind}{k}": c for kind, group in (("r", stepped), ("d", loaded)) for k, c in enumerate(group, 1)
        },
        cross_coupling=loop.largest_coupling(np.where(problem._allowed, 0, peaks), scales),
        final_error=loop.largest_coupling(finals, scales),
    )


def _case(
    plant: Recurrence, controller: Recurrence, reference: Array, load: Array, steps: int, dt: float
) -> Case:
    from unbraid.sim.kernel import run_step  # Loading numba takes half a second.

    stride = math.ceil(steps / MAX_ROWS)
    y, u, low, high, area, effort = run_step(plant, controller, reference.copy(), load.copy(), steps, stride)
    diverged = np.where(np.isfinite(area), 0, np.inf)
    return Case(
        t=np.arange(len(y)) * stride * dt,
        r=np.tile(reference, (len(y), 1)),
        y=y,
        u=u,
        peak_error=np.fmax(np.fmax(-low, high), diverged),
        overshoot=high,
        iae=np.fmax(area * dt, diverged),
        final_error=np.fmax(np.abs(y[-(len(y) // 10 + 1) :] - reference).max(axis=0), diverged),
        peak_input=effort,
    )
