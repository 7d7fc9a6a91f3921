"""The worst plants of a set for one controller: found on a grid, and confirmed by counting the poles."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.sampling import as_measured
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import System
from unbraid.model.uncertainty.plant_set import Member, PlantSet
from unbraid.model.uncertainty.responses import SetResponse
from unbraid.model.uncertainty.worst_case import Found, WorstCase
from unbraid.sim.proved_margin import ProvedMargin, proved_margin
from unbraid.verify.grid import loop_grid, sharp_peak

# Over this peak, the grid and the hold can change the order of the plants, so more than one is confirmed.
NEAR_EDGE, MOST_CONFIRMED = 5.0, 3
# Where sampling changes the loop by more than this share of its distance from instability, the sampled loop
# has worst plants of its own.
OTHER_LOOP = 0.15
# Aliases that change the sensitivity by less than this do not move its summits, which are then found exactly.
NEGLIGIBLE_ALIASES = 0.02
BEFORE_SAMPLING = "That is before sampling: for the sampled loop, nothing could be proved."


class Confirmed(NamedTuple):
    """The peak sensitivities on one plant. Each is infinite if that loop is unstable."""

    member: Member
    designed: float
    sampled: float

    @property
    def severity(self) -> tuple[float, float]:
        return max(self.designed, self.sampled), self.designed


class WorstPlants:
    """`controller` and `sampled`, its form in the code, are from [r; z] to u, and stable on the model."""

    def __init__(
        self, plants: PlantSet, controller: System, sampled: System, response_times: tuple[float, ...]
    ) -> None:
        self.plants, self.controller, self.response_times = plants, controller, response_times
        # The modes that only the references drive are outside the loop, and were checked on the model.
        self._feedback, self._sampled = (
            loop.feedback_part(one, plants.problem.plant.shape[0]).pruned() for one in (controller, sampled)
        )
        self.grid = loop_grid(plants.problem.measured_plant, self._feedback, response_times)
        self.responses = SetResponse(plants, self.grid)
        self.K = self._feedback.frequency_response(self.grid)
        self.band = self.grid[self.grid < np.pi / sampled.dt]  # What the sampled loop sees.
        self._confirmed: dict[Hashable, Confirmed] = {}

    @cached_property
    def proved(self) -> ProvedMargin:
        """Of the sampled loop; or of the designed one, where the proof cannot bound the aliases."""
        sampled = proved_margin(self.plants, self._sampled)
        if sampled.share is not None or self.plants.problem.plant.dt:
            return sampled
        if (designed := proved_margin(self.plants, self._feedback)).share is None:
            return sampled
        return ProvedMargin(designed.share, f"{BEFORE_SAMPLING} {designed.reason}".rstrip())

    def worst(self, *, model: bool, actuators: bool, also: Sequence[Member] = ()) -> Confirmed:
        """With errors of the model, of the actuators, or both. `also` are plants to try and to start from."""
        confirmed = []
        for case in self._cases:
            found = case.search(model=model, actuators=actuators, starts=also)
            found = sorted(found + case.tried([self.plants.nominal, *also]), key=lambda one: -one.peak)
            for candidate in found[: MOST_CONFIRMED if found[0].peak > NEAR_EDGE else 1]:
                confirmed.append(self.confirmed(candidate))
                if math.isinf(confirmed[-1].designed):
                    return confirmed[-1]
        return max(confirmed, key=lambda one: one.severity)

    def screened(self, members: Sequence[Member]) -> list[Found]:
        """Each plant's peak on the grid, in whichever loop is the worse."""
        tried = zip(*(case.tried(members) for case in self._cases), strict=True)
        return [max(pair, key=lambda one: one.peak) for pair in tried]

    def confirmed(self, found: Found) -> Confirmed:
        member = found.member
        if (key := member.key) not in self._confirmed:
            plant, seems_stable = self.plants.measured_plant(member), math.isfinite(found.peak)
            seen, G = as_measured(plant, self._sampled.dt), self.responses([member]).G[0]
            designed = sampled = math.inf
            if self._is_stable(plant, self._feedback, seems_stable):
                designed = sharp_peak(
                    _inverse(G @ self.K), self.grid, partial(_sensitivity, plant, self._feedback)
                )
            if self._is_stable(seen, self._sampled, seems_stable):
                band = np.append(self.band, np.pi / self._sampled.dt)
                response = partial(_sensitivity, seen, self._sampled)
                S = np.concatenate([self.sampled_sensitivity(member), response(band[-1:])])
                sampled = sharp_peak(S, band, response)
            self._confirmed[key] = Confirmed(member, designed, sampled)
        return self._confirmed[key]

    def sampled_sensitivity(self, member: Member) -> Array:
        """S on `band`. Without the aliases if they are negligible, which saves sampling the plant."""
        return self._with_aliases(member) if self._has_aliases else self._without_aliases(member)

    def _with_aliases(self, member: Member) -> Array:
        seen = as_measured(self.plants.measured_plant(member), self._sampled.dt)
        return _sensitivity(seen, self._sampled, self.band)

    def _without_aliases(self, member: Member) -> Array:
        at = slice(len(self.band))
        return _inverse(self.responses([member], at).G[0] @ self._held[at])

    @cached_property
    def _has_aliases(self) -> bool:
        model = self.plants.nominal
        return loop.peak(self._with_aliases(model) - self._without_aliases(model)) > NEGLIGIBLE_ALIASES

    def _is_stable(self, plant: System, feedback: System, seems_stable: bool) -> bool:
        if seems_stable and (self.proved.share or 0) >= 1 and not self.proved.reason:
            return True
        try:
            return is_stable(loop.closed(plant, feedback))
        except UnsupportedError:  # The count would take too long, so the winding on the grid decides.
            return seems_stable

    @cached_property
    def _held(self) -> Array:
        """The sampled feedback with its hold, on the grid."""
        held, dt = np.zeros_like(self.K), self._sampled.dt
        held[: len(self.band)] = self._sampled.frequency_response(self.band)
        if not self.plants.problem.plant.dt:
            held *= (np.exp(-0.5j * self.grid * dt) * np.sinc(self.grid * dt / (2 * np.pi)))[:, None, None]
        return held

    @cached_property
    def _cases(self) -> list[WorstCase]:
        """The designed loop; and the sampled one without its aliases, if that differs much."""
        designed, G = WorstCase(self.responses, self.K), self.responses([self.plants.nominal]).G[0]
        if loop.peak(_inverse(G @ self.K) @ G @ (self._held - self.K)) <= OTHER_LOOP:
            return [designed]
        return [designed, WorstCase(self.responses, self._held)]


def _sensitivity(plant: System, feedback: System, at: Array) -> Array:
    return _inverse(plant.frequency_response(at) @ feedback.frequency_response(at))


def _inverse(loop_gain: Array) -> Array:
    """Of the return difference."""
    return np.asarray(np.linalg.inv(np.eye(loop_gain.shape[-1]) - loop_gain))
