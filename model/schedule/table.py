"""A table of models at given values of the parameters, and the models between them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from unbraid.model.checks import is_list, real_number
from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.exact.entry import Entry
from unbraid.model.exact.rational import (
    Poly,
    Rational,
    X,
    exact_to,
    multiplicity,
    polynomial,
    to_float,
)
from unbraid.model.exact.state_space import realize
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import System
from unbraid.model.schedule.alignment import have_one_form, mixed, plants_in_line
from unbraid.model.schedule.grid import Grid, Point
from unbraid.model.uncertainty.description import Uncertainty

MAX_PARAMETERS = 2  # The tables of the generated code grow with the power of their number.
# An interpolated coefficient keeps so many digits: far more than a model has, and few enough for exact
# algebra.
DIGITS = 9
Ranges = Mapping[str, tuple[float, float]]
# The fields of `Local` that are systems, and those that give the operating point.
SYSTEMS = ("plant", "sensor", "disturbance")
LEVELS = ("u0", "y0", "d0")


def checked_ranges(given: Any) -> Ranges:
    """The [schedule] table, without its models."""
    if not isinstance(given, Mapping) or len(given) > MAX_PARAMETERS:
        raise InputError("give one or two parameters, each with its range, as in speed = [-1000, 1000].")
    ranges = {}
    for name, ends in given.items():
        if not is_list(ends) or len(ends) != 2:
            raise InputError(f"{name} must be a range of two numbers, such as [-1000, 1000].")
        low, high = (real_number(end, f"An end of the range of {name}") for end in ends)
        if low >= high:
            raise InputError(f"The range of {name} runs from {low:g} to {high:g}. Give the lower end first.")
        ranges[name] = low, high
    return ranges


class Local(NamedTuple):
    """What a `Problem` says of the plant at one point."""

    plant: System
    sensor: System | None
    disturbance: System | None
    u0: Sequence[float] | None
    y0: Sequence[float] | None
    d0: Sequence[float] | None
    uncertainty: Uncertainty


@dataclass(frozen=True, eq=False)
class ModelTable:
    """A model for each point of the grid."""

    grid: Grid
    models: tuple[Local, ...]
    shares_states: bool = False  # Whether the states are known to mean the same in all the models.

    @classmethod
    def of(
        cls, names: Sequence[str], models: Sequence[tuple[Point, Local]], shares_states: bool
    ) -> "ModelTable":
        by_point = dict(models)
        axes = tuple(tuple(sorted({point[k] for point in by_point})) for k in range(len(names)))
        grid = Grid(tuple(names), axes)
        for name, axis in zip(names, axes, strict=True):
            if len(axis) < 2:
                raise InputError(f"models are needed at two values of {name} or more. Add one.")
        for point in grid.points:
            if (count := [given for given, _ in models].count(point)) != 1:
                raise InputError(
                    f"there are {count} models at {grid.words(point)}. Give one for each combination of the "
                    "values."
                )
        first = by_point[grid.points[0]]
        for point, key in itertools.product(grid.points, SYSTEMS):
            if _form(getattr(by_point[point], key)) != _form(getattr(first, key)):
                raise InputError(
                    f"the {key} at {grid.words(point)} differs from that at {grid.words(grid.points[0])} in "
                    "its size or its dt. Give all the models the same signals and the same dt."
                )
        return cls(grid, tuple(by_point[point] for point in grid.points), shares_states)

    @property
    def middle(self) -> Point:
        return self.grid.nearest(tuple((axis[0] + axis[-1]) / 2 for axis in self.grid.axes))

    def at(self, point: Point) -> Local:
        """The spreads are those of the nearest model. Its alternatives hold at its own point alone."""
        weights = self.grid.weights(point)
        uncertainty = self.models[int(weights.argmax())].uncertainty
        found: dict[str, Any] = {key: self._system(key, weights) for key in SYSTEMS}
        for key in LEVELS:
            given = [getattr(model, key) for model in self.models]
            size = max(len(levels or ()) for levels in given)
            found[key] = (weights @ [levels or [0.0] * size for levels in given]).tolist() if size else None
        return Local(
            **found, uncertainty=uncertainty if weights.max() == 1 else replace(uncertainty, models=())
        )

    def _system(self, key: str, weights: Array) -> System | None:
        if (first := getattr(self.models[0], key)) is None:
            return None
        if key in self.in_line:
            return mixed(self.in_line[key], weights)
        systems: list[System] = [getattr(self.models[k], key) for k in np.flatnonzero(weights)]
        if len(systems) == 1:
            return systems[0]
        typed, shares = [system.exact_entries() for system in systems], weights[weights > 0]
        p, m = first.shape
        rows = [
            [_mixed_entry([entries[i, j] for entries in typed], shares) for j in range(m)] for i in range(p)
        ]
        return realize(TransferMatrix(rows, first.dt)).named(first.inputs, first.outputs)

    @cached_property
    def in_line(self) -> dict[str, list[System]]:
        """The systems that are interpolated in state space. The others are so entry by entry."""
        found = {}
        for key in SYSTEMS:
            systems = [getattr(model, key) for model in self.models]
            if systems[0] is None or _by_entries(systems):
                continue
            same_outputs = all(np.array_equal(system.C, systems[0].C) for system in systems)
            if not (have_one_form(systems) and (self.shares_states or same_outputs)):
                try:
                    systems = plants_in_line(self.grid, systems, self.middle)
                except UnsupportedError as error:
                    raise InputError(str(error)) from None
            found[key] = systems
        return found


def _form(system: System | None) -> tuple[Any, ...]:
    return (system.shape, system.dt) if system else ()


def _by_entries(systems: list[System]) -> bool:
    """Entries that share an unstable pole would no longer do so between the points."""
    if not all(system.exact and (len(system.delays) or is_stable(system)) for system in systems):
        return False
    entries = zip(*(system.exact_entries().entries() for system in systems), strict=True)
    return all(len({len(entry.terms) for entry in alike if entry}) <= 1 for alike in entries)


def _mixed_entry(entries: list[Entry], weights: Array) -> Entry:
    """Term by term. An entry that is zero at some points has the dynamics of the others there."""
    present = np.array(list(map(bool, entries)))
    if not present.any():
        return Entry()
    shares, terms = weights[present] / weights[present].sum(), []
    for alike in zip(*filter(None, entries), strict=True):
        delay = exact_to(DIGITS, shares @ [to_float(time) for time, _ in alike])
        # Each denominator starts with 1, as in 1 + τ s, so that gains and time constants are what is mixed.
        lowest = min(multiplicity(X, part.den) for _, part in alike)
        leads = [part.den[lowest] for _, part in alike]
        if not all(leads) or len({lead > 0 for lead in leads}) > 1:  # A pole passes through the origin.
            leads = [part.den[part.den.degree()] for _, part in alike]
        scaled = [(part.num / lead, part.den / lead) for (_, part), lead in zip(alike, leads, strict=True)]
        top, bottom = zip(*scaled, strict=True)
        terms.append(
            (delay, Rational(_mixed_polynomial(top, weights[present]), _mixed_polynomial(bottom, shares)))
        )
    return Entry(terms)


def _mixed_polynomial(polys: Sequence[Poly], weights: Array) -> Poly:
    count = max(poly.degree() for poly in polys) + 1
    coefficients = weights @ [[to_float(poly[k]) for k in range(count)] for poly in polys]
    return polynomial(exact_to(DIGITS, number) for number in coefficients)
