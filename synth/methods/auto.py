"""method = "auto": an exact decoupler where that is practical, else one fitted to a Padé model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.model.lti import loop
from unbraid.model.problem import Problem
from unbraid.synth.algebra.size import too_large
from unbraid.synth.decouplers.adjugate import Adjugate
from unbraid.synth.decouplers.limits import MAX_ADJUGATE_SIZE, Limits, cost, has_dead_time, structured
from unbraid.synth.decouplers.pade_inverse import PadeInverse
from unbraid.synth.decouplers.spare_inputs import ranked_inversions, subset_notes
from unbraid.synth.decouplers.time_constants import chosen_times, time_constants
from unbraid.synth.feedback.closing import NO_GUIDE, Guide, close_loop
from unbraid.synth.region import region_of
from unbraid.synth.synthesis import APPROXIMATE, Synthesis

PADE_ORDERS = (2, 3, 4, 6)
# A design on a Padé model is slowed until its interaction is about a quarter of what the checks allow.
GOAL_INTERACTION = 0.012
# It is slowed in steps of this factor, and at most about seventy times.
SLOWING_STEP, SLOWING_STEPS = 1.25, 20
# Each order of the model adds states, so it has to buy a tenth more speed.
ORDER_PREMIUM = 1.1
# How many of the best fits are tuned and verified, each of which takes a whole design.
MAX_FITS = 4
# After a failure on a plant without dead time: slower channels ask less of the arithmetic.
SLOWDOWNS = (3, 10)
# A Padé model is wrong at high frequency, where more lags keep the references out.
MAX_EXTRA_LAGS = 2


def candidates(problem: Problem, diagonal: Limits, guide: Guide = NO_GUIDE) -> Iterator[Synthesis]:
    """The best first. A later one is only worked out if the earlier ones fail verification."""
    plant, region, options = problem.plant, region_of(problem), problem.options
    if options.pade and has_dead_time(plant):
        yield from _fitted(problem, guide)
        return
    single_loops = _single_loops(problem)
    if options.structure != "diagonal" and not single_loops:
        relaxed = structured(plant, region, problem.allowed_entries)
        pairs = zip(relaxed.channels, diagonal.channels, strict=True) if relaxed else ()
        # Each column then has states of its own. In a large plant, saving a lag is not worth them.
        worth = slice(-1 if too_large(plant) else None)
        if relaxed and relaxed.inversion and any(cost(a)[worth] < cost(b)[worth] for a, b in pairs):
            yield close_loop(problem, relaxed.inversion, guide=guide)
    if single_loops and has_dead_time(plant):
        if (
            plant.shape[0] == plant.shape[1] <= MAX_ADJUGATE_SIZE
            and (exact := Adjugate.of(plant, plant.exact_entries(), region)).is_practical
        ):
            yield close_loop(problem, exact, guide=guide)
    elif inversions := ranked_inversions(problem, diagonal):
        for inversion in inversions:
            made = close_loop(problem, inversion, guide=guide)
            made = replace(made, notes=(*subset_notes(problem, inversion, diagonal), *made.notes))
            if options.structure != "diagonal":
                note = "The design is diagonal, which the structure includes."
                made = replace(made, notes=(*made.notes, note))
            yield made
        if options.time_constant is None and not has_dead_time(plant):
            for slowdown in SLOWDOWNS:
                slower = close_loop(problem, inversions[0], slowdown=slowdown, guide=guide)
                yield replace(slower, notes=(slowed_note(slowdown), *slower.notes))
    if has_dead_time(plant):
        yield from _fitted(problem, guide)


def why_diagonal(problem: Problem) -> str:
    """Why these candidates make no use of a triangular or block structure, or nothing."""
    if problem.options.pade and has_dead_time(problem.plant):
        return "the inverse of a Padé model aims at a diagonal loop only"
    if _single_loops(problem):
        return 'with dof = 1, "auto" parts an unstable plant into single loops'
    return ""


def _single_loops(problem: Problem) -> bool:
    """Whether each output gets a loop on its error that must also stabilise the plant.

    Such loops must part the plant's unstable poles from the decoupler, which not every inversion can.
    """
    return problem.options.dof == 1 and bool(region_of(problem).forbidden_poles(problem.plant))


class _Fit(NamedTuple):
    interaction: float  # With the true delays. All that meet the goal count as equal.
    price: float
    times: list[float]
    inversion: PadeInverse


def _fitted(problem: Problem, guide: Guide) -> Iterator[Synthesis]:
    """The Padé order, the extra lags and the speed that keep the interaction small at the least cost."""
    plant, region, fits = problem.plant, region_of(problem), list[_Fit]()
    for order in [problem.options.pade] if problem.options.pade else PADE_ORDERS:
        if inversion := PadeInverse.of(plant, region, order, for_feedback=_single_loops(problem)):
            fits += _fits(problem, inversion, guide)
    for fit in sorted(fits, key=lambda fit: (fit.interaction, fit.price))[:MAX_FITS]:
        order = fit.inversion.order
        made = close_loop(problem.updated(pade=order), fit.inversion, times=fit.times, guide=guide)
        yield on_pade_model(made, order)


def _fits(problem: Problem, inversion: PadeInverse, guide: Guide) -> Iterator[_Fit]:
    """One for each number of extra lags, slowed until it meets the goal."""
    plant, tuned = problem.plant, time_constants(problem, inversion, guide.allowance)
    times = chosen_times(problem, tuned)
    model = inversion.decoupler(times).model
    grid = loop.frequencies(plant, model, per_decade=30)
    X, T = np.split(model.frequency_response(grid), [plant.shape[1]], axis=1)
    errors = np.abs(plant.frequency_response(grid) @ X - T) * ~problem.allowed_entries
    scales, orders = loop.output_scales(plant, float(np.mean(times))), np.array(inversion.lag_orders)
    lags = np.outer(grid, times)
    carried = sum(channel.least_response_time(0) for channel in inversion.channels)
    slowdowns = SLOWING_STEP ** np.arange(SLOWING_STEPS if problem.options.time_constant is None else 1)
    for extra in range(MAX_EXTRA_LAGS + 1):
        for slowdown in slowdowns:
            change = np.hypot(1, lags) ** orders / np.hypot(1, slowdown * lags) ** (orders + extra)
            left = loop.largest_coupling((errors * change[:, None]).max(axis=0), scales)
            if left <= GOAL_INTERACTION:
                break
        price = (carried + slowdown * np.dot(times, orders + extra)) * ORDER_PREMIUM**inversion.order
        slowed = [slowdown * time for time in tuned]
        yield _Fit(max(left, GOAL_INTERACTION), price, slowed, inversion.smoothed(extra))


def slowed_note(slowdown: float) -> str:
    return f"The responses were slowed by a factor of {slowdown}, since a faster design failed verification."


def on_pade_model(made: Synthesis, order: int) -> Synthesis:
    note = (
        f"The decoupler is that of a Padé model of order {order}, "
        "so some interaction remains with the true delays."
    )
    return replace(made, notes=(note, *made.notes), max_interaction=APPROXIMATE)
