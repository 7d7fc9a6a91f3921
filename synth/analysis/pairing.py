"""Which input belongs with which output: Bristol's relative gain array, and Niederlinski's index."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from unbraid.model.lti import loop, matrices
from unbraid.model.lti.matrices import TINY, Array
from unbraid.model.lti.stability import rates
from unbraid.model.lti.system import System
from unbraid.synth.decouplers.time_constants import natural_speeds

# The usual rule of thumb: above this, errors of some percent in the actuators' gains spoil decoupling.
LARGE_RELATIVE_GAIN = 10.0
# All pairings of a 6×6 plant. Beyond that, only the solution of the assignment problem is considered.
MAX_PERMUTATIONS = 720
# At this share of the slowest pole's frequency, the response equals the steady-state gain to five digits.
NEAR_REST = 1e-5
# The pairing is checked again near the likely crossover, this multiple of the plant's own bandwidth.
CROSSOVER_RATIO = 3
# Above the logarithm of any float, so that a negative relative gain is always the last choice.
NEGATIVE_GAIN_COST = 1e3


@dataclass(frozen=True, kw_only=True, eq=False)
class Pairing:
    """The relative gain array (RGA), and the pairing of inputs with outputs that it advises for single loops.

    A relative gain is the gain from an input to an output with the other loops open, over that gain with
    the other loops closed. It has no unit, and 1 means that the other loops do not affect this one.

    Attributes
    ----------
    rga : ndarray, shape (outputs, inputs)
        The relative gains at steady state. With more inputs than outputs they come from the pseudo-inverse,
        and depend on the inputs' units.
    frequencies : ndarray
        A grid that covers the plant's dynamics, in radians per unit of time.
    rga_over_frequency : complex ndarray, shape (frequencies, outputs, inputs)
        The relative gains on that grid.
    inputs : tuple of int
        For each output, the position of the advised input, counted from 0.
    niederlinski : float
        The Niederlinski index: det G(0) over the product of the paired gains. If it is negative and the
        plant is stable, no single loops with integral action are stable.
    advice : tuple of str
        The pairing in words, and any warnings about it.

    Examples
    --------
    >>> import unbraid
    >>> pairing = unbraid.analyze("examples/wood_berry.toml").pairing
    >>> pairing.rga.round(2).tolist()
    [[2.01, -1.01], [-1.01, 2.01]]
    >>> pairing.inputs, round(pairing.niederlinski, 3)
    ((0, 1), 0.498)
    """

    rga: Array
    frequencies: Array
    rga_over_frequency: Array
    inputs: tuple[int, ...]
    niederlinski: float
    advice: tuple[str, ...]


def near_rest(plant: System) -> float:
    """A frequency below all that the plant does. Unlike zero, it gives integrators a finite gain."""
    return NEAR_REST * float(loop.speeds(plant).min())


def relative_gains(G: Array) -> Array:
    """Of one matrix or a stack of them. A square one is scaled first, which only lessens round-off."""
    if G.shape[-1] != G.shape[-2]:
        return np.asarray(G * np.linalg.pinv(G, rcond=0).mT)
    rows, columns = matrices.equilibrate(np.abs(G).reshape(-1, *G.shape[-2:]).max(axis=0))
    scaled = rows[:, None] * G * columns
    return np.asarray(scaled * np.linalg.pinv(scaled, rcond=0).mT)


def pairing(plant: System) -> Pairing:
    grid, rest = loop.frequencies(plant, per_decade=10), plant.frequency_response(near_rest(plant))
    rga, names = relative_gains(rest).real, plant.inputs
    inputs = _ranked(rga, rest)[0]
    paired, index = rga[range(len(inputs)), inputs], _niederlinski(rest, inputs)
    pairs = (
        f"{y!r} with {names[j]!r} ({gain:.3g})"
        for y, j, gain in zip(plant.outputs, inputs, paired, strict=True)
    )
    advice = [f"For single loops, pair {', '.join(pairs)}; the Niederlinski index is then {index:.3g}."]
    poles = rates(plant.resolvent.poles, plant.dt)
    if (poles.real > near_rest(plant)).any():
        advice.append("The plant is unstable, so the usual rules on the signs of these numbers do not hold.")
    elif index <= 0 or (paired <= 0).any():
        advice.append(
            "No pairing has positive relative gains and a positive Niederlinski index: single loops would "
            "be unstable, or become so if one of them were opened."
        )
    if np.abs(rga).max() > LARGE_RELATIVE_GAIN:
        advice.append(
            f"A relative gain of {np.abs(rga).max():.3g} makes decoupling fragile: small errors in the "
            "actuators' gains bring the interaction back. Keep the decoupler out of the feedback (dof = 2)."
        )
    crossover = min(CROSSOVER_RATIO * float(np.exp(np.log(natural_speeds(plant, grid)).mean())), grid[-1])
    faster = linear_sum_assignment(np.abs(np.abs(relative_gains(plant.frequency_response(crossover))) - 1))[1]
    if tuple(faster) != inputs:
        advice.append(
            f"Near the likely crossover frequency, {crossover:.2g}, the relative gains favour the inputs "
            f"{', '.join(repr(names[j]) for j in faster)} instead."
        )
    return Pairing(
        rga=rga,
        frequencies=grid,
        rga_over_frequency=relative_gains(plant.frequency_response(grid)),
        inputs=inputs,
        niederlinski=index,
        advice=tuple(advice),
    )


def sound_pairings(plant: System) -> list[tuple[int, ...]]:
    """The advised pairing, then the others whose relative gains and index are all positive."""
    rest = plant.frequency_response(near_rest(plant))
    rga = relative_gains(rest).real
    best, *others = _ranked(rga, rest)
    rows = range(len(rga))
    return [best, *(k for k in others if (rga[rows, k] > 0).all() and _niederlinski(rest, k) > 0)]


def _ranked(rga: Array, rest: Array) -> list[tuple[int, ...]]:
    """Positive relative gains nearest to one, by their ratio, with a positive index if there is a choice."""
    p, m = rga.shape
    costs = np.abs(np.log(np.abs(rga) + TINY)) + NEGATIVE_GAIN_COST * (rga <= 0)
    options = [tuple(linear_sum_assignment(costs)[1].tolist())]
    if math.perm(m, p) <= MAX_PERMUTATIONS:
        options += itertools.permutations(range(m), p)
    return sorted(
        dict.fromkeys(options),
        key=lambda inputs: (not _niederlinski(rest, inputs) > 0, costs[range(p), inputs].sum()),
    )


def _niederlinski(rest: Array, inputs: tuple[int, ...]) -> float:
    paired = rest[:, inputs]
    return float(np.linalg.det(paired / np.diag(paired)).real) if np.diag(paired).all() else 0.0
