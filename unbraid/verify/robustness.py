"""The verdict on the plants of the uncertainty: its figures, its fault and its warnings."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context
from typing import Any, NamedTuple

from unbraid.model.lti.memory import remembered
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.showing.progress import stage
from unbraid.model.uncertainty.description import ENTRY_ERRORS
from unbraid.model.uncertainty.plant_set import PlantSet
from unbraid.model.uncertainty.worst_case import allowance
from unbraid.results.design import Design
from unbraid.results.robustness import Exhibits, Robustness, WorstPlant
from unbraid.sim.loops import Loop
from unbraid.verify.input_noise import NOISE_TOLERANCE, InputNoise
from unbraid.verify.sampled_loop import NOTABLE_SENSITIVITY_GROWTH
from unbraid.verify.steps_on_set import couplings, typical_plants
from unbraid.verify.worst_plants import Confirmed, WorstPlants

# The tuning searches the set on a coarser grid, so a peak may pass its limit by this factor unremarked.
PEAK_TOLERANCE = 1.1
# A search is not more exact than this, and the round-off of another machine does not show in design.json.
DIGITS = 4


class Source(NamedTuple):
    """One kind of error, with the worst plant that it allows."""

    words: str
    stated: bool
    worst: WorstPlant


@dataclass(frozen=True)
class _Subject:
    """All that the verdict depends on."""

    problem: Problem
    controller: System
    response_times: tuple[float, ...]
    closed: Loop
    sampled: System

    @property
    def made_from(self) -> tuple[Any, ...]:
        return (
            self.problem,
            self.controller,
            self.response_times,
            self.closed.sampled_controller,
            self.sampled,
        )


@stage("Searching the worst plant")
def robustness(design: Design, closed: Loop, sampled: System) -> Robustness:
    """`sampled` is the system that the code computes, and `closed` its loop without limits."""
    subject = _Subject(design.problem, design.controller, design.margins.response_times, closed, sampled)
    return copy.deepcopy(_searched(subject))  # A user may change the factors, to make a scenario of them.


@remembered
def _searched(subject: _Subject) -> Robustness:
    problem, sampled, times = subject.problem, subject.sampled, subject.response_times
    plants = PlantSet(problem)
    search = WorstPlants(plants, subject.controller, sampled, times)
    typical = search.screened(typical_plants(plants))
    # A corner need not be the worst plant, least of all for a named parameter.
    inside = [max(typical, key=lambda found: found.peak).member]
    actuators = search.worst(model=False, actuators=True, also=[] if plants.has_model_error else inside)
    model, worst = None, actuators
    if plants.has_model_error:
        model = search.worst(model=True, actuators=False, also=inside)
        both = search.worst(model=True, actuators=True, also=[model.member, actuators.member])
        worst = max(both, model, actuators, key=lambda one: one.severity)
    coupling = couplings(search, subject.closed, typical, worst.member)
    unbounded = bool(coupling.plants) and math.isinf(worst.severity[0])
    draws = tuple(found.member for found in typical if math.isfinite(found.peak))
    noise = InputNoise(problem, sampled, times)
    proved = search.proved
    return Robustness(
        uncertainty=described(plants),
        notes=plants.notes,
        worst_plant=_public(plants, worst),
        worst_model_error=_public(plants, model) if model else None,
        worst_actuator_error=_public(plants, actuators),
        typical_cross_coupling=_rounded(coupling.typical),
        worst_cross_coupling=math.inf if unbounded else _rounded(coupling.worst),
        noise_is_stated=bool(problem.uncertainty.noise),
        input_noise=dict(zip(problem.plant.inputs, map(_rounded, noise.deviations), strict=True)),
        noise_gain=None if noise.gain is None else _rounded(noise.gain),
        proved_share=None if proved.share is None else _rounded_down(proved.share),
        not_proved=proved.reason,
        _exhibits=Exhibits(draws, worst.member if math.isfinite(worst.sampled) else None, coupling.plants),
    )


def set_fault(problem: Problem, found: Robustness | None) -> str:
    """The check that fails on a plant whose errors are all stated, or nothing."""
    for source in _sources(problem, found) if found else ():
        if source.stated and not source.worst.stable:
            return f"{_unstable_loop(source.worst)} on a plant of the stated uncertainty ({source.worst})"
    return ""


def set_warnings(problem: Problem, found: Robustness) -> Iterator[str]:
    if not set_fault(problem, found):
        yield from _fragility_warning(problem, found)
    noise = zip(found.input_noise.items(), problem.input_noise_limits, strict=True)
    over = [
        f"{deviation:.3g} in {name!r} (limit {limit:.3g})"
        for (name, deviation), limit in noise
        if found.noise_is_stated and deviation > NOISE_TOLERANCE * limit
    ]
    if over:
        default = "" if problem.options.max_input_noise else ", which is 1% of an input's range by default"
        yield (
            f"The sensors' noise causes a standard deviation of {', '.join(over)}. The limit is "
            f"max_input_noise{default}."
        )


def most_exposed(problem: Problem, found: Robustness) -> tuple[Source, float]:
    """The kind of error under which the peak sensitivity is the highest multiple of its limit; and that."""

    def excess(source: Source) -> float:
        worst = source.worst
        return (
            max(worst.peak_sensitivity, worst.sampled_sensitivity / NOTABLE_SENSITIVITY_GROWTH) / worst.limit
        )

    source = max(_sources(problem, found), key=excess)
    return source, excess(source)


def described(plants: PlantSet) -> str:
    """The set in words."""
    stated, used, parts = plants.problem.uncertainty, plants.uncertainty, []
    kinds: dict[str, list[str]] = {}
    for kind in ENTRY_ERRORS:
        if any(spreads := plants.spreads[[item.kind == kind for item in plants.quantities]]):
            kinds.setdefault(_spread_words(spreads.tolist()), []).append(kind.replace("_", " "))
    parts += [f"each {_listed(names)} {spread}" for spread, names in kinds.items()]
    parts += [f"{name} {_spread_words([spread])}" for name, spread in used.parameters.items() if spread]
    if count := len(used.models):
        parts.append("1 other model" if count == 1 else f"{count} other models")
    model = ", ".join(parts) or "an exact model"
    actuators = f"actuator gains {_spread_words(plants.spreads[plants.actuators].tolist())}"
    labels = ["stated" if given else "assumed" for given in (stated.states_model_error, stated.actuator_gain)]
    return f"{model} ({labels[0]}); {actuators} ({labels[1]})"


def _sources(problem: Problem, found: Robustness) -> list[Source]:
    """The narrower kinds first."""
    model, actuators = problem.uncertainty.states_model_error, problem.uncertainty.actuator_gain is not None
    sources = [Source("errors in the actuators' gains", actuators, found.worst_actuator_error)]
    if found.worst_model_error:
        sources.insert(0, Source("errors in the model", model, found.worst_model_error))
        sources.append(
            Source("errors in the model and the actuators", model and actuators, found.worst_plant)
        )
    return sources


def _fragility_warning(problem: Problem, found: Robustness) -> Iterator[str]:
    source, excess = most_exposed(problem, found)
    worst, kind = source.worst, "stated" if source.stated else "assumed"
    if not worst.stable:
        yield (
            f"The loop is so fragile that {kind} {source.words} can make it UNSTABLE. Do not use this "
            "controller unless you know the plant better than that; then state what you know under "
            f"[uncertainty]. For one, {_unstable_loop(worst)} with {worst}."
        )
    elif excess > PEAK_TOLERANCE:
        yield (
            f"The loop is fragile: {kind} {source.words} raise the peak sensitivity to "
            f"{worst.peak_sensitivity:.3g} ({worst.sampled_sensitivity:.3g} when sampled), above the limit "
            f"of {worst.limit:.3g} for them."
        )


def _unstable_loop(worst: WorstPlant) -> str:
    return "the loop is unstable" if math.isinf(worst.peak_sensitivity) else "the sampled loop is unstable"


def _public(plants: PlantSet, found: Confirmed) -> WorstPlant:
    return WorstPlant(
        factors={name: round(factor, 2 * DIGITS) for name, factor in plants.describe(found.member).items()},
        model=found.member.model,
        peak_sensitivity=_rounded(found.designed),
        sampled_sensitivity=_rounded(found.sampled),
        limit=_rounded(plants.problem.options.max_sensitivity * allowance(plants, found.member)),
    )


def _rounded(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")


def _rounded_down(share: float) -> float:
    """To the three digits that are printed, and never up to a share that was not proved."""
    return float(Context(prec=3, rounding=ROUND_DOWN).create_decimal(repr(share)))


def _spread_words(spreads: list[float]) -> str:
    if not any(spreads):
        return "exact"
    return f"{'' if min(spreads) == max(spreads) else 'up to '}±{100 * max(spreads):.3g}%"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
