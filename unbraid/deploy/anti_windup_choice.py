"""Choose the anti-windup and the reference governor, by steps that hit the limits hard."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import tee

import numpy as np

from unbraid.codegen.lowering.anti_windup import GOVERNED_SCHEMES, stuck_inputs, workable
from unbraid.codegen.lowering.governor import Governor, greatest_slopes
from unbraid.codegen.lowering.realization import Realization
from unbraid.model.lti.matrices import Array
from unbraid.model.showing.progress import stage
from unbraid.sim.scenarios.saturation import SaturatedStep
from unbraid.verify.generated_code import SEVERITIES, CodeCheck

# Good enough, if the limits add no more than this to the coupling and to the overshoot: it stays inside the
# usual settling band of 2%.
NEGLIGIBLE_DAMAGE = 0.018
# The governor's lags, in response times of their channels. Each is about 1.6 times the one before.
LAGS = (0.2, 0.35, 0.6, 1.0, 1.6, 2.5, 4.0, 7.0, 12.0)
# Tuning a governor takes many simulations, so only the first schemes get one.
MAX_GOVERNED = 3
# A later scheme or a longer lag costs more, so it has to be this much better. Found by trial.
PREMIUM = 1.15
# A direct gain under this share of its input's swing is round-off.
NO_GAIN = 1e-9
# An input's extreme is its first move if they agree to this share. Found by trial.
SAME_MOVE = 0.1


@dataclass(frozen=True)
class AntiWindupChoice:
    checks: CodeCheck
    schemes: Sequence[str] = GOVERNED_SCHEMES  # Those that may be chosen.
    lags: tuple[float, ...] = LAGS

    @stage("Choosing the anti-windup")
    def best(self) -> tuple[Realization, float] | None:
        """The first that is good enough, else the best; and the highest severity that it survives.

        None if the loop recovers from saturation under no scheme.
        """
        plain = self.checks.plain
        schemes = workable(plain.problem, plain.controller, plain.time, self.schemes)
        if plain.problem.target.tracking:
            schemes = self._safest_when_stuck(schemes)
        if not plain.problem.is_limited:
            return next(((replace(plain, anti_windup=name), 0.0) for name in schemes), None)
        for severity, again in zip(SEVERITIES, tee(schemes, len(SEVERITIES)), strict=True):
            passed: list[tuple[float, Realization]] = []
            for k, scheme in enumerate(again):
                lags = self.lags if k < MAX_GOVERNED else ()
                made, found = self._governed(replace(plain, anti_windup=scheme), severity, lags)
                if all(step.damage <= NEGLIGIBLE_DAMAGE for step in found):
                    return made, severity
                if all(step.recovers for step in found):
                    passed.append((sum(map(_cost, found)) * PREMIUM**k, made))
            if passed:
                return min(passed, key=lambda pair: pair[0])[1], severity
        return None

    def _safest_when_stuck(self, schemes: Iterator[str]) -> Iterator[str]:
        """Those under which the fewest actuators make the loop unstable by sticking.

        None can do better than one that loses no actuator, so the later ones are examined only on demand.
        """
        plain, lost = self.checks.plain, {}
        for name in schemes:
            lost[name] = len(stuck_inputs(plain.problem, plain.controller, name, plain.time))
            if not lost[name]:
                yield name
        if fewest := min(lost.values(), default=0):
            yield from (name for name, count in lost.items() if count == fewest)

    def _governed(
        self, made: Realization, severity: float, lags: tuple[float, ...]
    ) -> tuple[Realization, list[SaturatedStep]]:
        """Each reference gets the shortest of the governor's lags that is good enough, or none.

        The slopes need no search. They keep a step of any size within the rate limits, which a trial of one
        size could not show.
        """
        response_times, limits = self.checks.loop_check.margins.response_times, made.problem.input_limits
        steady, highest, lowest = (tuple(map(tuple, rows.tolist())) for rows in self._extremes(made))
        chosen = [0.0] * len(response_times)
        slopes = greatest_slopes(np.subtract(highest, lowest), limits[2])
        governor = Governor(steady, highest, lowest, tuple(chosen), slopes)
        if np.isfinite(slopes).any():
            made = replace(made, governor=governor)
        found = self.checks.saturated_steps(made.program("float64"), severity)
        for lag in lags if np.isfinite(limits[:2]).any() else ():
            if not (unfinished := [j for j, step in enumerate(found) if step.damage > NEGLIGIBLE_DAMAGE]):
                break
            times = tuple(float(f"{lag * time:.3g}") for time in response_times)
            program = replace(made, governor=replace(governor, times=times)).program("float64")
            for j in unfinished:
                step = self.checks.steps.saturated(program, j, severity)
                if step.damage <= NEGLIGIBLE_DAMAGE or PREMIUM * _cost(step) < _cost(found[j]):
                    found[j], chosen[j] = step, times[j]
        if any(chosen):
            made = replace(made, governor=replace(governor, times=tuple(chosen)))
        return made, found

    def _extremes(self, made: Realization) -> tuple[Array, Array, Array]:
        """Conditioning already governs the first move of an input that one reference drives alone."""
        steady, highest, lowest = self.checks.steps.inputs
        direct = made.controller.D[: steady.shape[1], : len(steady)].T
        driven = np.abs(direct) > NO_GAIN * (highest - lowest)
        alone = driven & (driven.sum(axis=0) == 1) & (driven.sum(axis=1, keepdims=True) == 1)
        covered = alone & (made.anti_windup == GOVERNED_SCHEMES[0]) & np.isinf(made.problem.input_limits[2])
        covered &= ((highest != lowest) & ~covered).any(axis=1, keepdims=True)
        highest, lowest = (
            np.where(covered & np.isclose(rows, direct, rtol=SAME_MOVE, atol=0), 0, rows)
            for rows in (highest, lowest)
        )
        return steady, highest, lowest


def _cost(step: SaturatedStep) -> float:
    """The damage, weighed against how much the step was slowed."""
    return float((step.damage + NEGLIGIBLE_DAMAGE) * step.slowing**0.5)
