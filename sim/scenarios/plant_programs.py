"""The true plant of a setup as a program, or with a continuous controller the whole loop."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from unbraid.model.lti.memory import content
from unbraid.model.lti.sampling import as_measured
from unbraid.model.lti.system import System
from unbraid.model.program import Program
from unbraid.model.schedule.grid import Point
from unbraid.model.schedule.moving_plant import moving_plant
from unbraid.model.section import program_of
from unbraid.sim.engine import continuous
from unbraid.sim.engine.stack import Stack
from unbraid.sim.scenarios.setup import Levels, Setup


def true_program(setup: Setup, step: float) -> Program:
    y0, z0, u0 = setup.loop.problem.operating_point
    if setup.is_exact:
        parts, noisy = (
            (Stack.of(setup.process), Stack.of(setup.exact_controller)),
            bool(setup.sensor_errors[0].any()),
        )
        return continuous.loop_program(*parts, step, noisy, setup.limits, (y0, u0))
    before, after = (*u0.tolist(), *[0.0] * len(setup.used)), (*y0.tolist(), *z0.tolist())
    if setup.plant_moves:
        return _moving_program(_MovingPlant.of(setup), step, before, after)
    return plant_program(setup.process, step, before, after)


@lru_cache(maxsize=16)
def plant_program(process: System, step: float, before: Levels, after: Levels) -> Program:
    return program_of(as_measured(process.pruned(), step), np.array(before), np.array(after), ahead=True)


@dataclass(frozen=True)
class _MovingPlant:
    """Two are equal if their scenarios differ only in signals that cover the same ranges."""

    setup: Setup = field(compare=False)
    ranges: dict[str, tuple[float, float]] = field(compare=False)
    start: Point
    identity: Hashable

    @classmethod
    def of(cls, setup: Setup) -> "_MovingPlant":
        assert setup.course
        problem, scenario = setup.whole_loop.problem, setup.scenario
        ranges = setup.course.ranges(problem, scenario.duration)
        changes = scenario.parameters, scenario.factors, scenario.computation_delay, setup.used, setup.pade
        # The setup keeps its problem alive, so no other can get the same id.
        return cls(setup, ranges, setup.course.start, (id(problem), content((ranges, changes))))


@lru_cache(maxsize=16)
def _moving_program(plant: _MovingPlant, step: float, before: Levels, after: Levels) -> Program:
    setup, levels = plant.setup, (np.array(before), np.array(after))
    return moving_plant(setup.whole_loop.problem, setup.process_at, plant.ranges, plant.start, step, levels)
