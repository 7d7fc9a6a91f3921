"""Padé models, with their error against the true delays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from unbraid.model.checks import real_number, whole_number
from unbraid.model.errors import InputError
from unbraid.model.io.convert import convert
from unbraid.model.lti import loop
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import MAX_APPROXIMANT_ORDER, System
from unbraid.model.showing.display import Shown

# A delay that needs a higher order is better kept exact.
MAX_CHOSEN_ORDER = 20
# Padé states of a comparison that nobody asked for. More would slow a report down noticeably.
MAX_COMPARED_STATES = 130
# The error is measured at so many evenly spaced frequencies, since a delay's phase grows evenly, and around
# the resonances that a Padé model of this order shows.
ERROR_POINTS = 600
GRID_ORDER = 4
# An entry under this share of the largest is round-off, and its relative error means nothing.
LEAST_PEAK = 1e-12


@dataclass(frozen=True, kw_only=True, repr=False)
class PadeModel(Shown):
    """A system with each delay replaced by its Padé approximant, as `unbraid.pade` returns it.

    Attributes
    ----------
    system
        The rational `System`.
    order
        The order of each approximant.
    error
        The largest difference from the true frequency response up to `bandwidth`, with each entry taken
        relative to its own peak there. 0.01 is 1%.
    bandwidth
        The frequency up to which the error was measured, in radians per unit of time.
    stable
        Whether the system is stable with its true delays.
    stable_with_pade
        Whether the rational model is stable. If the two differ, printing the model says so.

    Examples
    --------
    >>> import unbraid
    >>> loop = unbraid.system("1.7*exp(-s)/s").feedback()
    >>> model = unbraid.pade(loop, 1)
    >>> model.stable, model.stable_with_pade
    (False, True)
    """

    system: System
    order: int
    error: float
    bandwidth: float
    stable: bool
    stable_with_pade: bool

    def __str__(self) -> str:
        error = f"error {self.error:.2g} up to the frequency {self.bandwidth:.3g}"
        text = f"Padé model of order {self.order}: {error}."
        if self.stable == self.stable_with_pade:
            return text
        return f"{text} {other_verdict(self.stable, [self.order])}"


def pade(
    system: Any, order: int | None = None, *, tolerance: float | None = None, bandwidth: float | None = None
) -> PadeModel:
    """Replace a system's delays by Padé approximants, and measure the error of that.

    Parameters
    ----------
    system
        Anything that `unbraid.system` takes.
    order
        The order of each approximant, from 1 to 200. Give either this or `tolerance`.
    tolerance
        The largest error allowed, relative to each entry's peak gain. The least order up to 20 that meets it
        is taken.
    bandwidth
        The frequency up to which the error is measured, in radians per unit of time. It defaults to 2π over
        the longest delay.

    Returns
    -------
    PadeModel
        The rational system, its order and error, and whether it is stable with and without the true delays.

    Raises
    ------
    InputError
        No order up to 20 meets the tolerance.

    Examples
    --------
    >>> import unbraid
    >>> model = unbraid.pade("2*exp(-3*s)/(5*s+1)", tolerance=0.01, bandwidth=1)
    >>> model.order, model.error < 0.01
    (3, True)
    """
    true = convert(system, "the system")
    top = 2 * np.pi / (true.delays.max(initial=0) or 1 / loop.speeds(true).max())
    top = top if bandwidth is None else real_number(bandwidth, "bandwidth", above=0)
    known = loop.frequencies(true, true.pade(GRID_ORDER))
    grid = np.union1d(known[known < top], np.linspace(0, top, ERROR_POINTS)[1:])
    response = true.frequency_response(grid)
    peaks = np.abs(response).max(axis=0)
    for chosen in orders(order, tolerance):
        model = true.pade(chosen)
        errors = np.abs(model.frequency_response(grid) - response).max(axis=0)
        error = float((errors / np.maximum(peaks, LEAST_PEAK * peaks.max() or 1)).max())
        if tolerance is None or error <= tolerance:
            verdicts = {"stable": is_stable(true), "stable_with_pade": is_stable(model)}
            return PadeModel(system=model, order=chosen, error=error, bandwidth=float(top), **verdicts)
    raise out_of_reach(error, "Raise the tolerance, lower the bandwidth, or keep the true delays.")


def orders(order: int | None, tolerance: float | None) -> range:
    if (order is None) == (tolerance is None):
        raise InputError("Give either a Padé order or a tolerance.")
    if order is None:
        real_number(tolerance, "The Padé tolerance", above=0)
        return range(1, MAX_CHOSEN_ORDER + 1)
    return range(whole_number(order, "The Padé order", 1, MAX_APPROXIMANT_ORDER), order + 1)


def affordable(system: System, wanted: Sequence[int]) -> list[int]:
    """Those of the orders that are cheap enough to compare unasked. None, if there is no dead time."""
    count = len(system.delays)
    if system.dt or not count:
        return []
    return [order for order in wanted if order == 1 or order * count <= MAX_COMPARED_STATES]


def out_of_reach(error: float, remedy: str) -> InputError:
    return InputError(
        f"At order {MAX_CHOSEN_ORDER} the Padé model still has an error of {error:.2g}. {remedy}"
    )


def other_verdict(stable: bool, dissenting: list[int]) -> str:
    truth, claim = ("stable", "unstable") if stable else ("unstable", "stable")
    listed = ", ".join(map(str, dissenting))
    return f"It is {truth} with the true delays, but a Padé model of order {listed} says that it is {claim}."
