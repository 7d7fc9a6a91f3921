"""The grid that every plot is made of. No pyplot, so no window opens and no global state changes."""

from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from unbraid.model.lti.matrices import Array
from unbraid.model.showing.display import one_line, picture
from unbraid.model.showing.panel import Panel

_STYLE: Any = {"text.parse_math": False, "font.size": 9, "axes.titlesize": 9.5}
LONGEST_LABEL = 44
_P = ParamSpec("_P")


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        return picture(self, "png", restyled=True)


def styled(function: Callable[_P, Figure]) -> Callable[_P, Figure]:
    return matplotlib.rc_context(_STYLE)(function)


def printable(text: str) -> str:
    shown = one_line(text)
    return shown if len(shown) <= LONGEST_LABEL else shown[: LONGEST_LABEL - 1] + "…"


def panels(titles: Sequence[str], labels: Sequence[str], axis: str) -> tuple[Figure, Array]:
    """A column for each title, and a row for each label."""
    width, height = max(3.0 * len(titles), 6.0) + 0.6, 1.7 * len(labels) + 0.9
    figure = _NotebookFigure(figsize=(width, height))
    margins = {
        "left": 0.8 / width,
        "right": 1 - 0.15 / width,
        "bottom": 0.5 / height,
        "top": 1 - 0.35 / height,
    }
    grid = figure.subplots(
        len(labels),
        len(titles),
        squeeze=False,
        subplot_kw={"axes_class": Panel},
        gridspec_kw=margins | {"wspace": 0.25},
    )
    for column, title in zip(grid.T, titles, strict=True):
        column[0].set_title(printable(title), y=1.0)  # A given place saves measuring the text.
        column[-1].set_xlabel(axis)
        for axes in column[:-1]:  # `subplots` could share the axis too, but makes minor ticks to hide them.
            axes.sharex(column[-1])
            axes.xaxis.set_tick_params(labelbottom=False)
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(printable(label))
    for axes in grid.flat:
        axes.grid(alpha=0.25)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    return figure, grid


def logarithmic(axes: Any, sides: str = "xy") -> None:
    """With plain numbers, since typeset ones and minor ticks take most of a plot's time."""
    for side in sides:
        getattr(axes, f"set_{side}scale")("log")
        axis = getattr(axes, f"{side}axis")
        axis.set_major_locator(LogLocator(numticks=5))
        axis.set_major_formatter(lambda value, _: f"{value:g}")
        axis.set_minor_locator(NullLocator())
