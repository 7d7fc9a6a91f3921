"""A search of a set's corners for the plant on which a feedback does worst. It finds, and proves nothing."""

import itertools
import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from unbraid.model.lti import loop
from unbraid.model.lti.matrices import CACHE_ELEMENTS, Array
from unbraid.model.lti.stacks import inverse, inverse_and_phase, product
from unbraid.model.uncertainty.plant_set import Member, PlantSet
from unbraid.model.uncertainty.responses import Responses, SetResponse

# Errors of the model may take a third of the loop's distance from instability, 1/peak sensitivity, and errors
# of the actuators a third of the rest. From a peak of 1.6 on the model, that allows 2.4 and then 3.6.
ERROR_ALLOWANCE = 1.5
# Of a larger set than `loop.MAX_CORNERS`, a search tries so many random corners and so many that effects of
# first order point to, and climbs from the worst few. Found by trial.
RANDOM_CORNERS, LINEAR_CORNERS, CLIMBS = 3, 10, 3
# The errors' first-order effects are measured at this many frequencies. They matter where the sensitivity is
# neither small nor close to the identity, and a corner is tried where they promise this share of their best.
PROBES, SMALL, PROMISING = 48, 0.1, 0.6
MAX_CLIMBING_STEPS = 8
APART = 0.25  # In the logarithm of the frequency: about the width of a peak of 2.
# A flip is first tried only at the frequency of the peak, and at these neighbours on the grid.
NEIGHBOURS = np.array([-2, 0, 2])


class Found(NamedTuple):
    """A plant and its peak sensitivity, which is infinite if the loop is unstable. `at` indexes the grid."""

    peak: float
    member: Member
    at: int


def allowance(plants: PlantSet, member: Member) -> float:
    """The factor by which this plant's peak sensitivity may exceed the limit for the model."""
    in_model = bool(member.model or member.errors[~plants.actuators].any())
    return float(ERROR_ALLOWANCE ** (in_model + bool(member.errors[plants.actuators].any())))


