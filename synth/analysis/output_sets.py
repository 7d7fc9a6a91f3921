"""Which outputs to control, where there are more of them than inputs."""

import itertools
import json
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti import loop, matrices
from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.selection import part_of
from unbraid.model.uncertainty.plant_set import EMPIRICAL_SPREAD, SINGULAR_SHARE
from unbraid.model.uncertainty.singularity import gains_at_rest, safe_error
from unbraid.synth.analysis.conditioning import SINGULAR_ALREADY, singular_error
from unbraid.synth.decouplers.interface import Channel
from unbraid.synth.decouplers.limits import limits
from unbraid.synth.region import region_of

# A set that turns singular no sooner than this leaves room for the errors of an ordinary step test. Under
# it, a loop has to be slower about in proportion.
TOLERANT = EMPIRICAL_SPREAD / SINGULAR_SHARE
# A chain of unstable zeros allows only approximate decoupling, by channels that are slowed to keep it small.
CHAIN_SLOWDOWN = 2.0
# Screening takes one inverse for each set. The channels' limits take up to a second, so fewer get those.
MAX_SCREENED_SETS, MAX_ANALYSED_SETS = 5000, 20
LISTED_SETS = 5


@dataclass(frozen=True, kw_only=True)
class OutputSet:
    """As many outputs as the plant has inputs, which could be controlled together.

    Attributes
    ----------
    outputs : tuple of str
        Their names, as `outputs` under [design] takes them.
    channels : tuple of Channel
        What no diagonal loop can remove from the response of each.
    singular_error : float
        The least relative error in the gains that makes this part of the plant singular.

    Examples
    --------
    The first two outputs move almost alike, so they are hard to control together.

    >>> import unbraid
    >>> plant = [["1/(s+1)", "1/(s+2)"], ["1/(s+1)", "1.1/(s+2)"], ["exp(-s)/(s+1)", "-exp(-s)/(s+2)"]]
    >>> best, *_, worst = unbraid.analyze(plant).output_sets
    >>> "y3" in best.outputs, worst.outputs, round(worst.singular_error, 2)
    (True, ('y1', 'y2'), 0.02)
    """

    outputs: tuple[str, ...]
    channels: tuple[Channel, ...]
    singular_error: float


def best_output_sets(problem: Problem) -> tuple[OutputSet, ...]:
    """Ranked by the time that their channels take, over the error that they tolerate."""
    plant, region, ranked = problem.plant, region_of(problem), list[tuple[tuple[float, ...], OutputSet]]()
    lags = plant.shape[1] / float(np.median(loop.speeds(plant)))  # Each channel also gets a lag.
    for rows in _screened(gains_at_rest(plant)):
        part = part_of(plant, rows, range(plant.shape[1]))
        tolerated = min(error := singular_error(part), TOLERANT)
        if not error or (len(ranked) >= LISTED_SETS and lags / tolerated > ranked[LISTED_SETS - 1][0][0]):
            continue
        try:
            carried = limits(part, region)
        except UnsupportedError:
            continue
        if carried:
            item = OutputSet(outputs=part.outputs, channels=carried.channels, singular_error=error)
            time = (_least_time(item, plant.dt) + lags) * (CHAIN_SLOWDOWN if _has_chain(item) else 1)
            degrees = sum(channel.relative_degree for channel in item.channels)
            # Rounded, so that round-off does not decide between equals.
            ranked.append(((float(f"{time / tolerated:.9g}"), degrees, -round(error, 9)), item))
            ranked.sort(key=lambda pair: pair[0])
    return tuple(item for _, item in ranked[:LISTED_SETS])


def too_many_outputs(problem: Problem, best: tuple[OutputSet, ...]) -> str:
    outputs, inputs = problem.plant.shape
    spare = outputs - inputs
    cause = (
        f"The plant has {outputs} outputs but only {inputs} input{'s' * (inputs > 1)}, so "
        f"{spare} output{'s' * (spare > 1)} must go uncontrolled."
    )
    if not best:
        return (
            f"{cause} No {inputs} of them were found that can be held apart at rest. Name fewer under "
            "[design] outputs, or add an input."
        )
    return f"{cause} Name those to control under [design]. The best set is outputs = {_listed(best[0])}."


def described(item: OutputSet, problem: Problem) -> str:
    time, zeros = _least_time(item, problem.plant.dt), sum(len(channel.zeros) for channel in item.channels)
    carried = f"{zeros or 'no'} unstable zero{'s' * (zeros != 1)}"
    if _has_chain(item):
        carried = "infinitely many unstable zeros"
    return (
        f"{_listed(item)}: singular at gain errors of {100 * item.singular_error:.3g}%; the channels carry "
        f"{carried}, and together take {time:.3g} {problem.time_unit} or more to respond"
    )


def _listed(item: OutputSet) -> str:
    return json.dumps(item.outputs, ensure_ascii=False)


def _has_chain(item: OutputSet) -> bool:
    return any(channel.chain for channel in item.channels)


def _least_time(item: OutputSet, dt: float) -> float:
    return sum(channel.least_response_time(dt) for channel in item.channels)


def _screened(gains: Array) -> list[tuple[int, ...]]:
    """The sets of rows that are furthest from singular, by a quick bound."""
    if not np.isfinite(gains).all():
        return []
    rows, columns = matrices.equilibrate(gains)
    scaled, (count, inputs) = rows[:, None] * gains * columns, gains.shape
    while math.comb(count, inputs) > MAX_SCREENED_SETS:
        count -= 1
    # Pivoting puts the rows first that differ most from those before them.
    kept = sorted(la.qr(scaled.T, pivoting=True, mode="r")[1][:count].tolist())
    sets = list[tuple[int, ...]](itertools.combinations(kept, inputs))
    bounds = {item: round(safe_error(scaled[list(item)]), 9) for item in sets}
    regular = (item for item, bound in bounds.items() if bound > SINGULAR_ALREADY)
    return sorted(regular, key=lambda item: -bounds[item])[:MAX_ANALYSED_SETS]
