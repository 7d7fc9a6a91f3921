"""The last choices before code: anti-windup, and the cheapest arithmetic that passes every check."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.codegen.anti_windup import GOVERNED, workable
from unbraid.codegen.realization import FORMS, Realization, effort
from unbraid.model.errors import VerificationError
from unbraid.model.problem import Problem
from unbraid.model.program import Program
from unbraid.shipping import Shipped, Shipping
from unbraid.sim.saturation import Trial, Trials

# Anti-windup is good enough if the limits add no more than this to the coupling and to the overshoot.
AIMED_DAMAGE = 0.035
WARNED_DAMAGE = 0.1
MAX_GOVERNED = 2
# How many times the limits a trial asks for. An unstable plant may be lost under the first.
SEVERITIES = (10.0, 3.0, 1.5)
WARNED_ROUNDING = 1e-3


@dataclass(frozen=True)
class Finished:
    form: str
    anti_windup: str
    fault: str = ""
    cross_coupling: float = math.inf
    sensitivity: float = math.inf
    rounding_error: float = math.inf
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Finishing:
    shipping: Shipping
    shipped: Shipped

    def best(self) -> Finished:
        scheme, severity = self._anti_windup() if np.isfinite(self._problem._limits).any() else ("", 0.0)
        programs = {form: self._program(form, scheme) for form in FORMS}
        tried = []
        for form in sorted(FORMS, key=lambda form: effort(programs[form])):
            tried.append(self._finished(programs[form], form, scheme, severity))
            if not tried[-1].fault and tried[-1].rounding_error <= WARNED_ROUNDING / 5:
                break
        best = min(tried, key=lambda finished: (bool(finished.fault), finished.rounding_error))
        if best.fault:
            remedy = {
                "fixed": 'Narrow y_max and the limits, raise sample_time, or set precision = "float32".',
                "float32": 'Set precision = "float64".',
            }
            precision = self._problem.target.precision
            raise VerificationError(
                f"In {precision} arithmetic, {best.fault}. {remedy.get(precision, 'Raise sample_time.')}"
            )
        return best

    def check(self, form: str, scheme: str) -> str:
        """What is wrong with a choice that was made before."""
        return self._finished(self._program(form, scheme), form, scheme, SEVERITIES[-1]).fault

    @cached_property
    def _problem(self) -> Problem:
        """With room to move both ways, if the operating point lies on a limit."""
        problem = self.shipping.problem
        (low, high, _), u0 = problem._limits, problem._rest[2]
        margin = np.where(np.isfinite(high - low), 0.25 * (high - low), 1.0)
        moved = u0 + margin * (u0 == low) - margin * (u0 == high)
        return problem if (moved == u0).all() else replace(problem, u0=moved.tolist())

    @cached_property
    def _trials(self) -> Trials:
        assert self.shipped.steps
        return Trials(self._problem, self.shipped.steps)

    def _program(self, form: str, scheme: str, precision: str = "") -> Program:
        assert self.shipped.controller
        time = min(self.shipping.margins.response_times)
        made = Realization(self._problem, self.shipped.controller, time, form, scheme)
        return made.program(precision or self._problem.target.precision)

    def _anti_windup(self) -> tuple[str, float]:
        """The first scheme that is good enough, else the best; and the hardest trial that it survives."""
        assert self.shipped.controller
        time, known = min(self.shipping.margins.response_times), list[str]()
        fresh = workable(self._problem, self.shipped.controller, time)
        for severity in SEVERITIES:
            passed: dict[str, Trial] = {}
            governed = 0
            for scheme in _remembered(known, fresh):
                for name in (scheme, GOVERNED + scheme)[: 1 + (governed < MAX_GOVERNED)]:
                    trial = self._trials.saturated(self._program("plain", name, "float64"), severity)
                    if trial.recovers and trial.damage <= AIMED_DAMAGE:
                        return name, severity
                    passed |= {name: trial} if trial.recovers else {}
                governed += scheme in passed
            if passed:
                # A later scheme costs more, and has to be clearly better.
                scores = {name: trial.score * 1.03**k for k, (name, trial) in enumerate(passed.items())}
                return min(scores, key=scores.__getitem__), severity
        raise VerificationError(
            "No anti-windup was found under which the loop recovers from saturation. Try a longer "
            "time_constant, "
            "or wider limits."
        )

    def _finished(self, program: Program, form: str, scheme: str, severity: float) -> Finished:
        peak = self.shipping.sensitivity(program.linear(self.shipped.sample_time))
        if math.isinf(peak):
            return Finished(form, scheme, "the loop is unstable")
        linear = self._trials.linear(program, self._exact)
        fault = self.shipping.fault(linear.coupling, linear.final_error)
        notes, warnings, precision = list[str](), list[str](), program.precision
        if scheme and not fault:
            trial = self._trials.saturated(program, severity)
            fault = "" if trial.recovers else "the loop does not settle after saturation"
            notes.append(
                f"Anti-windup is by {scheme}. Steps of {trial.sizes}, which ask for up to "
                f"{trial.severity:.2g} times the limits, "
                f"have cross-coupling {trial.coupling:.2g} and overshoot {trial.overshoot:.1%}."
            )
            warnings += self._limit_warnings(trial, severity)
        if precision == "fixed":
            notes.append(
                f"Fixed point changes y by up to {linear.rounding_error:.1g} of a step, against float64."
            )
        if linear.rounding_error > WARNED_ROUNDING:
            warnings.append(
                f'Rounding changes y by {linear.rounding_error:.1g} of a step. precision = "float64" '
                "avoids that."
            )
        return Finished(
            form, scheme, fault, linear.coupling, peak, linear.rounding_error, tuple(notes), tuple(warnings)
        )

    @cached_property
    def _exact(self) -> Program:
        return self._program("plain", "", "float64")

    def _limit_warnings(self, trial: Trial, severity: float) -> Iterator[str]:
        if trial.damage > WARNED_DAMAGE:
            yield (
                "While an input is at its limit the outputs are not decoupled, or overshoot. Move the "
                "references gently."
            )
        if severity < SEVERITIES[0]:
            yield (
                "A step much larger than those that were tried loses the loop. Keep the references small "
                "or slow."
            )
        elif self._trials.runs_away:
            yield (
                "The plant is unstable, so a load or a reference that the limits cannot hold loses the loop."
            )
        if self._problem is not self.shipping.problem:
            yield "The operating point lies on a limit, so the limits were tried further inside. Check u0."


def _remembered(known: list[str], fresh: Iterator[str]) -> Iterator[str]:
    yield from list(known)
    for item in fresh:
        known.append(item)
        yield item
