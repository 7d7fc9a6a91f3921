"""A scenario's `factors`, which may name all that a study or a search for the worst plant varies."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from unbraid.model.checks import suggestion
from unbraid.model.errors import InputError
from unbraid.model.lti.family import Family
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.scenario import ACTUATOR_GAIN, Scenario, factor_kind, is_plant_factor, parameter_factors


@lru_cache(maxsize=16)
def cached_family(plant: System, entry_gains: bool = False, discrete_times: bool = False) -> Family:
    """It takes exact algebra, and the scenarios and tunings of a study mostly share one plant."""
    return Family.of(plant, entry_gains=entry_gains, discrete_times=discrete_times)


def actuator_names(plant: System) -> list[str]:
    return [f"{ACTUATOR_GAIN}[{name}]" for name in plant.inputs]


def with_actuator_gains(plant: System, gains: Array) -> System:
    return plant if (gains == 1).all() else (plant * np.diag(gains)).named(plant.inputs, plant.outputs)


def true_parameters(
    model: Problem, scenario: Scenario, varied: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The values of the named parameters that a scenario changes, by `parameters` or by `factors`.

    Those that a batch has `varied` take the place of the scenario's, and may have a value for each run.
    """
    values = {**scenario.parameters, **(varied or {})}
    for name, factor in parameter_factors(scenario.factors, model.parameters).items():
        if scenario.plant is not None:
            raise InputError(
                f"The factor on {name} changes the model, and plant replaces it. Give one of them."
            )
        values[name] = factor * values.get(name, model.parameter_value(name))
    return values


def changes_plant_alone(factors: Mapping[str, float]) -> bool:
    """Whether some factor is not on a named parameter, and so leaves Gd as it is."""
    return any(is_plant_factor(name) or factor_kind(name) == ACTUATOR_GAIN for name in factors)


def with_factors(plant: System, factors: Mapping[str, float]) -> System:
    """The plant with all the factors but those on named parameters, which `true_parameters` takes."""
    family, own, gains = plant_factors(plant, factors)
    return with_actuator_gains(family.member(own) if family else plant, gains)


def plant_factors(plant: System, factors: Mapping[str, float]) -> tuple[Family | None, Array, Array]:
    """The family that they name, if any; its factors; and the gain of each actuator."""
    gains = np.ones(plant.shape[1])
    for name, factor in factors.items():
        if factor_kind(name) == ACTUATOR_GAIN:
            gains[_actuators(plant, name)] *= factor
    if not (own := {name: factor for name, factor in factors.items() if is_plant_factor(name)}):
        return None, np.ones(0), gains
    family = _family_with(plant, list(own))
    return family, family.factors(own), gains


def _actuators(plant: System, name: str) -> list[int]:
    """Case and spaces count only to tell names apart."""
    if "[" not in name:
        return list(range(plant.shape[1]))
    given, names = ACTUATOR_GAIN + name[name.index("[") :], actuator_names(plant)
    for spelt in (str, lambda text: "".join(text.split()).casefold()):
        if len(found := [j for j, known in enumerate(names) if spelt(known) == spelt(given)]) == 1:
            return found
    raise InputError(f"The plant has no {name!r}. {suggestion(name, names)}")


def _family_with(plant: System, names: list[str]) -> Family:
    """The plainest family that has all the names. Failing that, the one that has the most of them."""
    best, least = cached_family(plant), len(names) + 1
    for options in ((), (False, True), (True, True)):
        family = cached_family(plant, *options)
        missing = sum(not _has(family, name) for name in names)
        if missing < least:
            best, least = family, missing
        if not missing:
            break
    return best


def _has(family: Family, name: str) -> bool:
    try:
        family.chosen(name)
    except InputError:
        return False
    return True
