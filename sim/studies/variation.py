"""What a study varies: what its plan states, or else the problem's uncertainty."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.model.checks import Numbers, is_list
from unbraid.model.errors import InputError
from unbraid.model.lti.family import Family
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.scenario import VARIED, Scenario, StudyPlan
from unbraid.model.uncertainty.description import Uncertainty
from unbraid.model.uncertainty.plant_set import PlantSet
from unbraid.sim.scenarios.factors import cached_family
from unbraid.sim.studies.draws import draws_of, random_errors

_WORDS = {
    "gain": "gains",
    "time_constant": "time constants",
    "delay": "delays",
    "actuator_gain": "actuator gains",
}


class Plants(NamedTuple):
    """Each array has a row for each run."""

    factors: Array  # Of the family.
    actuators: Array
    values: Array  # Of the named parameters.
    models: Array  # The number of an alternative model, or 0.

    def part(self, runs: Array | slice) -> "Plants":
        return Plants(*(array[runs] for array in self))

    @property
    def ends(self) -> "Plants":
        """Two runs of the problem's own model: with the least of each number, and with the largest."""
        own = self.part(self.models == 0)
        return Plants(*(np.array([array.min(axis=0), array.max(axis=0)]) for array in own))


@dataclass(frozen=True, kw_only=True)
class Variation:
    """What the columns of `Plants` stand for, and what to tell the user of it."""

    named: tuple[str, ...]
    is_swept: bool = False  # Whether one of those takes its values from a list.
    from_uncertainty: bool = False
    family_options: tuple[bool, ...] = ()  # As `cached_family` takes them.
    alternatives: tuple[System, ...] = ()
    noise: Numbers | None = None
    notes: tuple[str, ...] = ()

    def family_of(self, plant: System) -> Family:
        return cached_family(plant, *self.family_options)


def varied(
    plan: StudyPlan, problem: Problem, truth: Problem, scenarios: Sequence[Scenario]
) -> tuple[Variation, Plants]:
    """The runs of a study. `truth` is the plant of the scenarios, around which the factors vary."""
    if all(getattr(plan, kind) is None for kind in VARIED) and not (
        plan.grid or plan.tuning or plan.parameters
    ):
        return _from_uncertainty(plan, problem, truth, scenarios)
    problem.check_parameters(plan.parameters)
    if both := [name for name in plan.parameters for one in scenarios if name in one.schedule]:
        raise InputError(
            f"A scenario gives the course of {both[0]}, so the study cannot vary it. Leave one out."
        )
    family = cached_family(truth.plant)
    rows = draws_of(plan, family, {name: problem.parameter_value(name) for name in plan.parameters})
    factors, values = np.split(rows, [len(family.parameters)], axis=1)
    actuators, models = np.ones((len(rows), truth.plant.shape[1])), np.zeros(len(rows), int)
    is_swept = any(map(is_list, plan.parameters.values()))
    return Variation(named=tuple(plan.parameters), is_swept=is_swept), Plants(
        factors, actuators, values, models
    )


def _from_uncertainty(
    plan: StudyPlan, problem: Problem, truth: Problem, scenarios: Sequence[Scenario]
) -> tuple[Variation, Plants]:
    plants = PlantSet(problem.at(problem.point) if problem.schedule else problem)
    given = plants.uncertainty
    # What a scenario says about the true plant stands.
    replaced = any(one.plant is not None for one in scenarios)
    changed = replaced or any(one.factors or one.parameters for one in scenarios)
    named = {
        name: spread
        for name, spread in given.parameters.items()
        if spread
        and not replaced
        and not any(name in one.parameters for one in scenarios)
        and name not in problem.schedule
    }
    centres = [problem.parameter_value(name) for name in named]
    # The runs spread over the range of a schedule, wherever no scenario says where they are.
    ranges = {
        name: ends
        for name, ends in problem.schedule.items()
        if not replaced and not any(name in one.parameters or name in one.schedule for one in scenarios)
    }
    alternatives = () if changed or problem.schedule else tuple(given.models)
    if truth is not plants.problem:
        entries = {kind: getattr(given, kind) or 0.0 for kind in VARIED}
        around = Uncertainty(actuator_gain=given.actuator_gain, **entries)  # type: ignore[arg-type]
        plants = PlantSet(Problem(truth.plant, uncertainty=around))
    options = (bool(np.any(given.gain or 0)), True) if plants.family else ()
    family = cached_family(truth.plant, *options)
    parts = (
        plants.factors(family, plants.spreads) - 1,
        plants.spreads[plants.actuators],
        np.array([*named.values(), *[1.0] * len(ranges)]),
    )
    spreads = np.concatenate(parts)
    if alternatives and not spreads.any():
        errors = np.zeros((len(alternatives) + 1, len(spreads)))[: plan.runs]
    else:
        errors = random_errors(plan, spreads)
    factors, actuators, values = np.split(1 + errors, np.cumsum([len(part) for part in parts[:2]]), axis=1)
    models = _in_turn(len(errors), len(alternatives), own_errors=bool(parts[0].any() or named))
    factors[models > 0] = values[models > 0] = 1
    values = values * [*centres, *((high - low) / 2 for low, high in ranges.values())]
    values[:, len(named) :] += [low for low, _ in ranges.values()]
    notes = [*_what_varies(problem, plants, named, ranges, len(alternatives)), *plants.notes]
    left_out = [name for name, spread in given.parameters.items() if spread and name not in named]
    if given.models and not alternatives:
        left_out.append("the alternative models")
    if left_out:
        cause = "The schedule" if problem.schedule else "A scenario"
        notes.append(f"{cause} sets the true plant, so the study leaves out {', '.join(left_out)}.")
    variation = Variation(
        named=(*named, *ranges),
        from_uncertainty=True,
        family_options=options,
        alternatives=alternatives,
        noise=given.noise if np.any(given.noise or 0) else None,
        notes=tuple(notes),
    )
    return variation, Plants(factors, actuators, values, models)


def _in_turn(runs: int, alternatives: int, *, own_errors: bool) -> Array:
    """The model of each run. The problem's own has every other run if it has errors that the others lack."""
    run = np.arange(runs)
    if own_errors and alternatives:
        return np.where(run % 2, 1 + run // 2 % alternatives, 0)
    return run % (alternatives + 1)


def _what_varies(
    problem: Problem,
    plants: PlantSet,
    named: dict[str, float],
    ranges: Mapping[str, Sequence[float]],
    alternatives: int,
) -> list[str]:
    parts = []
    for kind, words in _WORDS.items():
        spreads = plants.spreads[[item.kind == kind for item in plants.quantities]]
        if spreads.any():
            parts.append(f"{words} {'up to ' if np.ptp(spreads) else ''}±{100 * spreads.max():.3g}%")
    parts += [f"{name} ±{100 * spread:.3g}%" for name, spread in named.items()]
    parts += [f"{name} from {low:g} to {high:g}" for name, (low, high) in ranges.items()]
    if alternatives:
        parts.append(f"{alternatives} alternative model{'s' if alternatives > 1 else ''}")
    note = f"Varied: {', '.join(parts) or 'nothing'}."
    if problem.uncertainty.states_model_error:
        return [note]
    return [
        f"{note} No error of the model is stated. To say how far it may be off, give gain, time_constant, "
        "delay, parameters or models under [uncertainty]."
    ]
