"""The sampled, rounded controller against the continuous plant, and the choice of its sample time."""

import math
from dataclasses import dataclass, replace

import numpy as np

from unbraid.codegen.discretize import DTYPES, discretize
from unbraid.model import loop
from unbraid.model.errors import InputError
from unbraid.model.problem import PRACTICE_METHODS, Problem
from unbraid.model.recurrence import recurrence
from unbraid.model.sampling import as_measured
from unbraid.model.stability import is_stable
from unbraid.model.system import System
from unbraid.sim.margins import Margins
from unbraid.sim.steps import simulate_steps

# On top of the interaction that the design itself has.
MAX_CROSS_COUPLING = 0.02
MAX_FINAL_ERROR = 2e-3
# A chosen sample time keeps well inside the limits.
AIMED_CROSS_COUPLING = 0.008
AIMED_SENSITIVITY_GROWTH = 1.03
SAMPLE_TIMES_TRIED = 12
# The search ends once the slowest channel takes this many samples; sooner if a sample time has passed.
PATIENCE = 200_000


@dataclass(frozen=True)
class Shipped:
    sample_time: float
    method: str
    fault: str = ""
    sensitivity: float = math.inf
    cross_coupling: float = math.inf


@dataclass(frozen=True)
class Shipping:
    problem: Problem
    controller: System
    margins: Margins

    def ship(self, sample_time: float, method: str) -> Shipped:
        problem, outputs = self.problem, self.problem.plant.shape[0]
        sampled = discretize(self.controller, outputs, sample_time, method, problem.target.precision)
        program = recurrence(sampled, DTYPES[problem.target.precision])
        plant, feedback = as_measured(problem._measured, sample_time), loop.feedback_part(sampled, outputs)
        if not is_stable(loop.closed(plant, feedback)):
            return Shipped(sample_time, method, "the sampled loop is unstable")
        grid = loop.frequencies(plant, feedback, per_decade=30)
        peak = loop.peak(loop.sensitivity(plant, feedback).frequency_response(grid))
        steps = simulate_steps(problem, program, sample_time, self.margins.response_times, loads=False)
        fault, limit = "", MAX_CROSS_COUPLING + 1.5 * self.margins.interaction
        if not steps.cross_coupling <= limit and problem.options.method not in PRACTICE_METHODS:
            fault = (
                f"a step of one reference moves another output by {steps.cross_coupling:.2g} (limit "
                f"{limit:.2g})"
            )
        elif not steps.final_error <= MAX_FINAL_ERROR:
            fault = (
                f"a step of a reference ends with an error of {steps.final_error:.2g} (limit "
                f"{MAX_FINAL_ERROR:g})"
            )
        return Shipped(sample_time, method, fault, peak, steps.cross_coupling)

    def at(self, sample_time: float, *, ahead: bool = True) -> Shipped:
        """By the method of the plant file. "auto" is plain Tustin, unless looking ahead does better."""
        problem, method = self.problem, self.problem.target.discretization
        if problem.plant.dt or method != "auto":
            return self.ship(sample_time, "exact" if problem.plant.dt else method)
        plain = self.ship(sample_time, "tustin")
        if (
            self.on_aim(plain)
            or not ahead
            or problem.options.dof == 1
            or problem.options.method in PRACTICE_METHODS
        ):
            return plain
        return min(plain, self.ship(sample_time, "tustin-ahead"), key=self._rank)

    def on_aim(self, shipped: Shipped) -> bool:
        quiet = shipped.cross_coupling <= AIMED_CROSS_COUPLING + 1.5 * self.margins.interaction
        designed, aim = self.margins.peak_sensitivity, self.problem.options.max_sensitivity
        robust = shipped.sensitivity <= max(AIMED_SENSITIVITY_GROWTH * designed, min(1.15 * designed, aim))
        return not shipped.fault and quiet and robust

    def search(self, below: float, *, aim: bool) -> Shipped:
        """The longest round sample time that is on aim, or that merely passes; else the best one."""
        tried: list[Shipped] = []
        start = min(min(self.margins.response_times) / (10 if aim else 1), below * (1 - 1e-9))
        if aim and (given := self.problem.options.time_constant) is not None:
            start = min(start, float(np.min(given)) / 2)  # Beside a long delay, the lag must still show.
        for sample_time in _round_numbers(start):
            samples = max(self.margins.response_times) / sample_time
            if tried and samples > (PATIENCE if all(s.fault for s in tried) else PATIENCE / 10):
                break
            try:
                # Looking ahead amplifies noise, so a somewhat shorter sample time comes first.
                shipped = self.at(sample_time, ahead=len(tried) > 1 or not aim)
            except InputError:  # Too many steps to simulate: shorter times are no better.
                if aim and not tried:
                    raise
                break
            if self.on_aim(shipped) if aim else not shipped.fault:
                return shipped
            tried.append(shipped)
            couplings = [s.cross_coupling for s in tried]
            if len(tried) > 3 and min(couplings[-3:]) > max(min(couplings[:-3]), AIMED_CROSS_COUPLING):
                break  # Round-off has taken over.
        return min(tried, key=self._rank, default=Shipped(below, "", "none passes"))

    def remedy(self, failed: Shipped) -> str:
        """A change to [target] that was tried, and passes."""
        target = self.problem.target
        if target.precision == "float32":
            wide = replace(self, problem=self.problem.updated(precision="float64"))
            if not wide.at(failed.sample_time).fault:
                return 'float32 is too coarse for this controller; it passes with precision = "float64".'
        if target.sample_time and not self.problem.plant.dt:
            shorter = self.search(failed.sample_time, aim=False)
            if not shorter.fault:
                return f"It passes with sample_time = {shorter.sample_time:g}, or try a longer time_constant."
        return ""

    def _rank(self, shipped: Shipped) -> tuple[bool, bool, float]:
        return not self.on_aim(shipped), bool(shipped.fault), shipped.cross_coupling


def _round_numbers(start: float) -> list[float]:
    top = math.floor(math.log10(start))
    numbers = (float(f"{digit}e{power}") for power in range(top, top - 6, -1) for digit in (5, 2, 1))
    return [number for number in numbers if number <= start][:SAMPLE_TIMES_TRIED]
