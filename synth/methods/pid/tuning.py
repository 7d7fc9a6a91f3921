"""PID loops around a plant and its decoupler, detuned together until the whole loop is robust."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import Array, spectral_radius
from unbraid.model.lti.sampling import sample
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import System, append
from unbraid.model.problem import Problem
from unbraid.synth.analysis.pairing import near_rest
from unbraid.synth.decouplers.time_constants import MAX_EFFORT, rounded_up
from unbraid.synth.feedback.optimization import MET
from unbraid.synth.feedback.robustness import TuningModel, tuning_model
from unbraid.synth.methods.pid.blocks import MAX_LEAD, Block, Pid, as_printed, fitted_process, sign_at_rest

# The whole loop may cross over at this multiple of the highest bandwidth that any one loop is allowed.
MAX_CROSSOVER = 1.5
# Skogestad's SIMC rule cuts the reset time to this multiple of lambda plus the dead time.
SIMC_RESET = 4
# Where lambda is given, the reset is cut only for a lag so long that it stands for an integrator.
INTEGRATOR_RESET = 100
# Ziegler and Nichols's PI settings are the ultimate gain and the ultimate period divided by these.
ZN_GAIN, ZN_RESET = 2.2, 1.2
# Luyben's limit on the closed-loop log modulus, in dB for each loop.
BLT_DECIBELS = 2
# Detuning goes in steps of these factors, over more than four decades of lambda and about three of BLT.
LAMBDA_STEP, LAMBDA_STEPS = 1.2, 60
BLT_STEP, BLT_STEPS = 1.15, 50
# If no tuning is robust enough, one that is twice as slow must lower the peak by 7%. It is a judgement.
SLOWNESS_EXPONENT = 0.1
_UNSTABLE = (
    "No tuning of these loops is stable. The pairing or the decoupler does not suit the plant; "
    'use method = "auto".'
)


def in_time_of(system: System, dt: float) -> System:
    """Blocks are given in continuous time, also for a discrete plant."""
    return sample(system, dt, method="tustin") if dt else system


@dataclass(frozen=True)
class Loops:
    """One loop for each output, through `decoupler`."""

    problem: Problem
    decoupler: System
    outputs: Sequence[str]
    targets: Sequence[str]
    sample_time: float = 0.0  # Of the code that will run a continuous plant, if it is known.

    @cached_property
    def apparent(self) -> System:
        """The plant behind its decoupler: square, and paired on the diagonal."""
        return self.problem.measured_plant * self.decoupler

    def controller(self, pids: Sequence[Pid]) -> System:
        return in_time_of(append(*(pid.as_system() for pid in pids)), self.apparent.dt)

    def by_lambda(self, given: Sequence[float] | None, max_peak: float) -> tuple[list[Pid], list[float]]:
        """Lambda tuning on a fitted process. Tuned loops also get Skogestad's shorter reset."""
        if given:
            return self._pids(self._models, given, INTEGRATOR_RESET), list(given)
        tried = []
        for factor in LAMBDA_STEP ** np.arange(LAMBDA_STEPS):
            times = [rounded_up(time) for time in self._least_times * factor]
            pids = self._pids(self._models, times, SIMC_RESET)
            peak = self.penalized_peak(pids)
            excess = max(peak / max_peak, 1.0)
            if peak <= max_peak and self._is_stable(pids) and (excess := self._excess_on_set(pids)) <= MET:
                return pids, times
            tried.append((peak > max_peak, excess * factor**SLOWNESS_EXPONENT, factor, pids, times))
        for *_, pids, times in sorted(tried):
            if self._is_stable(pids):
                return pids, times
        raise UnsupportedError(_UNSTABLE)

    def by_biggest_log_modulus(self) -> tuple[list[Pid], float] | None:
        """Luyben's BLT: Ziegler-Nichols settings, detuned by one factor. None without ultimate gains."""
        grid, count = self._grid, len(self.outputs)
        G = self.apparent.frequency_response(grid)
        settings = []
        for j, response in enumerate(np.diagonal(G, axis1=1, axis2=2).T):
            sign = sign_at_rest(response[0])
            lag = -np.unwrap(np.angle(sign * response))
            if not (past := np.flatnonzero(lag >= np.pi * (1 - 1e-6))).size or not past[0]:
                return None
            ultimate = float(
                np.interp(np.pi, lag[past[0] - 1 : past[0] + 1], grid[past[0] - 1 : past[0] + 1])
            )
            gain = sign / abs(self.apparent.frequency_response(ultimate)[j, j]) / ZN_GAIN
            settings.append(
                Pid(
                    output=self.outputs[j],
                    target=self.targets[j],
                    gain=float(gain),
                    reset=2 * math.pi / ultimate / ZN_RESET,
                )
            )

        def detuned(factor: float) -> list[Pid]:
            return [replace(pid, gain=pid.gain / factor, reset=pid.reset * factor) for pid in settings]

        def excess(factor: float) -> float:
            whole = np.linalg.det(
                np.eye(count) + G @ self.controller(detuned(factor)).frequency_response(grid)
            )
            return float(20 * np.log10(np.abs(1 - 1 / whole).max()) - BLT_DECIBELS * count)

        for factor in BLT_STEP ** np.arange(BLT_STEPS):
            if excess(factor) <= 0 and self._is_stable(detuned(factor)):
                if factor > 1 and excess(factor / BLT_STEP) > 0:
                    factor = brentq(excess, factor / BLT_STEP, factor, rtol=1e-4)
                # Luyben's rule looks at the model alone, so the set may need further detuning.
                prices = []
                for more in BLT_STEP ** np.arange(BLT_STEPS // 2):
                    pids = detuned(float(factor * more))
                    over = self._excess_on_set(pids) if more == 1 or self._is_stable(pids) else math.inf
                    if over <= MET:
                        return pids, float(factor * more)
                    prices.append((over * more**SLOWNESS_EXPONENT, float(factor * more)))
                return detuned(min(prices)[1]), min(prices)[1]
        raise UnsupportedError(_UNSTABLE)

    def penalized_peak(self, pids: Sequence[Pid]) -> float:
        """The peak sensitivity, times any gain that the loop still has where it should have rolled off.

        Together the loops can be far faster than each alone, if one of them drives a strong input hard.
        """
        gains = self._responses @ self.controller(pids).frequency_response(self._grid)
        beyond = gains[0][self._grid >= MAX_CROSSOVER / self._least_times.min()]
        peak = max(loop.peak(np.linalg.inv(np.eye(len(pids)) + L)) for L in gains)
        return peak * float(spectral_radius(beyond).max(initial=1.0))

    def _excess_on_set(self, pids: Sequence[Pid]) -> float:
        """How far model error or noise takes a stable loop past its limits, beyond what the model does."""
        model = self._tuning_model
        score = model.score(-(self.decoupler * self.controller(pids)).frequency_response(model.grid))
        return score.excess / score.nominal

    @cached_property
    def _tuning_model(self) -> TuningModel:
        return tuning_model(self.problem, 1 / (self._least_times + [model.delay for model in self._models]))

    @cached_property
    def _models(self) -> list[Block]:
        responses = np.diagonal(self._responses[0], axis1=1, axis2=2).T
        return [fitted_process(self._grid, response) for response in responses]

    @cached_property
    def _least_times(self) -> Array:
        """The shortest lambda that each loop's dead time, its input's effort and the sample time allow."""
        slowest, step = 1 / loop.speeds(self.apparent).min(), self.apparent.dt or self.sample_time
        return np.array(
            [max(m.delay / 2, min(m.lags[-1], slowest) / MAX_EFFORT / 2, step) for m in self._models]
        )

    @cached_property
    def _grid(self) -> Array:
        return np.append(near_rest(self.apparent), loop.frequencies(self.apparent))

    @cached_property
    def _plants(self) -> list[System]:
        """As it is, and as the code sees it: holding the inputs costs half a sample of delay."""
        hold = System.delay([self.sample_time / 2] * len(self.outputs))
        return [self.apparent, self.apparent * hold] if self.sample_time else [self.apparent]

    @cached_property
    def _responses(self) -> Array:
        return np.array([plant.frequency_response(self._grid) for plant in self._plants])

    def _is_stable(self, pids: Sequence[Pid]) -> bool:
        return all(is_stable(loop.closed(plant, -self.controller(pids))) for plant in self._plants)

    def _pids(self, models: Sequence[Block], times: Sequence[float], longest_reset: float) -> list[Pid]:
        pids = []
        for output, target, model, time in zip(self.outputs, self.targets, models, times, strict=True):
            reset, rate = min(model.lags[0], longest_reset * (time + model.delay)), sum(model.lags[1:])
            # From the series form to the standard one.
            gain = model.lags[0] / (model.gain * (time + model.delay)) * (1 + rate / reset)
            reset, rate = reset + rate, reset * rate / (reset + rate)
            smoothing = max(min(rate / MAX_LEAD, time / 2), self.apparent.dt / 2) if rate else 0.0
            gain, reset, rate, smoothing = (as_printed(value) for value in (gain, reset, rate, smoothing))
            pids.append(
                Pid(output=output, target=target, gain=gain, reset=reset, rate=rate, filter=smoothing)
            )
        return pids
