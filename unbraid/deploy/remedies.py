"""What to tell the user when no design passes: only a change that was tried, and gave a sound design."""

import itertools
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from unbraid.deploy.failure import CandidateError, Stage
from unbraid.deploy.sample_time import SampleTimeSearch
from unbraid.model.errors import DesignError, InputError
from unbraid.model.problem import Problem
from unbraid.model.showing.progress import stage
from unbraid.model.uncertainty.description import ENTRY_ERRORS
from unbraid.results.design import Design
from unbraid.synth.analysis.pairing import LARGE_RELATIVE_GAIN, pairing
from unbraid.synth.decouplers.limits import has_dead_time
from unbraid.synth.decouplers.time_constants import rounded_up
from unbraid.synth.methods.table import DeadTime, method_named
from unbraid.verify.designed_loop import fragile_above
from unbraid.verify.generated_code import WARNED_ROUNDING
from unbraid.verify.robustness import most_exposed
from unbraid.verify.sampled_loop import NOTABLE_SENSITIVITY_GROWTH

# Each trial is a whole design, and the user waits for it.
MAX_TRIALS, MAX_SCHEDULE_TRIALS = 10, 2
MAX_SAMPLE_TIMES = 6
# A loop that is slower still is no longer the one that was asked for.
SLOWDOWNS = (3, 10)
# Limits this many times wider show whether the limits are the cause.
WIDENING = 10
# On the worst plants, a loop is still one to recommend up to this multiple of the limit on its peak.
MAX_EXCESS = 2.0
# A gentler feedback keeps these shares of what max_sensitivity allows over 1.
GENTLER = (0.5, 0.2)
# Doubling the order of a Padé model beyond this only adds round-off.
MAX_PADE_ORDER = 8

Change = dict[str, Any]  # Keys of [design] and [target]. None leaves one out.
HALVED: Change = {"spreads": 0.5}  # The one change to [uncertainty]. It asks for a better model.


