"""What the generated code makes of a step of each measured disturbance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unbraid.model.program import INT_MAX, Program
from unbraid.model.scenario import Scenario
from unbraid.results.design import Design
from unbraid.sim.scenarios.plan import UNIT_STEPS, Step, step_plan
from unbraid.sim.scenarios.results import Case
from unbraid.sim.scenarios.running import run_case, until_settled
from unbraid.sim.scenarios.setup import Setup

DISTURBANCE_NOTE = "With the generated code, a unit step of"
# Fixed point has little range to spare, so its step takes this share of the integers' range.
FIXED_POINT_SHARE = 0.005
# A feedforward that leaves this many times the error of feedback alone does harm; a little more may be
# sampling.
HARMFUL = 1.1
# An input whose peak is this many times that under feedback alone passes on much of the measurement's noise.
VIOLENT = 10.0


def disturbance_findings(design: Design, program: Program) -> tuple[list[str], list[str]]:
    """Notes and warnings. The steps meet no limit."""
    notes, warnings, problem = list[str](), list[str](), design.problem
    for name, size, told, untold in _steps(design, program):
        rest = problem.operating_point[2]
        inputs = [np.abs(case.u - rest).max(axis=0) / size for case in (told, untold)]
        moves = ", ".join(
            f"{output!r} by {ours / size:.2g} ({alone / size:.2g})"
            for output, ours, alone in zip(
                problem.plant.outputs, told.peak_error, untold.peak_error, strict=True
            )
        )
        notes.append(
            f"{DISTURBANCE_NOTE} {name!r} moves {moves}. In brackets is what feedback alone would leave."
        )
        scales = told.setup.loop._scales
        if not (told.iae / scales).sum() <= HARMFUL * (untold.iae / scales).sum():
            warnings.append(
                f"The feedforward of {name!r} does worse than feedback alone. Leave it out of measured, or "
                "shorten sample_time."
            )
        elif inputs[0].max() > VIOLENT * inputs[1].max():
            warnings.append(
                f"The feedforward of {name!r} moves the inputs {inputs[0].max() / inputs[1].max():.2g} times "
                "as far as feedback alone would, and so magnifies the noise of its measurement. Filter that "
                "signal if it is noisy."
            )
    return notes, warnings


def _steps(design: Design, program: Program) -> Iterator[tuple[str, float, Case, Case]]:
    """For each disturbance: its name, the size of its step, and the runs with the feedforward and without."""
    problem, p = design.problem, design.problem.plant.shape[0]
    unlimited = program.without_limits()
    told, untold = design._loop_of(unlimited), replace(design, feedforward=None)._loop_of(unlimited)
    for k, (name, column) in enumerate(zip(problem.measured, problem.measured_columns, strict=True)):
        size = 1.0
        if program.precision == "fixed":
            size = FIXED_POINT_SHARE * INT_MAX * float(program.units(program.settings["d"])[k])
        plans = [
            step_plan(Setup(loop, Scenario(name=UNIT_STEPS), [column]), p + column, Step(size))
            for loop in (told, untold)
        ]
        alone = until_settled(plans[1])
        yield str(name), size, run_case(plans[0], *alone.grid), alone
