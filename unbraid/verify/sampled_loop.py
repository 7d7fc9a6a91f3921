"""The checks of the sampled, rounded controller against the continuous plant."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

from unbraid.codegen.lowering.realization import Realization
from unbraid.model.lti import loop
from unbraid.model.lti.memory import content
from unbraid.model.lti.sampling import as_measured
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.scenario import Scenario
from unbraid.sim.loops import Loop
from unbraid.sim.margins import Margins, margins
from unbraid.sim.scenarios.plan import UNIT_STEPS
from unbraid.sim.scenarios.results import Simulation
from unbraid.sim.scenarios.simulate import simulate
from unbraid.synth.methods.table import method_named
from unbraid.synth.synthesis import Synthesis
from unbraid.verify.designed_loop import fragile_above
from unbraid.verify.grid import PER_DECADE

# What sampling and rounding may add to the cross-coupling: 2% of a step, the usual settling band.
MAX_CROSS_COUPLING = 0.02
# The design's own interaction is a peak over frequency, and the peak of a step can be somewhat larger.
STEP_PER_INTERACTION = 1.5
# A tenth of the settling band: with integral action, more than this at the end of a step is an offset.
MAX_FINAL_ERROR = 2e-3
# A controller that is designed on the sampled plant sees nothing between the samples. With ten times the
# coupling that is allowed at the samples, the loop can no longer be called decoupled.
MAX_BETWEEN_SAMPLES = 0.2
# Points in each sample at which that is looked at. The ripple has one hump, whose top they find within 2%.
SUBSTEPS = 8
# Sampling may raise the peak sensitivity by this factor before the user is told. It is a judgement.
NOTABLE_SENSITIVITY_GROWTH = 1.15
# Sampling may not take over half of the loop's distance from instability, 1/peak sensitivity, if that also
# leaves under half the distance of a fragile loop.
MAX_SENSITIVITY_GROWTH = 2.0


@dataclass(frozen=True)
class SampledLoop:
    """What the checks found at one sample time. `fault` is the check that failed, or ""."""

    sample_time: float
    discretization: str
    fault: str = ""
    sensitivity: float = math.inf
    cross_coupling: float = math.inf
    controller: System | None = None
    steps: Simulation | None = None  # A unit step of each reference.
    between_samples: float = 0.0  # The cross-coupling there, if it was measured.
    redesign: Synthesis | None = None  # If the controller was designed again on the sampled plant.


@dataclass(frozen=True)
class SampledLoopCheck:
    """Checks sampled versions of `controller`, whose loop has these margins before sampling.

    Limits and fixed point are for `CodeCheck`: here the arithmetic is plain, and floating.
    """

    problem: Problem
    controller: System
    margins: Margins
    _kept: dict[Hashable, SampledLoop] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def of(cls, problem: Problem, controller: System) -> "SampledLoopCheck":
        return cls(problem, controller, margins(problem, controller))

    def check(self, sampled: System, discretization: str) -> SampledLoop:
        """A schedule asks again at its chosen sample time, so the results at the latest one are kept."""
        if any(kept.sample_time != sampled.dt for kept in self._kept.values()):
            self._kept.clear()
        if (key := content((sampled.matrices, sampled.delays, discretization))) not in self._kept:
            self._kept[key] = self._checked(sampled, discretization)
        return self._kept[key]

    def _checked(self, sampled: System, discretization: str) -> SampledLoop:
        closed, dt, designed = self.linear_loop(sampled), sampled.dt, self.margins.peak_sensitivity
        if math.isinf(peak := self.sensitivity(closed.sampled_controller)):
            return SampledLoop(dt, discretization, "the sampled loop is unstable")
        if peak > MAX_SENSITIVITY_GROWTH * max(designed, fragile_above(self.problem)):
            fault = (
                "the sampled loop is at the edge of instability: its peak sensitivity is "
                f"{peak:.3g}, and {designed:.3g} before sampling"
            )
            return SampledLoop(dt, discretization, fault, peak)
        steps = simulate(closed, [Scenario(name=UNIT_STEPS)], loads=False)
        fault = self.fault(steps.cross_coupling, steps.final_error)
        return SampledLoop(dt, discretization, fault, peak, steps.cross_coupling, sampled, steps)

    def linear_loop(self, sampled: System) -> Loop:
        """With no operating point and no limits."""
        problem, times = self._linear_problem, self.margins.response_times
        program = Realization(problem, sampled, min(times)).program(problem.target.precision)
        return Loop.from_program(problem, self.controller, sampled.dt, program, times)

    def between_samples(self, sampled: SampledLoop) -> SampledLoop:
        """With the coupling that a controller made for the sampled plant does not see."""
        if sampled.fault or not sampled.steps:
            return sampled
        duration = max(case.t[-1] for case in sampled.steps.cases.values())
        fine = Scenario(name=UNIT_STEPS, step=sampled.sample_time / SUBSTEPS, duration=duration)
        found = simulate(sampled.steps["r1"].setup.loop, [fine], loads=False).cross_coupling
        fault = ""
        if not found <= MAX_BETWEEN_SAMPLES and self._must_decouple:
            fault = (
                f"a step of one reference moves another output by {found:.2g} between the samples "
                f"(limit {MAX_BETWEEN_SAMPLES:g})"
            )
        return replace(sampled, fault=fault, between_samples=found)

    def fault(self, cross_coupling: float, final_error: float) -> str:
        """Which of these figures of the unit steps is over its limit, or nothing."""
        limit = coupling_limit(self.margins)
        if not cross_coupling <= limit and self._must_decouple:
            return f"a step of one reference moves another output by {cross_coupling:.2g} (limit {limit:.2g})"
        if not final_error <= MAX_FINAL_ERROR:
            return (
                f"a step of a reference ends with an error of {final_error:.2g} (limit {MAX_FINAL_ERROR:g})"
            )
        return ""

    def sensitivity(self, sampled: System) -> float:
        """The peak of the sampled loop; infinite if that is unstable."""
        plant = as_measured(self.problem.measured_plant, sampled.dt)
        feedback = loop.feedback_part(sampled, self.problem.plant.shape[0])
        if not is_stable(loop.closed(plant, feedback)):
            return math.inf
        grid = loop.frequencies(plant, feedback, per_decade=PER_DECADE)
        return loop.peak(loop.sensitivity(plant, feedback).frequency_response(grid))

    @property
    def _must_decouple(self) -> bool:
        return method_named(self.problem.options.method).decouples_exactly

    @cached_property
    def _linear_problem(self) -> Problem:
        """The problem with no operating point, and no limits."""
        target = self.problem.target
        precision = "float64" if target.precision == "fixed" else target.precision
        free = replace(target, u_min=None, u_max=None, rate_max=None, y_max=None, precision=precision)
        return replace(self.problem, u0=None, y0=None, target=free, scenarios=())


def coupling_limit(designed: Margins, added: float = MAX_CROSS_COUPLING) -> float:
    """The cross-coupling of a step, if sampling adds so much to the interaction of the designed loop."""
    return added + STEP_PER_INTERACTION * designed.interaction