class WorstCase:
    """For the feedback u = K z, given on the grid of `responses`, and stable on the model."""

    def __init__(self, responses: SetResponse, K: Array) -> None:
        self.responses, self.K, self.plants = responses, K, responses.plants
        self._grid = responses.grid
        self._found: dict[Hashable, Found] = {}
        self._S, self._phases = self._sensitivity(responses([self.plants.nominal]))

    @cached_property
    def nominal_peak(self) -> float:
        return self.tried([self.plants.nominal])[0].peak

    def each_source(self, *, starts: Sequence[Member] = (), seed: int = 0) -> list[Found]:
        """The worst plants with errors of the actuators alone, of the model alone, and of both."""
        found = self.search(model=False, starts=starts, seed=seed)
        if self.plants.has_model_error:
            found += self.search(actuators=False, starts=starts, seed=seed)
            found += self.search(starts=[*starts, *(one.member for one in found)], seed=seed)
        return found

    def tried(self, members: Sequence[Member]) -> list[Found]:
        """Climbs from several starts meet, so each plant is worked out only once."""
        fresh = list({member.key: member for member in members if member.key not in self._found}.values())
        batch = max(CACHE_ELEMENTS // self.K.size, 1)
        for start in range(0, len(fresh), batch):
            some = fresh[start : start + batch]
            plants = self.responses(some)
            S, phases = self._sensitivity(plants)
            crossed = loop.has_crossed(phases * plants.pole_factors * self._phases.conj())
            radii = loop.radii(np.abs(S))
            for member, unstable, curve in zip(some, crossed, radii, strict=True):
                peak = math.inf if unstable else float(curve.max())
                self._found[member.key] = Found(peak, member, int(curve.argmax()))
        return [self._found[member.key] for member in members]

    def search(
        self,
        *,
        model: bool = True,
        actuators: bool = True,
        share: float = 1.0,
        starts: Sequence[Member] = (),
        seed: int = 0,
        effort: int = 1,
    ) -> list[Found]:
        """The worst plants found, the worst first.

        `model` and `actuators` say which errors may be present, at `share` of their spreads. The search
        starts from `starts` and from seeded corners, and `effort` multiplies their number.
        """
        plants, rng = self.plants, np.random.default_rng(seed)
        spreads = share * plants.spreads * np.where(plants.actuators, actuators, model)
        results = self._on_model(0, spreads, [start for start in starts if not start.model], rng, effort)
        if model:
            # The alternatives differ in their actuators alone, so only the worst of them are searched.
            others = self.tried([Member(0 * spreads, k) for k in range(1, len(plants.models))])
            for other in _worst_first(others)[: CLIMBS * effort]:
                results += self._on_model(other.member.model, spreads * plants.actuators, [], rng, effort)
        return _worst_first(results)

    def _on_model(
        self, model: int, spreads: Array, starts: list[Member], rng: np.random.Generator, effort: int
    ) -> list[Found]:
        free = np.flatnonzero(spreads)

        def tried(signs: ArrayLike) -> list[Found]:
            patterns = (
                np.unique(np.reshape(signs, (-1, len(free))), axis=0) if len(free) else np.zeros((1, 0))
            )
            corners = np.zeros((len(patterns), len(spreads)))
            corners[:, free] = patterns * spreads[free]
            return _worst_first(self.tried([Member(corner, model) for corner in corners]))

        if 2 ** len(free) <= loop.MAX_CORNERS:
            return tried(list(itertools.product([-1.0, 1.0], repeat=len(free))))[: CLIMBS * effort]
        random = rng.choice([-1.0, 1.0], (RANDOM_CORNERS * effort, len(free)))
        fresh = tried(np.vstack([random, self._linear_corners(free, LINEAR_CORNERS * effort, rng)]))
        old = tried([np.where(start.errors[free] < 0, -1.0, 1.0) for start in starts])
        # Near a singular plant the loop has a slow mode, whose peak stays low until just before it turns
        # unstable. No effect of first order points there.
        toward = self.plants.toward_singular[free]
        slow = tried(np.where(toward, toward, np.vstack([random, -random]))) if toward.any() else []
        if math.isinf(max(found.peak for found in fresh + old + slow)):
            return _worst_first(fresh + old + slow)[:CLIMBS]
        # Corners that peak at one frequency climb to the same plant, and there is a summit at many.
        apart: list[Found] = []
        for found in fresh:
            if all(abs(math.log(self._grid[found.at] / self._grid[one.at])) > APART for one in apart):
                apart.append(found)
        climbed = [self._climb(found, free) for found in apart[: CLIMBS * effort] + old[:1] + slow[:1]]
        return list({found.member.errors.tobytes(): found for found in climbed}.values())

    def _linear_corners(self, free: Array, count: int, rng: np.random.Generator) -> Array:
        """The signs that raise the sensitivity most to first order, each row at a frequency of its own."""
        nominal, effects = self._effects
        promise = nominal + np.abs(effects[free]).sum(axis=0)
        good = np.flatnonzero(promise >= PROMISING * promise.max())
        picks = good[((np.arange(count) + rng.uniform()) * len(good) / count).astype(int)]
        return np.where(effects[free][:, picks].T < 0, -1.0, 1.0)

    @cached_property
    def _effects(self) -> tuple[Array, Array]:
        """At each probed frequency: the model's sensitivity, and what each error alone adds to it."""
        plants = self.plants
        S = self._S[0]
        sizes = loop.radii(np.abs(S))
        moved = np.abs(np.diagonal(S, axis1=1, axis2=2) - 1).max(axis=1) > SMALL / 2
        band = np.flatnonzero((sizes > SMALL * sizes.max()) & moved)
        band = band if len(band) else np.arange(len(S))
        wanted = np.geomspace(self._grid[band[0]], self._grid[band[-1]], PROBES)
        at = np.unique(np.searchsorted(self._grid, wanted).clip(max=len(S) - 1))
        singles = self.responses([Member(row) for row in np.diag(plants.spreads)], at)
        return sizes[at], self._radii(singles, at) - sizes[at]

    def _climb(self, found: Found, free: Array) -> Found:
        """Flip the errors that raise the peak where it stands: all of them, or only the most effective."""
        for _ in range(MAX_CLIMBING_STEPS):
            errors, model = found.member.errors, found.member.model
            flips = np.tile(errors, (len(free) + 1, 1))
            flips[np.arange(len(free)), free] *= -1
            at = (found.at + NEIGHBOURS).clip(0, len(self.K) - 1)
            plants = self.responses([Member(row, model) for row in flips], at)
            peaks = self._radii(plants, at).max(axis=1)
            gains = peaks[:-1] - peaks[-1]
            order = free[np.argsort(-gains, kind="stable")][: int((gains > 0).sum())]
            moves = []
            for count in sorted({len(order), len(order) // 3, min(len(order), 1)} - {0}):
                moves.append(Member(errors.copy(), model))
                moves[-1].errors[order[:count]] *= -1
            better = _worst_first([found, *self.tried(moves)])[0]
            if better is found or math.isinf(better.peak):
                return better
            found = better
        return found

    def _sensitivity(self, plants: Responses) -> tuple[Array, Array]:
        """S, and the phase of det(I - G K)."""
        return inverse_and_phase(np.eye(plants.G.shape[2]) - product(plants.G, self.K))

    def _radii(self, plants: Responses, at: Array) -> Array:
        """The size of S on plants that are given at some frequencies."""
        return loop.radii(np.abs(inverse(np.eye(plants.G.shape[2]) - product(plants.G, self.K[at]))))


def _worst_first(found: list[Found]) -> list[Found]:
    return sorted(found, key=lambda one: -one.peak)
