"""method = "auto": an exact decoupler where that is practical, else one fitted to a Padé model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unbraid.model import loop
from unbraid.model.problem import Problem
from unbraid.synth.feedback import around, chosen_times, region_of
from unbraid.synth.inversion import Inversion
from unbraid.synth.inversions import Limits, PadeInverse, cost, has_dead_time, structured
from unbraid.synth.synthesis import APPROXIMATE, Synthesis
from unbraid.synth.tuning import time_constants

PADE_ORDERS = (2, 3, 4, 6)
AIMED_INTERACTION = 0.012


def candidates(problem: Problem, diagonal: Limits) -> Iterator[Synthesis]:
    """The best first. A later one is only worked out if the earlier ones fail verification."""
    plant, region, options = problem.plant, region_of(problem), problem.options
    if options.pade and has_dead_time(plant):
        yield from _fitted(problem)
        return
    # With dead time, one degree of freedom cannot part an unstable plant's poles from the exact inverse.
    single_loops = options.dof == 1 and bool(region.forbidden_poles(plant))
    if options.structure != "diagonal" and not single_loops:
        relaxed = structured(plant, region, problem._allowed)
        pairs = zip(relaxed.channels, diagonal.channels, strict=True) if relaxed else ()
        if relaxed and relaxed.inversion and any(cost(a) < cost(b) for a, b in pairs):
            yield around(problem, relaxed.inversion)
    if diagonal.inversion and not (single_loops and has_dead_time(plant)):
        made = around(problem, diagonal.inversion)
        if options.structure != "diagonal":
            made = replace(made, notes=(*made.notes, "The design is diagonal, which the structure includes."))
        yield made
        if options.time_constant is None and not has_dead_time(plant):
            for slowdown in (4, 20):
                yield around(problem, diagonal.inversion, slowdown=slowdown)
    if has_dead_time(plant):
        yield from _fitted(problem)


def _fitted(problem: Problem) -> Iterator[Synthesis]:
    region, options = region_of(problem), problem.options
    fits = []
    for order in [options.pade] if options.pade else PADE_ORDERS:
        if inversion := PadeInverse.of(problem.plant, region, order, share_rows=options.dof == 2):
            tuned = np.array(time_constants(problem.plant, inversion, options.max_sensitivity, region.decay))
            for slowdown in 1.5 ** np.arange(10 if options.time_constant is None else 1):
                times = chosen_times(problem, (tuned * slowdown).tolist())
                if (left := _interaction(problem, inversion, times)) <= AIMED_INTERACTION:
                    break
            # Each order of the model has to buy a fifth more speed.
            price = float(np.dot(times, inversion.lag_orders)) * 1.2**order
            fits.append((max(left, AIMED_INTERACTION), price, float(slowdown), inversion))
    for _, _, slowdown, inversion in sorted(fits, key=lambda fit: fit[:2]):
        chosen = problem.updated(pade=inversion.order)
        yield on_pade_model(around(chosen, inversion, slowdown=slowdown, exact=False), inversion.order)


def on_pade_model(made: Synthesis, order: int) -> Synthesis:
    note = (
        f"The decoupler is that of a Padé model of order {order}, so some interaction remains with the "
        "true delays."
    )
    return replace(made, notes=(note, *made.notes), max_interaction=APPROXIMATE)


def _interaction(problem: Problem, inversion: Inversion, times: list[float]) -> float:
    plant, model = problem.plant, inversion.decoupler(times).model
    grid = loop.frequencies(plant, model, per_decade=30)
    X, T = np.split(model.frequency_response(grid), [plant.shape[1]], axis=1)
    errors = np.abs(plant.frequency_response(grid) @ X - T).max(axis=0) * ~problem._allowed
    return loop.largest_coupling(errors, loop.output_scales(plant, float(np.mean(times))))
