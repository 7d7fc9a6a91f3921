"""Steps that are sized to a controller's limits: some that stay inside, and some that hit them hard."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.model.lti import loop as loops
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.stability import is_stable
from unbraid.model.problem import Problem
from unbraid.model.program import Program
from unbraid.model.scenario import Scenario
from unbraid.model.signals import Signal, signal
from unbraid.sim.engine.runner import final_rows
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios.plan import UNIT_STEPS, Plan, Step, step_plan
from unbraid.sim.scenarios.results import Case, Simulation
from unbraid.sim.scenarios.running import run_case
from unbraid.sim.scenarios.setup import Setup, has_growing_pole

# The loop has recovered once its error stays under this share of the step: a tenth of the settling band.
RECOVERED = 2e-3
# A loop that has not recovered in 128 times its linear settling run, or in this many samples, counts as lost.
MAX_DOUBLINGS = 7
MAX_STEPS = 4_000_000
# The share of the limits that a step takes at rest. The rest is left for the recovery, and an unstable
# plant needs more of that. Both were found by trial.
HELD_SHARE, HELD_SHARE_IF_UNSTABLE = 0.8, 0.5
# A reference that the inputs cannot hold asks for this many times their limits at rest.
OUT_OF_REACH = 3
# A load that the loop does not survive is halved, up to this many times.
LOAD_HALVINGS = 5
# For an input without a limit on its level, a large load takes this many response times at the full rate.
LARGE_LOAD_TIMES = 5
# Fixed point has no range to spare beyond the limits, so its linear steps peak at this share of them.
FIXED_POINT_SHARE = 0.9
# A unit step that takes less than this share of a limit does not meet it.
UNUSED_LIMIT = 1e-9
LEAST_USAGE = 1e-12  # Below that, and above zero, so that a share can be divided by.
# An input that ends within this share of its swing has come back to rest; what is left is a transient's tail.
BACK_AT_REST = 1e-3
# A linear step is at least the operating point over this, or float32 would hardly resolve it.
MAX_LEVEL_PER_STEP = 100
# An operating point that lies near y_max, or beyond it, still gets a step of y_max over this.
MAX_RANGE_PER_STEP = 10


class Linear(NamedTuple):
    """Of steps that meet no limit, per unit of step."""

    coupling: float
    final_error: float
    rounding_error: float


class SaturatedStep(NamedTuple):
    """One reference's step into the limits.

    `severity` is how many times the limits it asks for. `damage` is what the limits add to its coupling or to
    its overshoot, and `slowing` is the factor by which they raise its IAE.
    """

    size: float
    severity: float
    recovers: bool = False
    coupling: float = np.inf
    overshoot: float = np.inf
    damage: float = np.inf
    slowing: float = np.inf


@dataclass(frozen=True)
class SaturationTest:
    problem: Problem
    unlimited: Simulation  # Unit steps of the references, from zero.
    _exact_outputs: dict[tuple[Program, bytes], list[Array]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def linear(self, program: Program, exact: Program) -> Linear:
        """The program's arithmetic with its clamps out of the way, beside that of `exact`."""
        sizes = self._linear_sizes
        if program.precision == "fixed":
            sizes = np.minimum(sizes, FIXED_POINT_SHARE / self._usage[1])
        tried = self._steps(program.without_limits(), sizes)
        key = exact, sizes.tobytes()  # Every realisation is compared with the same runs.
        if key not in self._exact_outputs:
            self._exact_outputs[key] = [case.y for case in self._steps(exact, sizes)]
        pairs = zip(tried, self._exact_outputs[key], strict=True)
        errors = np.column_stack([np.abs(case.y - y).max(axis=0) for case, y in pairs])
        rounding = loops.largest_coupling(np.nan_to_num(errors, nan=np.inf) / sizes, self._scales)
        return Linear(self._coupling(tried, sizes), self._worst(tried, "final_error", sizes), rounding)

    def saturated(self, program: Program, j: int, severity: float) -> SaturatedStep:
        """Reference j steps as far as the limits can hold it, but asks at most `severity` times them."""
        setup, linear = self._setup(program), self._cases[j]
        steady, peak, rate = self._usage[:, j]
        asked = max(peak, rate)
        if asked > UNUSED_LIMIT:
            size = float(min(self._held_share / steady, severity / asked, self._headroom[j]))
        else:
            size = float(self._linear_sizes[j])
        case = self._settled(setup, j, signal(size), size, linear.grid[1])
        if case is None:
            return SaturatedStep(size, size * asked)
        if self._is_stable and steady > UNUSED_LIMIT:
            far = min(OUT_OF_REACH / steady, self._headroom[j])
            step, steps = case.grid
            there_and_back = signal([far, {"step": -far, "at": step * (steps // 2)}])
            if not self._settled(setup, j, there_and_back, far, steps):
                return SaturatedStep(size, size * asked)
        coupling = self._coupling_of_one(case, j, size)
        added_coupling = coupling - self._coupling_of_one(linear, j, 1)
        return SaturatedStep(
            size,
            size * asked,
            recovers=True,
            coupling=coupling,
            overshoot=case.overshoot[j],
            damage=max(added_coupling, case.overshoot[j] - linear.overshoot[j], 0.0),
            slowing=case.iae[j] / linear.iae[j] / size,
        )

    def settling_times(self, program: Program, j: int) -> tuple[float, float] | None:
        """Of a unit step of reference j: with the limits, and without. None if the step is out of reach."""
        linear = self._cases[j]
        if self._usage[0, j] >= 1 or self._headroom[j] < 1:
            return None
        case = self._settled(self._setup(program), j, signal(1.0), 1.0, linear.grid[1])
        return (float(case.settling_time[j]), float(linear.settling_time[j])) if case else None

    def lost_load(self, program: Program, i: int) -> float | None:
        """The least load step at input i, of a few, from which the loop does not recover. None if it does.

        A rate limit adds a phase lag that grows with the size of a signal. No governor keeps a load from it,
        so a large one can leave the loop in a limit cycle, although the inputs have the range to hold it.
        """
        (low, high, rates), u0 = self.problem.input_limits, self.problem.operating_point[2]
        room = max(u0[i] - low[i], u0[i] - high[i], key=abs)  # The input has to move against the load.
        if np.isinf(room):
            room = np.sign(room) * LARGE_LOAD_TIMES * rates[i] * max(self._response_times)
        if np.isinf(room):
            return None
        size, lost = float(room) * self._held_share, None
        for _ in range(LOAD_HALVINGS + 1):
            if self._survives_load(program, i, size):
                break
            size, lost = size / 2, size
        return lost

    @property
    def inputs(self) -> tuple[Array, Array, Array]:
        """For each unit step: the inputs at its end, their highest and their lowest."""
        found = np.array(
            [[c.u[-1], c.u.max(axis=0).clip(min=0), c.u.min(axis=0).clip(max=0)] for c in self._cases]
        )
        steady, highest, lowest = np.moveaxis(found, 1, 0)
        return np.where(np.abs(steady) > BACK_AT_REST * (highest - lowest), steady, 0), highest, lowest

    @cached_property
    def runs_away(self) -> bool:
        """Whether the plant diverges by itself while its inputs are held at a limit."""
        return has_growing_pole(self.problem.plant)

    @property
    def _held_share(self) -> float:
        return HELD_SHARE_IF_UNSTABLE if self.runs_away else HELD_SHARE

    @property
    def _response_times(self) -> tuple[float, ...]:
        return self._cases[0].setup.loop._response_times

    @cached_property
    def _with_input_loads(self) -> Problem:
        """Only at the inputs is it known how large a load the limits can hold."""
        problem = self.problem
        return problem.without_disturbances if problem.disturbance else problem

    @cached_property
    def _is_stable(self) -> bool:
        return is_stable(self.problem.plant)

    @property
    def _cases(self) -> list[Case]:
        return list(self.unlimited.cases.values())

    @property
    def _scales(self) -> Array:
        return self._cases[0].setup.loop._scales

    @cached_property
    def _headroom(self) -> Array:
        """The largest step of each output that stays within y_max."""
        y0 = self.problem.operating_point[0]
        if self.problem.target.y_max is None:
            return np.full(len(y0), np.inf)
        y_max = np.array(self.problem.target.y_max)
        return np.asarray(np.maximum(y_max - y0, y_max / MAX_RANGE_PER_STEP))

    @property
    def _linear_sizes(self) -> Array:
        """Of steps that need not meet a limit: one, unless the operating point or y_max asks for another."""
        resolved = np.maximum(1, np.abs(self.problem.operating_point[0]) / MAX_LEVEL_PER_STEP)
        return np.asarray(np.minimum(self._headroom / 2, resolved))

    @cached_property
    def _usage(self) -> Array:
        """The share of the limits that each unit step takes: at rest, at its peak, and in rate."""
        (low, high, rate), u0 = self.problem.input_limits, self.problem.operating_point[2]
        found = []
        for case, time in zip(self._cases, self._response_times, strict=True):
            shares = np.maximum(case.u / (high - u0), case.u / (low - u0))
            found.append([shares[-1].max(), shares.max(), (case.peak_input / (rate * time)).max()])
        return np.asarray(np.clip(found, LEAST_USAGE, None).T)

    def _setup(self, program: Program, load: int | None = None) -> Setup:
        """With `load`, a disturbance may be added to that input."""
        first = self._cases[0].setup.loop
        problem, used = (self.problem, []) if load is None else (self._with_input_loads, [load])
        loop = Loop.from_program(problem, first.controller, first.sample_time, program, self._response_times)
        return Setup(loop, Scenario(name=UNIT_STEPS), used)

    def _survives_load(self, program: Program, i: int, size: float) -> bool:
        """Whether the outputs end as they do without limits, which for some methods is with an offset."""
        setups = self._setup(program, i), self._setup(program.without_limits(), i)
        plans = [step_plan(setup, len(self._cases) + i, Step(size)) for setup in setups]
        steps = max(case.grid[1] for case in self._cases)
        for _ in range(MAX_DOUBLINGS):
            steps *= 2
            limited, free = (run_case(plan, self.unlimited.sample_time, steps) for plan in plans)
            if limited.diverged:
                break
            left = np.abs(limited.y - free.y)[final_rows(len(free.y))] / self._scales
            if left.max() <= RECOVERED * (limited.peak_error / self._scales).max():
                return True
            if steps > MAX_STEPS:
                break
        return False

    def _run(self, setup: Setup, output: int, reference: Signal, steps: int) -> Case:
        references = [reference if k == output else () for k in range(len(self._cases))]
        return run_case(Plan("", "", setup, (references, [])), self.unlimited.sample_time, steps)

    def _steps(self, program: Program, sizes: Array) -> list[Case]:
        """A step of each reference, as long as its unit step."""
        setup = self._setup(program)
        return [self._run(setup, j, signal(sizes[j]), case.grid[1]) for j, case in enumerate(self._cases)]

    def _settled(self, setup: Setup, output: int, reference: Signal, size: float, steps: int) -> Case | None:
        limit = RECOVERED * size * np.maximum(self._scales / self._scales[output], 1)
        for _ in range(MAX_DOUBLINGS):
            steps *= 2
            case = self._run(setup, output, reference, steps)
            if (case.final_error <= limit).all():
                return case
            if case.diverged or steps > MAX_STEPS:
                break
        return None

    def _worst(self, cases: list[Case], measure: str, sizes: Array, mask: Array | bool = False) -> float:
        found = np.column_stack([getattr(case, measure) for case in cases]) / sizes
        return loops.largest_coupling(np.where(mask, 0, found), self._scales)

    def _coupling(self, cases: list[Case], sizes: Array) -> float:
        return self._worst(cases, "peak_error", sizes, self.problem.allowed_entries)

    def _coupling_of_one(self, case: Case, reference: int, size: float) -> float:
        """The infinite sizes leave only this reference's column."""
        sizes = np.full(len(self._cases), np.inf)
        sizes[reference] = size
        return self._coupling([case] * len(sizes), sizes)