@dataclass
class Adviser:
    """Tries changes to a problem. `design` makes a verified design, or raises, and gives no advice."""

    problem: Problem
    design: Callable[[Problem], Design]
    _tried: dict[str, Design | None] = field(default_factory=dict)

    def advice(self, failure: CandidateError | None) -> str:
        """The first remedy that works, or else what was tried in vain. With no failure, nothing applied."""
        changes = itertools.chain(self._of_target(failure) if failure else (), self._of_design(failure))
        found = self._first_sound(changes, failure) or self._in_vain()
        return " ".join(filter(None, [self._conditioning(), found]))

    def target_passes(self, failure: CandidateError) -> bool:
        """Whether a change to [target] alone makes a design pass."""
        self._first_sound(self._of_target(failure), failure)
        return any(self._tried.values())

    @stage("Seeking a remedy")
    def _first_sound(self, changes: Iterator[Change], failure: CandidateError | None) -> str:
        most = MAX_SCHEDULE_TRIALS if self.problem.schedule else MAX_TRIALS
        for change in changes:
            if (words := _words(change)) not in self._tried and len(self._tried) >= most:
                break
            if (made := self._trial(change)) and not _weakness(made):
                if "precision" in change and failure and _is_round_off(failure, made):
                    given = self.problem.target.precision.replace("fixed", "Fixed point")
                    return f"{given} is too coarse for this controller; it passes {words}."
                if not change.get("sample_time"):
                    return f"It passes {words}."
                if sum(map(bool, self._tried.values())) > 1:  # A longer one passed, but was not sound.
                    return f"It passes {words}, the longest round one that does with sound margins."
                return f"It passes {words}, the longest round one that does."
        return ""

    def _trial(self, change: Change) -> Design | None:
        if (words := _words(change)) not in self._tried:
            try:
                self._tried[words] = self.design(self._changed(change))
            except (DesignError, InputError):
                self._tried[words] = None
        return self._tried[words]

    def _changed(self, change: Change) -> Problem:
        if change != HALVED:
            return self.problem.updated(**change)
        given, share = self.problem.uncertainty, change["spreads"]
        spreads = {
            key: (share * np.array(spread)).tolist()
            for key in (*ENTRY_ERRORS, "actuator_gain")
            if (spread := getattr(given, key)) is not None
        }
        parameters = {name: share * spread for name, spread in given.parameters.items()}
        return replace(self.problem, uncertainty=replace(given, parameters=parameters, **spreads))

    def _in_vain(self) -> str:
        for words, made in self._tried.items():
            if made:
                return (
                    f"No remedy was found: {words} the checks pass, but the design is not sound, since "
                    f"{_weakness(made)}."
                )
        return f"No remedy was found: it also fails {'; '.join(self._tried)}." if self._tried else ""

    def _conditioning(self) -> str:
        largest = float(np.abs(pairing(self.problem.plant).rga).max())
        if not LARGE_RELATIVE_GAIN**2 < largest < math.inf:  # Under this, a model good to 1% still serves.
            return ""
        return f"The plant is nearly singular at rest: its relative gains reach {largest:.2g}."

    def _of_target(self, failure: CandidateError) -> Iterator[Change]:
        target, search = self.problem.target, failure.search
        if not search:
            return
        digits: Change = {}
        if failure.stage is Stage.CODE:
            wider = {"fixed": ("float32", "float64"), "float32": ("float64",), "float64": ()}
            yield from ({"precision": precision} for precision in wider[target.precision])
        elif failure.stage is Stage.SAMPLING and search.passes_in_float64(failure.sample_time):
            # Round-off is the cause, and no shorter sample time mends that without the digits.
            digits, search = {"precision": "float64"}, search.in_float64()
            yield digits
        if target.sample_time and not self.problem.plant.dt:
            if failure.stage is Stage.SAMPLING:
                yield from self._shorter_times(search, failure.sample_time, digits)
            yield {"sample_time": None}
        if target.discretization != "auto" and not self.problem.plant.dt:
            yield {"discretization": "auto"}
        if target.prewarp:
            yield {"prewarp": None}

    def _shorter_times(self, search: SampleTimeSearch, failed: float, digits: Change) -> Iterator[Change]:
        """The tuning follows the sample time, so each of these is a whole design."""
        if digits and _is_past_sampling(self._trial(digits)):
            return
        if search.checks.margins.peak_sensitivity > fragile_above(self.problem):
            # The tuning may be to blame, not the sampling. One design with a free sample time tells.
            free = self._trial({"sample_time": None})
            if not free or _fragility(free):
                return
        for time in itertools.islice(search.shorter_times(failed), MAX_SAMPLE_TIMES):
            yield (change := digits | {"sample_time": time})
            if _is_past_sampling(self._trial(change)):
                return

    def _of_design(self, failure: CandidateError | None) -> Iterator[Change]:
        problem, options = self.problem, self.problem.options
        method = method_named(options.method)
        if options.time_constant is not None:
            yield {"time_constant": None}
        if problem.least_decay_rate:
            yield {"radius" if options.radius else "decay_rate": None}
        if has_dead_time(problem.measured_plant) and method.dead_time is not DeadTime.EXACT:
            if options.pade and method.dead_time is DeadTime.EXACT_OR_PADE:
                yield {"pade": None}
            if options.pade and options.pade < MAX_PADE_ORDER:
                yield {"pade": min(2 * options.pade, MAX_PADE_ORDER)}
            elif not failure and not options.pade:
                yield {"pade": MAX_PADE_ORDER // 2}
        on_set = failure is not None and failure.stage is Stage.UNCERTAINTY
        if on_set:
            for share in GENTLER:
                yield {"max_sensitivity": round(1 + share * (options.max_sensitivity - 1), 3)}
        # The feedback of the default design does not depend on the time constants that are asked for.
        is_apart = options.method == "auto" and options.dof == 2
        if failure and failure.time_constants and not (on_set and is_apart):
            for factor in SLOWDOWNS:
                yield {"time_constant": [rounded_up(factor * time) for time in failure.time_constants]}
        if failure and failure.stage is Stage.CODE:
            yield from self._wider_limits()
        if options.dof == 1 and method.two_dof:
            yield {"dof": 2}
        if options.method != "auto":
            yield {"method": "auto"}
        if on_set and not problem.uncertainty.models:
            yield HALVED

    def _wider_limits(self) -> Iterator[Change]:
        (low, high, rate), u0 = self.problem.input_limits, self.problem.operating_point[2]
        if np.isfinite(rate).any():
            yield {"rate_max": [float(f"{value:.6g}") for value in WIDENING * rate]}
        sides = {"u_min": low, "u_max": high}
        if wider := {
            key: [float(f"{value:.6g}") for value in u0 + WIDENING * (side - u0)]
            for key, side in sides.items()
            if np.isfinite(side).any()
        }:
            yield wider


def _is_round_off(failure: CandidateError, remedied: Design) -> bool:
    """Whether the same tuning passes at the same sample time, so that only the arithmetic differs."""
    if failure.stage is Stage.SAMPLING:  # More digits are then tried only if that is so.
        return True
    return (failure.time_constants, failure.sample_time) == (remedied.time_constants, remedied.sample_time)


def _fragility(design: Design) -> str:
    """Why the loop is too near instability to recommend, on the model or on the set; or nothing."""
    found, most = design.margins, fragile_above(design.problem)
    if found.peak_sensitivity > most:
        return f"its peak sensitivity is {found.peak_sensitivity:.3g}"
    assert design.robustness
    source, excess = most_exposed(design.problem, design.robustness)
    if not source.worst.stable:
        return f"{source.words} can make it unstable"
    if excess > MAX_EXCESS:
        peak = max(source.worst.peak_sensitivity, source.worst.sampled_sensitivity)
        return f"{source.words} raise its peak sensitivity to {peak:.3g}"
    return ""


def _is_past_sampling(design: Design | None) -> bool:
    """Whether it is fragile for a reason that no shorter sample time would remove."""
    if not design or not _fragility(design):
        return False
    assert design.robustness
    worst = design.robustness.worst_plant
    return worst.sampled_sensitivity <= NOTABLE_SENSITIVITY_GROWTH * worst.peak_sensitivity


def _weakness(design: Design) -> str:
    """Why a verified design is still none to recommend, or nothing."""
    if reason := _fragility(design):
        return reason
    if design.sampled_sensitivity > fragile_above(design.problem):
        return f"sampling raises its peak sensitivity to {design.sampled_sensitivity:.3g}"
    if design.rounding_error > WARNED_ROUNDING:
        return f"rounding changes y by {design.rounding_error:.1g} of a step"
    return ""


def _words(change: Change) -> str:
    """As it is written in a plant file."""

    def text(value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(text, value))}]"
        return json.dumps(value) if isinstance(value, str) else f"{value:g}"

    if change == HALVED:
        return "with half the spreads of [uncertainty], which takes a better model"
    if list(change.values()) == [None]:
        return f"without {next(iter(change))}"
    return "with " + " and ".join(f"{key} = {text(value)}" for key, value in change.items())
