"""Simulations in which a parameter ramps and jumps across its range. Frozen points say nothing of those."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.scenario import Scenario
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios.cases import plans
from unbraid.sim.scenarios.plan import RESPONSE_TIMES
from unbraid.sim.scenarios.running import run_case

RAMP_TIMES = 10  # A ramp across the range takes so many of the longest response time.
RAMP_KNOTS = 9  # Along it, the references follow the operating point through so many values.
# Jumps to and fro at the loop's own pace can pump it up, though it is stable at either end.
RAPID_JUMPS = 20
# The loop has settled if its error has fallen under this share of the references' move. It gets up to so many
# times as long.
SETTLED_SHARE, PATIENCE = 0.02, (1, 4, 16)
Y_MAX_SHARE = 0.05  # In fixed point, the references' step takes at most this share of y_max.


class Move(NamedTuple):
    """One simulation. `errors` are the largest of each output, and infinite if the loop does not settle."""

    words: str
    is_ramp: bool
    errors: Array


def moves(loop: Loop, shortest: float, longest: float) -> Iterator[Move]:
    """`loop` has no limits. The times are the extremes of its response times over the range."""
    problem, rest = loop.problem, RESPONSE_TIMES * longest
    for name, (low, high) in problem.schedule.items():
        up, shares = np.linspace(low, high, RAMP_KNOTS), np.linspace(0, RAMP_TIMES * longest, RAMP_KNOTS)
        courses = {
            f"ramps up and down, in {shares[-1]:.3g} {problem.time_unit} each way": (
                np.r_[0, rest + shares, 2 * rest + shares[-1] + shares],
                np.r_[low, up, up[::-1]],
            ),
            "jumps up and down": (rest * np.arange(3), np.array([low, high, low])),
            f"jumps to and fro every {shortest:.3g} {problem.time_unit}": (
                np.r_[0, rest + shortest * np.arange(RAPID_JUMPS)],
                np.resize([low, high], RAPID_JUMPS + 1),
            ),
        }
        for k, (words, (times, values)) in enumerate(courses.items()):
            scenario = _scenario(problem, name, times, values, hold=k > 0)
            subject = f"The reference of {name}" if name in problem.plant.outputs else name
            yield Move(f"{subject} {words}", k == 0, _errors(loop, scenario, rest, float(times[-1])))


def _scenario(problem: Problem, name: str, times: Array, values: Array, *, hold: bool) -> Scenario:
    """A loop at rest at zero would not notice its gains, so each reference stands a step off its level.

    A parameter that is an output moves because its reference does.
    """

    def series(levels: Array) -> dict[str, Any]:
        return {"t": times.tolist(), "values": levels.tolist(), "hold": hold}

    k, outputs = list(problem.schedule).index(name), problem.plant.outputs
    points = [(*problem.point[:k], value, *problem.point[k + 1 :]) for value in values.tolist()]
    levels = np.array([problem.at(point).operating_point[0] for point in points])
    if name in outputs:
        levels[:, outputs.index(name)] = values
        return Scenario(references=[series(column) for column in (levels - problem.operating_point[0]).T])
    steps = np.minimum(1, Y_MAX_SHARE * np.array(problem.target.y_max or np.inf))
    references = [series(column) for column in (levels - levels[0] + steps).T]
    return Scenario(references=references, schedule={name: series(values)})


def _errors(loop: Loop, scenario: Scenario, rest: float, last: float) -> Array:
    (plan,) = plans(loop, [scenario])
    for factor in PATIENCE:
        case = run_case(plan, loop.sample_time, plan.steps(last + 2 * factor * rest, loop.sample_time))
        if case.diverged:
            break
        errors = np.abs(case.y - case.r)
        left, moved = errors[case.t > case.t[-1] - rest / 2], np.ptp(np.vstack([case.r, case.y[0]]), axis=0)
        if (left / loop._scales).max() <= SETTLED_SHARE * (moved / loop._scales).max():
            return np.asarray(errors[case.t >= rest].max(axis=0))
    return np.full(len(loop.problem.plant.outputs), np.inf)
