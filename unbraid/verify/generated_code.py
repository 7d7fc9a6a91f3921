"""The checks of the program that becomes code: its own arithmetic, its limits and its anti-windup."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.codegen.lowering.realization import Realization
from unbraid.model.problem import Problem
from unbraid.model.program import Program
from unbraid.sim.scenarios.saturation import SaturatedStep, SaturationTest
from unbraid.verify.sampled_loop import SampledLoop, SampledLoopCheck

# Round-off, as a share of a step, of which the user is warned: about the resolution of a 10-bit sensor.
WARNED_ROUNDING = 1e-3
# What saturation may add to the coupling or the overshoot without a warning: a usual limit on overshoot.
WARNED_DAMAGE = 0.1
# How many times the limits a test step asks for, the hardest first. An unstable plant may be lost under it.
SEVERITIES = (10.0, 3.0, 1.5)
# The user is told of a unit step that the limits slow by the first factor, and warned from the second. Both
# are judgements: the first is plain to see in a plot, and at the second the formula no longer describes it.
NOTED_SLOWING, WARNED_SLOWING = 1.2, 3.0
# An operating point on a limit is moved inwards by this share of the range, so that steps go both ways.
INWARD_SHARE = 0.25


@dataclass(frozen=True)
class CheckedCode:
    """What the checks found for one realisation. `fault` is the check that failed, or ""."""

    realization: Realization
    fault: str = ""
    cross_coupling: float = math.inf
    sensitivity: float = math.inf
    rounding_error: float = math.inf
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    program: Program | None = None


@dataclass(frozen=True)
class CodeCheck:
    """Checks realisations of a sampled controller that has passed `SampledLoopCheck`."""

    loop_check: SampledLoopCheck
    sampled: SampledLoop

    def check(self, made: Realization, program: Program, severity: float) -> CheckedCode:
        """`program` is that of `made`. The steps that saturate ask for `severity` times the limits."""
        peak = self.loop_check.sensitivity(program.linear(self.sampled.sample_time))
        if math.isinf(peak):
            return CheckedCode(made, "the loop is unstable")
        linear = self.steps.linear(program, self._exact)
        fault, error = self.loop_check.fault(linear.coupling, linear.final_error), linear.rounding_error
        notes, warnings = list[str](), list[str]()
        if made.anti_windup and self.problem.is_limited and not fault:
            found = self.saturated_steps(program, severity)
            if all(step.recovers for step in found):
                slowing, times = self._unit_steps(program)
                notes.append(_saturation_note(made, found))
                warnings += self._saturation_warnings(found, severity) + self._load_warnings(program)
                if slowing > WARNED_SLOWING:
                    warnings.append(f"{times} Expect the formula of smaller steps only, or widen the limits.")
                elif slowing > NOTED_SLOWING:
                    notes[-1] += f" {times}"
            else:
                fault = "the loop does not settle after saturation"
        if self.problem is not self.loop_check.problem:
            warnings.append(
                "The operating point lies on a limit, so saturation was tested from a point further inside. "
                "Check u0."
            )
        if program.precision == "fixed":
            notes.append(f"Fixed point changes y by up to {error:.1g} of a step, compared with float64.")
        if error > WARNED_ROUNDING:
            warnings.append(f"Rounding changes y by {error:.1g} of a step, compared with float64.")
        return CheckedCode(made, fault, linear.coupling, peak, error, tuple(notes), tuple(warnings), program)

    def check_stored(self, stored: Realization) -> CheckedCode:
        """The figures of a realisation that is chosen already, under the hardest steps that it survives."""
        made = replace(stored, problem=self.problem)
        program = made.program(self.problem.target.precision)
        for severity in SEVERITIES:
            checked = self.check(made, program, severity)
            if not checked.fault or not made.anti_windup:
                break
        return checked

    def saturated_steps(self, program: Program, severity: float) -> list[SaturatedStep]:
        """One for each reference."""
        return [self.steps.saturated(program, j, severity) for j in range(self.problem.plant.shape[0])]

    @cached_property
    def problem(self) -> Problem:
        """The one that is tested: with its operating point moved inwards, if that lies on a limit."""
        problem = self.loop_check.problem
        (low, high, _), u0 = problem.input_limits, problem.operating_point[2]
        margin = np.where(np.isfinite(high - low), INWARD_SHARE * (high - low), 1.0)
        moved = u0 + margin * (u0 == low) - margin * (u0 == high)
        return problem if (moved == u0).all() else replace(problem, u0=moved.tolist())

    @cached_property
    def plain(self) -> Realization:
        """The sampled controller as it is, without limits."""
        assert self.sampled.controller
        return Realization(self.problem, self.sampled.controller, min(self.loop_check.margins.response_times))

    @cached_property
    def steps(self) -> SaturationTest:
        assert self.sampled.steps
        return SaturationTest(self.problem, self.sampled.steps)

    @cached_property
    def _exact(self) -> Program:
        return self.plain.program("float64")

    def _unit_steps(self, program: Program) -> tuple[float, str]:
        """The largest factor by which the limits slow a unit step, and a sentence with the settling times."""
        unit, worst, slowed = self.problem.time_unit, 1.0, []
        for j, name in enumerate(self.problem.plant.outputs):
            if not (times := self.steps.settling_times(program, j)):
                continue
            limited, free = times
            slowing = limited / max(free, self.sampled.sample_time)
            if slowing > NOTED_SLOWING:
                worst = max(worst, slowing)
                slowed.append(f"{name!r} settles in {limited:.3g} {unit} instead of {free:.3g} {unit}")
        return worst, f"The limits make a unit step slower than its formula: {'; '.join(slowed)}."

    def _load_warnings(self, program: Program) -> list[str]:
        if np.isinf(self.problem.input_limits[2]).all():
            return []
        sizes = {name: self.steps.lost_load(program, i) for i, name in enumerate(self.problem.plant.inputs)}
        if not (lost := [f"{size:.3g} at {name!r}" for name, size in sizes.items() if size]):
            return []
        return [
            f"Under the rate limits, the loop oscillates or runs away after a load step of "
            f"{' or '.join(lost)}. If such loads can occur, the actuators have to be faster."
        ]

    def _saturation_warnings(self, found: list[SaturatedStep], severity: float) -> list[str]:
        warnings = []
        if max(step.damage for step in found) > WARNED_DAMAGE:
            warnings.append(
                "While an input is at its limit, the outputs interact or overshoot. "
                "Move the references gently."
            )
        if severity < SEVERITIES[0]:
            warnings.append(
                "The loop does not recover from a step much larger than those that were tested. "
                "Keep steps small or slow."
            )
        elif self.steps.runs_away:
            warnings.append(
                "The plant is unstable, so the loop does not recover from a load or a reference that needs "
                "more input than the limits allow."
            )
        return warnings


def _saturation_note(made: Realization, found: list[SaturatedStep]) -> str:
    worst, sizes = SaturatedStep(*np.max(found, axis=0)), ", ".join(f"{step.size:.3g}" for step in found)
    return (
        f"Anti-windup: {made.protection}. It was tested with reference steps of {sizes}, which would "
        f"need up to {worst.severity:.2g} times the input that the limits allow: the cross-coupling is "
        f"{worst.coupling:.2g} and the overshoot {worst.overshoot:.1%}."
    )
