"""Default steps that the inputs can follow within the target's limits.

A unit step is kept wherever the loop settles after it, even if it saturates on the way. Otherwise the step is
reversed, or made smaller, or taken from levels of the references at which the inputs are off their limits.
Sizes follow from the inputs that a step needs at rest, which hardly depend on the controller.
Every choice is tried on the model, with the limits.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.scenario import Scenario
from unbraid.model.signals import signal
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios.plan import UNIT_STEPS, Plan, Step, rounded_down, step_plan
from unbraid.sim.scenarios.results import Case
from unbraid.sim.scenarios.running import MAX_DOUBLINGS, has_settled, most_steps, run_case, until_settled
from unbraid.sim.scenarios.setup import LeadIn, Setup

# A step that is made smaller takes this share of the room at rest, which leaves as much for a gain error.
ROOM_SHARE = 0.5
# Tried in turn where a step can be held but not reached: saturation can lose an unstable plant.
REDUCTIONS = (1.0, 0.1, 0.01, 0.001)
# An input lies on a limit if its room is under this share both of its move and of the room on the other side.
ON_LIMIT = 0.01
# A lead-in is worth its time if it allows a step this many times larger.
LEAD_IN_GAIN = 10
# A lead-in lasts this many times as long as the model needs, since the true plant may be slower.
LEAD_IN_MARGIN = 3
# Under this share of an input's largest move, a move is round-off or the tail of a transient.
NEGLIGIBLE_MOVE = 1e-4
# An input has come to rest once a run of twice the length changes its last value by less than this share.
DRIFT = 0.01


class Demand(NamedTuple):
    """What a unit step asks of each input if there are no limits, and the error left in each output."""

    steady: Array
    highest: Array
    lowest: Array
    rate: Array
    offset: Array


class Start(NamedTuple):
    """Where a step begins: the inputs there, and the error left in each output."""

    lead_in: LeadIn | None
    inputs: Array
    offset: Array | float = 0.0


@lru_cache(maxsize=64)
def step_within_reach(loop: Loop, index: int) -> Step:
    """The default step of one signal. `index` counts the references, and then the disturbances."""
    if not loop.problem.is_limited:
        return Step()
    try:
        return _reach(loop).step(index)
    except (InputError, UnsupportedError):
        # The model cannot be run on its default grid. The scenario has a grid that can, or meets this error.
        return Step()


@dataclass(frozen=True, eq=False)
class Reach:
    loop: Loop

    def step(self, index: int) -> Step:
        demand = self._demand(index)
        if demand is None or self._stays_linear(demand):
            return Step()
        setup = self._setup(self.loop, index)
        for start, largest in self._choices(demand):
            for size in (largest * reduction for reduction in REDUCTIONS):
                step = Step(size, start.lead_in)
                if _settling_run(step_plan(setup, index, step), abs(size) * demand.offset + start.offset):
                    return step
        return Step(within_reach=False)

    def _stays_linear(self, demand: Demand) -> bool:
        problem = self.loop.problem
        (low, high, rate), u0 = problem.input_limits, problem.operating_point[2]
        inside = (u0 + demand.lowest >= low) & (u0 + demand.highest <= high) & (demand.rate <= rate)
        return bool(inside.all()) and problem.target.precision != "fixed"  # That also clips y, at y_max.

    def _choices(self, demand: Demand) -> Iterator[tuple[Start, float]]:
        """Starts and signed sizes, the best first."""
        rest = Start(None, self.loop.problem.operating_point[2])
        sizes = self._sizes(demand, rest)
        free = [size for size in sizes if not self._is_blocked(demand, size)]
        good = [size for size in free if abs(size) * LEAD_IN_GAIN > self._size_at_mid_range(demand)]
        yield from ((rest, size) for size in good)
        if inside := self._inside:
            yield from ((inside, size) for size in self._sizes(demand, inside))
        yield from ((rest, size) for size in sizes if size not in good)

    def _sizes(self, demand: Demand, start: Start) -> list[float]:
        """Up and down, as far as the inputs can hold the step at rest. The larger comes first."""
        low, high, _ = self.loop.problem.input_limits
        sizes = []
        for sign in (1, -1):
            room = np.where(sign * demand.steady > 0, high - start.inputs, start.inputs - low)
            sizes.append(sign * _size_for(demand, room))
        return sorted(filter(None, sizes), key=abs, reverse=True)

    def _size_at_mid_range(self, demand: Demand) -> float:
        low, high, _ = self.loop.problem.input_limits
        return _size_for(demand, (high - low) / 2)

    def _is_blocked(self, demand: Demand, size: float) -> bool:
        """Whether the step, on its way, pushes an input against a limit that it lies on."""
        (low, high, _), u0 = self.loop.problem.input_limits, self.loop.problem.operating_point[2]
        down, up = np.sort([size * demand.lowest, size * demand.highest], axis=0)
        rooms = np.array([u0 - low, high - u0])
        return bool((rooms < ON_LIMIT * np.minimum([-down, up], rooms[::-1])).any())

    @cached_property
    def _inside(self) -> Start | None:
        """The nearest levels of the references that leave the inputs room for the step of any one."""
        problem, scales = self.loop.problem, self.loop._scales
        (low, high, _), u0 = problem.input_limits, problem.operating_point[2]
        demands = [demand for demand in self._references if demand]
        if len(demands) < len(scales):
            return None
        peaks = np.max([self._size_at_mid_range(d) * np.maximum(d.highest, -d.lowest) for d in demands], 0)
        room = np.minimum(peaks / ROOM_SHARE, (high - low) / 2)
        shift = np.clip(u0, low + room, high - room) - u0
        limited = (room > 0) & (np.isfinite(low) | np.isfinite(high))
        steady = np.column_stack([demand.steady for demand in demands])
        # With spare inputs or integrators not every shift can be held, so take the nearest that can.
        weighted = (steady * scales)[limited] / room[limited, None]
        nearest = scales * np.linalg.lstsq(weighted, (shift[limited] / room[limited]), rcond=None)[0]
        for levels in (nearest * reduction for reduction in REDUCTIONS if nearest.any()):
            offset = np.abs(levels) @ [demand.offset for demand in demands]
            references = [signal(level) for level in levels.tolist()]
            plan = Plan("", "", self._setup(self.loop, 0), (references, []), Step())
            if time := _settling_run(plan, offset):
                lead_in = LeadIn(tuple(levels.tolist()), LEAD_IN_MARGIN * time)
                return Start(lead_in, u0 + steady @ levels, offset)
        return None

    @cached_property
    def _references(self) -> list[Demand | None]:
        return [self._unlimited_step(k) for k in range(self.loop.problem.plant.shape[0])]

    def _demand(self, index: int) -> Demand | None:
        return self._references[index] if index < len(self._references) else self._unlimited_step(index)

    def _unlimited_step(self, index: int) -> Demand | None:
        """None if the inputs come to no rest, as in an unstable loop. No smaller step would mend that."""
        plan = step_plan(self._setup(self._unlimited, index), index, Step())
        case = until_settled(plan)
        # The inputs can take far longer than the outputs, along the slow modes that the controller cancels.
        for _ in range(MAX_DOUBLINGS):
            (step, steps), before = case.grid, case.u[-1]
            case = run_case(plan, step, 2 * steps)
            if case.diverged:
                break
            negligible = self._negligible(case)
            if (np.abs(case.u[-1] - before) <= DRIFT * np.abs(before) + negligible).all():
                u = np.where(np.abs(case.u) > negligible, case.u, 0)
                rate = np.abs(np.diff(u, axis=0, prepend=0)).max(axis=0) / step
                highest, lowest = u.max(axis=0).clip(min=0), u.min(axis=0).clip(max=0)
                return Demand(u[-1], highest, lowest, rate, case.final_error)
            if 4 * steps > most_steps(plan):
                break
        return None

    def _negligible(self, case: Case) -> Array:
        """For each input, a move too small to count. Its own peak may be round-off, so all are compared."""
        response = self.loop.problem.plant.frequency_response(1 / np.mean(self.loop._response_times))
        strength = np.linalg.norm(response / self.loop._scales[:, None], axis=0)
        largest = (case.peak_input * strength).max() / np.where(strength > 0, strength, np.inf)
        return np.asarray(NEGLIGIBLE_MOVE * np.maximum(largest, case.peak_input))

    @cached_property
    def _unlimited(self) -> Loop:
        """The linear loop, in deviations from the operating point."""
        loop, problem = self.loop, self.loop.problem
        bare = Problem(problem.plant, sensor=problem.sensor, disturbance=problem.disturbance)
        linear = Loop(bare, loop.sampled_controller if loop.sample_time else loop.controller)
        linear.__dict__["_response_times"] = loop._response_times
        return linear

    @staticmethod
    def _setup(loop: Loop, index: int) -> Setup:
        load = index - loop.problem.plant.shape[0]
        return Setup(loop, Scenario(name=UNIT_STEPS), [load] if load >= 0 else [])


@lru_cache(maxsize=4)
def _reach(loop: Loop) -> Reach:
    """On the model alone, so that every rig and every true plant gets the same steps."""
    model = copy.copy(loop)
    model._plug = model._nonlinear = None
    return Reach(model)


def _size_for(demand: Demand, room: Array) -> float:
    """One if the inputs have the room to hold a unit step, and otherwise a round size that they hold well."""
    moved = demand.steady != 0
    most = float((room[moved] / np.abs(demand.steady[moved])).min(initial=math.inf))
    if most > 1:
        return 1.0
    return rounded_down(ROOM_SHARE * most) if most > 0 else 0.0


def _settling_run(plan: Plan, offset: Array) -> float:
    """The length of a run that ends with no more error than `offset`, or zero if none does."""
    case = until_settled(plan, offset)
    return float(case.t[-1]) if has_settled(case, offset) else 0.0
