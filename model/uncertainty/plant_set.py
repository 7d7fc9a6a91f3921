"""All the plants that a problem's uncertainty allows. Tuning, verification and studies share this set."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.model.checks import is_list
from unbraid.model.lti.family import Family, Parameter
from unbraid.model.lti.loop import GAIN_ERROR
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.uncertainty.description import ENTRY_ERRORS, Uncertainty
from unbraid.model.uncertainty.singularity import gains_at_rest, nearest_singular, safe_error

# What a careful step test achieves for each gain, time constant and delay.
EMPIRICAL_SPREAD = 0.1
# An assumed error goes only this far toward a singular plant, near which every controller has to crawl.
SINGULAR_SHARE = 0.6


class Member(NamedTuple):
    """One plant of a set: the relative error of each of its `quantities`, on one of its models.

    Model 0 is the problem's own. The others are the alternatives, to which only the actuators' errors apply.
    """

    errors: Array
    model: int = 0
    share: float = 1.0  # How far it has been `shrunk`.

    @property
    def key(self) -> Hashable:
        """The same for equal members."""
        return self.model, self.share, self.errors.tobytes()

    def shrunk(self, factor: float) -> "Member":
        """A step toward the model. An alternative's frequency response is blended with the model's."""
        return Member(self.errors * factor, self.model, self.share * factor)


class PlantSet:
    """The quantities that vary are the factors of `family`, then named parameters, then the actuators' gains.

    `uncertainty` is the problem's, with the defaults filled in.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.uncertainty = problem, with_defaults(problem)
        given = self.uncertainty
        self.family = self._family_of(problem.plant) if self._varies_entries else None
        factors = self.family.parameters if self.family else []
        self.quantities = [
            *factors,
            *(Parameter(name, "parameter") for name in given.parameters),
            *(
                Parameter(f"actuator_gain[{name}]", "actuator_gain", input=j)
                for j, name in enumerate(problem.plant.inputs)
            ),
        ]
        self.spreads = np.r_[
            [_spread_of(factor, given) for factor in factors],
            list(given.parameters.values()),
            np.broadcast_to(np.asarray(given.actuator_gain), problem.plant.shape[1]),
        ]
        self.named = slice(len(factors), len(factors) + len(given.parameters))
        self.actuators = np.array([item.kind == "actuator_gain" for item in self.quantities])
        self._rebuilt: dict[tuple[float, ...], tuple[Problem, Family | None]] = {}

    @property
    def nominal(self) -> Member:
        return Member(np.zeros(len(self.spreads)))

    @property
    def models(self) -> list[System]:
        return [self.problem.plant, *self.uncertainty.models]

    @property
    def has_model_error(self) -> bool:
        """Whether more than the actuators' gains may be off."""
        return bool(self.spreads[~self.actuators].any()) or len(self.models) > 1

    def plant(self, member: Member) -> System:
        """From u to y, with the actuators' errors."""
        plant = self.models[member.model]
        if not member.model:
            problem, family = self.at_parameters(member.errors)
            plant = family.member(self.factors(family, member.errors)) if family else problem.plant
        return (plant * np.diag(1 + member.errors[self.actuators])).named(plant.inputs, plant.outputs)

    def sensor(self, member: Member) -> System | None:
        """From y to z. Named parameters may change it."""
        return self.problem.sensor if member.model else self.at_parameters(member.errors)[0].sensor

    def measured_plant(self, member: Member) -> System:
        """From u to z."""
        sensor, plant = self.sensor(member), self.plant(member)
        return sensor * plant if sensor else plant

    def at_parameters(self, errors: Array) -> tuple[Problem, Family | None]:
        """The model built with these errors of its named parameters, and its family if entries vary."""
        key = tuple(errors[self.named].tolist())
        if not any(key):
            return self.problem, self.family
        if key not in self._rebuilt:
            pairs = zip(self.uncertainty.parameters, key, strict=True)
            values = {name: self.problem.parameter_value(name) * (1 + error) for name, error in pairs}
            rebuilt = self.problem.with_parameters(values)
            self._rebuilt[key] = rebuilt, self._family_of(rebuilt.plant) if self.family else None
        return self._rebuilt[key]

    def factors(self, family: Family, errors: Array) -> Array:
        """A family's factors for each row of errors. Other parameter values may give it other entries."""
        padded = np.concatenate([errors, np.zeros((*errors.shape[:-1], 1))], axis=-1)
        return np.asarray(1 + padded[..., [self._positions.get(item, -1) for item in family.parameters]])

    def draws(self, count: int, *, seed: int = 0) -> list[Member]:
        """Typical plants: uniform errors of the model in mirrored pairs, and the alternatives in turn.

        The actuators are exact, unless nothing else varies: their spread is a reserve, not a typical error.
        """
        spreads = self.spreads * ~self.actuators if self.has_model_error else self.spreads
        errors = np.random.default_rng(seed).uniform(-1, 1, (count, len(spreads))) * spreads
        errors[1::2] = -errors[: count - 1 : 2]
        others = len(self.models) - 1
        taken = min(others, count // 2) if spreads.any() else min(others, count)
        picks = np.linspace(1, others, taken).round().astype(int).tolist()
        drawn = [Member(row) for row in errors[: count - taken]] if spreads.any() or not others else []
        return drawn + [Member(self.nominal.errors, k) for k in picks]

    def describe(self, member: Member) -> dict[str, float]:
        """The factors that differ from one, named as in a scenario."""
        pairs = zip(self.quantities, member.errors.tolist(), self.actuators, strict=True)
        return {item.name: 1 + error for item, error, kept in pairs if error and (kept or not member.model)}

    @cached_property
    def toward_singular(self) -> Array:
        """The signs of the errors that lead soonest to a singular plant, and 0 for those of no entry.

        An entry that is weakened is also slowed, so that the plant stays near singular above rest.
        """
        signs, gains = np.zeros(len(self.spreads)), gains_at_rest(self.problem.plant)
        if gains.shape[0] == gains.shape[1] and np.isfinite(gains).all() and self.gain_spreads.any():
            toward = nearest_singular(gains, self.gain_spreads).signs
            for k, item in enumerate(self.quantities):
                if item.entry:
                    signs[k] = toward[item.entry] * (1 if item.kind == "gain" else -1)
        return signs

    @cached_property
    def gain_spreads(self) -> Array:
        """Of each entry that varies on its own."""
        spreads = np.zeros(self.problem.plant.shape)
        for item, spread in zip(self.quantities, self.spreads, strict=True):
            if item.kind == "gain" and item.entry:
                spreads[item.entry] = spread
        return spreads

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Where a stated spread cannot act as it is written."""
        stated, notes = self.problem.uncertainty, []
        for kind in ENTRY_ERRORS:
            if not np.any(given := getattr(stated, kind)):
                continue
            factors = [item for item in self.quantities if item.kind == kind]
            if not factors:
                notes.append(f"[uncertainty] {kind} has no effect: the model has none that can be varied.")
            elif kind == "gain" and factors[0].entry is None:
                notes.append(
                    "The entries of G share a pole that does not decay, so they cannot vary apart: "
                    "[uncertainty] gain acts on each input instead."
                )
            elif is_list(given) and factors[0].entry is None:
                notes.append(
                    f"The entries of this model have no {kind} of their own, so the largest number in "
                    f"[uncertainty] {kind} holds throughout."
                )
        return tuple(notes)

    @property
    def _varies_entries(self) -> bool:
        return any(np.any(getattr(self.uncertainty, kind)) for kind in ENTRY_ERRORS)

    @cached_property
    def _positions(self) -> dict[Parameter, int]:
        return {item: k for k, item in enumerate(self.quantities)}

    def _family_of(self, plant: System) -> Family:
        return Family.of(plant, entry_gains=bool(np.any(self.uncertainty.gain or 0)), discrete_times=True)


def is_empirical(plant: System) -> bool:
    """A transfer matrix with dead time comes from step tests, so its entries are wrong one by one."""
    return plant.exact is not None and bool(len(plant.delays))


def with_defaults(problem: Problem) -> Uncertainty:
    """The problem's uncertainty, with what is assumed where it says nothing."""
    given, plant = problem.uncertainty, problem.plant
    if given.actuator_gain is None:
        given = replace(given, actuator_gain=GAIN_ERROR)
    if given.states_model_error or not is_empirical(plant):
        return given
    spread, gains = EMPIRICAL_SPREAD, gains_at_rest(plant)
    square = plant.shape[0] == plant.shape[1]
    if square and SINGULAR_SHARE * safe_error(gains) < spread and Family.of(plant, entry_gains=True).terms:
        spread = min(spread, SINGULAR_SHARE * nearest_singular(gains).size)
    return replace(given, gain=spread, time_constant=spread, delay=spread)


def _spread_of(factor: Parameter, uncertainty: Uncertainty) -> float:
    given = getattr(uncertainty, factor.kind)
    if not is_list(given):
        return float(given or 0.0)
    spreads = np.array(given)
    if factor.entry:
        return float(spreads[factor.entry])
    return float(spreads.max() if factor.input is None else spreads[:, factor.input].max())
