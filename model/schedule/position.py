"""Interpolation as part of a program: the cell of a grid that the parameters are in, and sums from tables."""

import math
from collections.abc import Sequence

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.model.program import Builder, Kind
from unbraid.model.schedule.grid import Grid, Point

# A weight that changes by less than this share over the grid is a constant, but for the round-off of
# bringing the points' states into line.
CONSTANT_WITHIN = 1e-9
_HEADING = (
    "Schedule: the cell of the grid that p is in, and its share of the way through\n"
    "A sum with weights from a table is taken at each end of the cell, lo and hi, and interpolated."
)


def varies(weights: Array, axis: int = 0) -> Array:
    """Whether each entry changes along that axis of a stack."""
    return np.asarray(np.ptp(weights, axis=axis) > CONSTANT_WITHIN * np.abs(weights).max(axis=axis))


class Position:
    """Adds the setting p to a program, which is `start` until it is set."""

    def __init__(self, builder: Builder, grid: Grid, start: Point) -> None:
        self.builder, self.grid = builder, grid
        self.strides = [math.prod(grid.shape[k + 1 :]) for k in range(len(grid.shape))]
        given = builder.settings("p", start)
        with builder.block(_HEADING):
            cells, self.shares = zip(*map(self._along, range(len(given)), given), strict=True)
            self.row = cells[0]
            if len(cells) > 1:
                self.row = builder.floor("row", builder.sum("cell", cells, self.strides))

    def sum(self, name: str, sources: Sequence[int], weights: Array) -> int:
        """`weights` has a row for each point of the grid. Those that do not vary need no table.

        A stack of such weights makes a batch of programs.
        """
        moving = np.atleast_2d(varies(weights, -2)).max(axis=0)
        steady = [source for source, moves in zip(sources, moving, strict=True) if not moves]
        if not moving.any():
            return self.builder.sum(name, steady, weights[..., 0, :])
        varying = [source for source, moves in zip(sources, moving, strict=True) if moves]
        table = weights[..., moving]
        by_axis = table.reshape(-1, *self.grid.shape, len(varying))
        axes = [k for k in range(len(self.strides)) if varies(by_axis, k + 1).any()]
        blended = self._blended(f"{name}_at" if steady else name, varying, table, axes, 0)
        return self.builder.sum(
            name, [*steady, blended], np.insert(weights[..., 0, ~moving], len(steady), 1, -1)
        )

    def number(self, name: str, values: Array) -> int:
        """A number that is given at each point of the grid."""
        return self.sum(name, [self.builder.number(Kind.CONSTANT, "", 1)], values[..., None])

    def _blended(self, name: str, sources: list[int], table: Array, axes: list[int], offset: int) -> int:
        if not axes:
            return self.builder.lookup(name, self.row, offset, sources, table)
        below, above = (
            self._blended(f"{name}_{end}", sources, table, axes[1:], offset + step * self.strides[axes[0]])
            for step, end in enumerate(("lo", "hi"))
        )
        return self.builder.blend(name, below, above, self.shares[axes[0]])

    def _along(self, k: int, given: int) -> tuple[int, int]:
        """The number of the cell along axis k, and the share of it that lies below the parameter."""
        builder, axis, p = self.builder, np.array(self.grid.axes[k]), f"p{k + 1}"

        def constant(number: float) -> int:
            return builder.number(Kind.CONSTANT, "", number)

        low = constant(axis[0])
        inside = builder.clamp(f"{p}_inside", given, low, constant(axis[-1]))
        moved = builder.sum(f"{p}_moved", [inside, low], [1, -1])
        # The count of cells is piecewise linear in the parameter, with a kink wherever their width changes.
        slopes, terms = 1 / np.diff(axis), [moved]
        kinks = np.flatnonzero(varies(np.array([slopes[:-1], slopes[1:]]))) + 1
        for j in kinks.tolist():
            terms.append(builder.extreme(Kind.MAX, f"{p}_past{j}", moved, constant(axis[j] - axis[0])))
        bends = slopes[kinks] - slopes[kinks - 1]
        weights = np.r_[slopes[0], bends, -bends @ (axis[kinks] - axis[0])]
        counted = builder.sum(f"{p}_cells", [*terms, constant(1)], weights)
        place = builder.clamp(f"{p}_place", counted, constant(0), constant(len(axis) - 1))
        last = builder.extreme(Kind.MIN, f"{p}_not_last", place, constant(len(axis) - 2))
        cell = builder.floor(f"{p}_cell", last)
        return cell, builder.sum(f"{p}_share", [place, cell], [1, -1])
