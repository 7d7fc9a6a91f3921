"""Choose the sample time and the discretisation, by checking the sampled loop that each gives."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unbraid.codegen.lowering.discretize import discretize
from unbraid.model.errors import DesignError, InputError
from unbraid.model.problem import Problem
from unbraid.model.showing.progress import stage
from unbraid.synth.methods.sampled import obstacle, redesigns
from unbraid.synth.methods.table import method_named
from unbraid.verify.input_noise import NOISE_TOLERANCE, InputNoise
from unbraid.verify.sampled_loop import (
    MAX_FINAL_ERROR,
    NOTABLE_SENSITIVITY_GROWTH,
    SampledLoop,
    SampledLoopCheck,
    coupling_limit,
)

# A sample time that we choose keeps well inside the limits of the checks, to leave room for round-off.
PREFERRED_CROSS_COUPLING = 0.008
PREFERRED_SENSITIVITY_GROWTH = 1.03
# The search starts from the textbook rule of ten samples in the fastest response.
SAMPLES_PER_RESPONSE = 10
# With more samples than this in the fastest response, Tustin's rule is not why a loop fails.
FINE_SAMPLING = 100
SAMPLE_TIMES_TRIED = 12  # Four decades of 5, 2 and 1.
# Each trial is a simulation, so the search ends once the slowest response takes this many samples. It ends
# sooner if some sample time has passed the checks.
MAX_SAMPLES, MAX_SAMPLES_ONCE_PASSED = 200_000, 20_000
# If a decade of shorter sample times has not lowered the coupling, round-off has taken over.
TRIALS_PER_DECADE = 3
# A remedy stays close to the sample time that was asked for, so its steps are finer.
FINE_DIGITS = (8, 6, 5, 4, 3, 2.5, 2, 1.5, 1)


@dataclass(frozen=True)
class SampleTimeSearch:
    """Samples the controller of `checks` in the ways that its problem leaves open."""

    checks: SampledLoopCheck

    @stage("Choosing the sample time")
    def best(self) -> SampledLoop:
        """The longest round sample time that is good enough; else the best one."""
        tried: list[SampledLoop] = []
        for sample_time in _round_numbers(self._longest(), (5, 2, 1))[:SAMPLE_TIMES_TRIED]:
            most = MAX_SAMPLES if all(earlier.fault for earlier in tried) else MAX_SAMPLES_ONCE_PASSED
            if tried and max(self._response_times) / sample_time > most:
                break
            try:
                # Looking ahead amplifies noise, so a somewhat shorter sample time comes first.
                sampled = self.at(sample_time, ahead=len(tried) > 1)
            except InputError:  # Too many steps to simulate: shorter times are no better.
                if not tried:
                    raise
                break
            if self.is_good_enough(sampled):
                return sampled
            tried.append(sampled)
            couplings = [earlier.cross_coupling for earlier in tried]
            before, latest = couplings[:-TRIALS_PER_DECADE], couplings[-TRIALS_PER_DECADE:]
            if before and min(latest) > max(min(before), PREFERRED_CROSS_COUPLING):
                break
            if self._keeps_offset(tried[-2:]):
                break
        return min(tried, key=self.rank)

    def at_given(self, sample_time: float) -> SampledLoop:
        """Where the sample time is too long for Tustin's rule, "auto" also designs on the sampled plant."""
        sampled, problem = self.at(sample_time), self._problem
        free = problem.target.discretization == "auto" and not problem.target.prewarp and not problem.plant.dt
        coarse = sample_time > min(self._response_times) / FINE_SAMPLING
        if sampled.fault and free and coarse and not obstacle(problem, sample_time):
            with contextlib.suppress(InputError):
                exact = self._by(sample_time, "exact")
                if not exact.fault and not self.checks.fault(exact.between_samples, 0):
                    return exact
        return sampled

    def is_good_enough(self, sampled: SampledLoop) -> bool:
        """Whether it passes, and adds so little coupling and sensitivity that no shorter time is needed."""
        designed, asked = self.checks.margins.peak_sensitivity, self._problem.options.max_sensitivity
        most = max(PREFERRED_SENSITIVITY_GROWTH * designed, min(NOTABLE_SENSITIVITY_GROWTH * designed, asked))
        quiet = sampled.cross_coupling <= coupling_limit(self.checks.margins, PREFERRED_CROSS_COUPLING)
        return not sampled.fault and quiet and sampled.sensitivity <= most

    def shorter_times(self, failed: float) -> Iterator[float]:
        """Round sample times under a failed one at which this design passes, the longest first."""
        start = min(2 * min(self._response_times), failed * (1 - 1e-9))  # Just under the one that failed.
        couplings: list[float] = []
        for sample_time in _round_numbers(start, FINE_DIGITS):
            if max(self._response_times) / sample_time > MAX_SAMPLES:
                return
            if not (sampled := self.at_given(sample_time)).fault:
                yield sample_time
                continue
            couplings.append(sampled.cross_coupling)
            # Sampling's share falls with the sample time. What a decade does not even halve is round-off.
            if len(couplings) > len(FINE_DIGITS):
                before = couplings[-1 - len(FINE_DIGITS)]
                if couplings[-1] > max(before / 2, PREFERRED_CROSS_COUPLING):
                    return

    def in_float64(self) -> "SampleTimeSearch":
        return SampleTimeSearch(replace(self.checks, problem=self._problem.updated(precision="float64")))

    def passes_in_float64(self, sample_time: float) -> bool:
        """Whether a design for float32 would pass at this sample time with more digits."""
        return self._problem.target.precision == "float32" and not self.in_float64().at(sample_time).fault

    @property
    def _problem(self) -> Problem:
        return self.checks.problem

    @property
    def _response_times(self) -> tuple[float, ...]:
        return self.checks.margins.response_times

    def _keeps_offset(self, tried: list[SampledLoop]) -> bool:
        """Whether steps end with an error that sampling does not cause, so that no shorter time will help."""
        offsets = [sampled.steps.final_error for sampled in tried if sampled.steps]
        is_fine = tried[-1].sensitivity <= NOTABLE_SENSITIVITY_GROWTH * self.checks.margins.peak_sensitivity
        return (
            len(offsets) == 2 and is_fine and offsets[1] > max(offsets[0] / math.sqrt(2), 2 * MAX_FINAL_ERROR)
        )

    def _longest(self) -> float:
        longest = min(self._response_times) / SAMPLES_PER_RESPONSE
        if (given := self._problem.options.time_constant) is not None:
            longest = min(longest, float(np.min(given)) / 2)  # Beside a long delay, the lag must still show.
        if warp := self._problem.target.prewarp:
            longest = min(longest, 1 / warp)
        return longest

    def at(self, sample_time: float, *, ahead: bool = True) -> SampledLoop:
        """By the plant file's discretisation. "auto" is plain Tustin, unless looking ahead does better.

        Looking ahead doubles the fastest noise, so it is not chosen if that passes the inputs' limit.
        """
        problem, discretization = self._problem, self._problem.target.discretization
        if problem.plant.dt:
            return self._by(sample_time, "exact")
        if discretization == "exact" and obstacle(problem, sample_time):
            discretization = "auto"
        if discretization != "auto":
            return self._by(sample_time, discretization)
        plain = self._by(sample_time, "tustin")
        on_error = problem.options.dof == 1 or method_named(problem.options.method).pid_loops
        if self.is_good_enough(plain) or not ahead or on_error:
            return plain
        looking_ahead = self._by(sample_time, "tustin-ahead")
        if self._noise_excess(looking_ahead) > max(NOISE_TOLERANCE, self._noise_excess(plain)):
            return plain
        return min(plain, looking_ahead, key=self.rank)

    def _noise_excess(self, sampled: SampledLoop) -> float:
        if not sampled.controller:  # Its loop has failed before it was simulated.
            return 0.0
        return InputNoise(self._problem, sampled.controller, self._response_times).excess

    def _by(self, sample_time: float, discretization: str) -> SampledLoop:
        if discretization == "exact" and not self._problem.plant.dt:
            return self._redesigned(sample_time)
        controller = discretize(self._problem, self.checks.controller, sample_time, discretization)
        return self.checks.check(controller, discretization)

    def _redesigned(self, sample_time: float) -> SampledLoop:
        """The first design on the sampled plant that passes; else the first failure."""
        failures, fault = [], "no method covers the sampled plant"
        try:
            for candidate in redesigns(self._problem, sample_time):
                at_samples = replace(self.checks.check(candidate.controller, "exact"), redesign=candidate)
                sampled = self.checks.between_samples(at_samples)
                if not sampled.fault:
                    return sampled
                failures.append(sampled)
        except DesignError as error:
            fault = f"the sampled plant has no design ({str(error).rstrip('.')})"
        return failures[0] if failures else SampledLoop(sample_time, "exact", fault)

    def rank(self, sampled: SampledLoop) -> tuple[bool, bool, float]:
        return not self.is_good_enough(sampled), bool(sampled.fault), sampled.cross_coupling


def _round_numbers(start: float, digits: tuple[float, ...]) -> list[float]:
    """From `start` down through six decades."""
    top = math.floor(math.log10(start))
    numbers = (float(f"{digit}e{power}") for power in range(top, top - 6, -1) for digit in digits)
    return [number for number in numbers if number <= start]
