"""With more inputs than outputs: whether the references should use them all, or a square choice of them.

All the inputs together need the least delay and the fewest lags. But that least may rest on a weak path
through the plant, or on a near miss of an unstable zero, and then it takes huge inputs.
"""

import contextlib
import itertools

import numpy as np

from unbraid.model.errors import UnsupportedError
from unbraid.model.exact.state_space import realize
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.memory import remembered
from unbraid.model.problem import Problem
from unbraid.synth.decouplers.columns import Columns, Part
from unbraid.synth.decouplers.interface import Inversion, without_set_point
from unbraid.synth.decouplers.limits import MAX_INPUT_CHOICES, MAX_SCREENED_CHOICES, Limits, cost, limits
from unbraid.synth.decouplers.time_constants import channel_speeds, time_constants
from unbraid.synth.decouplers.zero_dynamics import signal_scales
from unbraid.synth.region import region_of

# Sharing the work among all inputs is worth something, so a square choice has to be this much cheaper.
SQUARE_HANDICAP = 2.0
# An engineer would notice inputs that are this much larger, or a response that is this much slower.
MUCH_WORSE = 3.0
# A dearer choice is sound too if it saves more on the inputs as given than it costs, up to this factor. A few
# more lags cost tens, where a weak path or a near miss of an unstable zero costs thousands.
MOST_FOR_SMALL_INPUTS = 100.0
# The later ones only serve if the earlier ones fail verification.
MAX_CANDIDATES = 3


def ranked_inversions(problem: Problem, diagonal: Limits) -> list[Inversion]:
    """The exact inversions of a plant, the cheapest first. A square plant has one at most."""
    whole = [diagonal.inversion] if diagonal.inversion else []
    p, m = problem.plant.shape
    if p == m:
        return whole
    squares = [Columns(problem.plant, (part,) * p) for part in diagonal.squares or _squares(problem)]
    candidates = [one for one in whole + squares if not without_set_point(one.channels, problem.plant.dt)]
    if len(candidates) < 2:
        return candidates or whole
    prices = np.array([_prices(problem, inversion) for inversion in candidates])
    dearer = prices[:, 0] / prices[:, 0].min()
    prices[:, 0] *= [1 if inversion is diagonal.inversion else SQUARE_HANDICAP for inversion in candidates]
    scaled, as_given = (prices / prices.min(axis=0)).T
    # Scaling hides that an input is weak, and units can feign it. So units count only among sound designs.
    sound = scaled <= MUCH_WORSE
    saving = as_given[sound].min() / as_given
    sound |= dearer <= np.minimum(saving, MOST_FOR_SMALL_INPUTS)
    worse = np.where(sound, as_given / as_given[sound].min(), np.inf)
    order = np.lexsort((scaled, worse > MUCH_WORSE))
    return [candidates[k] for k in order[:MAX_CANDIDATES]]


def subset_notes(problem: Problem, inversion: Inversion, diagonal: Limits) -> tuple[str, ...]:
    """Why the channels carry more than the analysis says they must, if a square choice makes them."""
    pairs = zip(inversion.channels, diagonal.channels, strict=True)
    whole = diagonal.inversion
    if not whole or whole is inversion or not any(cost(own) > cost(least) for own, least in pairs):
        return ()
    if without_set_point(whole.channels, problem.plant.dt):
        return ()
    (time, gains), (whole_time, whole_gains) = (_effort(problem, own) for own in (inversion, whole))
    return (
        "The references use a square subset of the inputs, so the channels carry more delay, lags or "
        "unstable zeros than the analysis lists. With all inputs, the mean response time would be "
        f"{whole_time / time:.2g} times as long, and the peak gain to the inputs "
        f"{float(f'{whole_gains[1] / gains[1]:.2g}'):g} times as large.",
    )


def _squares(problem: Problem) -> list[Part]:
    """The inversions of the square sub-plants whose gains are the farthest from singular."""
    plant, (p, m) = problem.plant, problem.plant.shape
    rows, columns = signal_scales(plant)
    # Just below the slowest pole: near the steady state, but finite for an integrator.
    gains = rows[:, None] * plant.frequency_response(loop.speeds(plant).min() / 3) * columns
    choices = itertools.islice(itertools.combinations(range(m), p), MAX_SCREENED_CHOICES)
    ranked = sorted(choices, key=lambda inputs: -abs(np.linalg.det(gains[:, inputs])))
    parts = []
    for inputs in ranked[:MAX_INPUT_CHOICES]:
        square = realize(plant.exact.part(columns=inputs)) if plant.exact else plant[:, inputs]
        square = square.named([plant.inputs[j] for j in inputs], plant.outputs)
        with contextlib.suppress(UnsupportedError):
            if (found := limits(square, region_of(problem))) and found.inversion:
                parts.append(Part(found.inversion, tuple(range(p)), inputs))
    return parts


def _prices(problem: Problem, inversion: Inversion) -> Array:
    """The mean response time, once tuned, times the peak gain from references to inputs.

    Halving a lag doubles the gain, so the product compares decouplers whatever their speed. The first price
    has the inputs scaled by their effects. The second has them in shares of their ranges, or as given.
    """
    time, gains = _effort(problem, inversion)
    return np.asarray(time * gains)


@remembered
def _effort(problem: Problem, inversion: Inversion) -> tuple[float, Array]:
    """The mean response time, and the peak gains of the two prices."""
    plant, (low, high, _) = problem.plant, problem.input_limits
    model = inversion.decoupler(time_constants(problem, inversion)).model
    rows, columns = signal_scales(plant)
    X = model.frequency_response(loop.frequencies(plant, model, per_decade=15))[:, : plant.shape[1]] / rows
    ranges = high - low if np.isfinite(high - low).all() else np.ones(len(low))
    gains = [np.linalg.norm(X / unit[:, None], axis=1).max() for unit in (columns, ranges)]
    return float(np.mean(1 / channel_speeds(problem, model))), np.array(gains)
