"""The points at which a schedule has its values, and linear interpolation between them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.model.lti.matrices import Array

Point = tuple[float, ...]  # A value for each parameter.
# Values that differ by less than this share of their range are one value, computed in two ways.
SAME_VALUE = 1e-9


@dataclass(frozen=True)
class Grid:
    """Every combination of the values on the `axes`, which ascend. The last parameter changes fastest."""

    names: tuple[str, ...]
    axes: tuple[tuple[float, ...], ...]

    @classmethod
    def spanning(cls, ranges: Mapping[str, Sequence[float]], count: int = 2) -> "Grid":
        """With `count` evenly spaced values of each parameter."""
        axes = (tuple(np.linspace(low, high, count).tolist()) for low, high in ranges.values())
        return cls(tuple(ranges), tuple(axes))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @cached_property
    def points(self) -> list[Point]:
        return list(itertools.product(*self.axes))

    @property
    def corners(self) -> list[Point]:
        return list(itertools.product(*((axis[0], axis[-1]) for axis in self.axes)))

    @property
    def centres(self) -> list[Point]:
        """Of the cells."""
        middles = ([(a + b) / 2 for a, b in itertools.pairwise(axis)] for axis in self.axes)
        return list(itertools.product(*middles))

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {name: (axis[0], axis[-1]) for name, axis in zip(self.names, self.axes, strict=True)}

    @property
    def spans(self) -> Array:
        return np.array([axis[-1] - axis[0] for axis in self.axes])

    def including(self, *points: Point) -> "Grid":
        """With the values of these points too, where they lie inside it."""
        axes = [list(axis) for axis in self.axes]
        for point in points:
            for axis, value, span in zip(axes, point, self.spans, strict=True):
                if axis[0] < value < axis[-1] and np.abs(np.subtract(axis, value)).min() > SAME_VALUE * span:
                    axis[:] = sorted([*axis, float(value)])
        return replace(self, axes=tuple(map(tuple, axes)))

    def divided(self, parts: int) -> "Grid":
        """With each cell in so many equal parts along each axis."""
        steps = (np.arange((len(axis) - 1) * parts + 1) / parts for axis in self.axes)
        axes = (np.interp(at, range(len(axis)), axis) for at, axis in zip(steps, self.axes, strict=True))
        return replace(self, axes=tuple(tuple(axis.tolist()) for axis in axes))

    def weights(self, point: Point) -> Array:
        """The share of each of the grid's points in this one. Outside the grid, the edge counts.

        With an array of values for each parameter, there is a row of shares for each of those points.
        """
        shares: Array = np.ones(1)
        for axis, value in zip(self.axes, point, strict=True):
            along = np.array([np.interp(value, axis, unit) for unit in np.eye(len(axis))]).T
            shares = (shares[..., None] * along[..., None, :]).reshape(*along.shape[:-1], -1)
        return shares

    def distance(self, first: Point, second: Point) -> float:
        """In shares of the ranges."""
        return float(np.linalg.norm(np.subtract(first, second) / self.spans))

    def nearest(self, point: Point, among: Sequence[Point] = ()) -> Point:
        return min(among or self.points, key=lambda other: self.distance(point, other))

    def neighbours(self, k: int) -> list[int]:
        """The points that are one step along one axis from point k."""
        place, found = np.array(np.unravel_index(k, self.shape)), []
        for step in (*np.eye(len(place), dtype=int), *-np.eye(len(place), dtype=int)):
            if ((place + step >= 0) & (place + step < self.shape)).all():
                found.append(int(np.ravel_multi_index(tuple(place + step), self.shape)))
        return found

    def outward(self, start: Point) -> Iterator[tuple[int, list[int]]]:
        """Each point's number, from the one nearest to `start` on, with its neighbours that came before."""
        queue, done = [self.points.index(self.nearest(start))], set[int]()
        for k in queue:
            yield k, [other for other in self.neighbours(k) if other in done]
            done.add(k)
            queue += [other for other in self.neighbours(k) if other not in queue]

    def named(self, point: Point) -> dict[str, float]:
        return dict(zip(self.names, point, strict=True))

    def words(self, point: Point) -> str:
        return in_words(self.named(point))


def in_words(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value + 0:.4g}" for name, value in values.items())
