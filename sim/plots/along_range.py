"""Figures of merit along the range of a schedule."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from unbraid.model.lti.matrices import Array
from unbraid.model.showing.figures import panels, printable, styled


@styled
def plot_along_range(
    points: Mapping[str, Sequence[float]], places: Array, figures: Mapping[str, Mapping[str, Array]]
) -> Figure:
    """A row for each figure, and a column for each parameter. A curve has a number for each place.

    With two parameters, a curve is the largest over the other one.
    """
    figure, grid = panels([""] * len(points), list(figures), "")
    for column, (name, designed), values in zip(grid.T, points.items(), places.T, strict=True):
        column[-1].set_xlabel(printable(name))
        for axes, curves in zip(column, figures.values(), strict=True):
            for label, numbers in curves.items():
                known = np.isfinite(numbers)
                at = np.unique(values[known])
                axes.plot(
                    at, [numbers[known & (values == x)].max() for x in at], ".-", linewidth=1, label=label
                )
            axes.plot(
                designed, np.zeros(len(designed)), "k^", markersize=4, clip_on=False, label="designed here"
            )
            axes.set_ylim(bottom=0)
            if len(curves) > 1:
                axes.legend(fontsize=7)
    return figure
