"""How far the gains of a plant are from a singular matrix, entry by entry."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from unbraid.model.lti import loop, matrices
from unbraid.model.lti.matrices import TINY, Array
from unbraid.model.lti.system import System

# Rohn's formula takes 4^(n - 1) eigenvalue problems: 16,384 of them at this size, or half a second.
MAX_EXACT_SIZE = 8
SEARCH_STARTS, SEARCH_STEPS = 200, 20  # Of the search that takes its place in a larger matrix.
# The gains of an integrating plant are read this far below its slowest mode, where their ratios have settled.
NEAR_REST = 1e-7
# A pole that is nearer to rest than this share of that mode counts as an integrator.
AT_REST = 1e3 * NEAR_REST
# An eigenvalue counts as real if its imaginary part is round-off, which a double root magnifies to √ε.
REAL_WITHIN = 1e-7


class Singularity(NamedTuple):
    """G ∘ (1 + size · spreads · signs) is singular. If not `exact`, a smaller size may do as well."""

    size: float
    signs: Array
    exact: bool


def gains_at_rest(plant: System) -> Array:
    """G(0). If the plant integrates, G at a small real s instead, which has the same relative gains."""
    rest, slow = matrices.rest_point(plant.dt), NEAR_REST * float(loop.speeds(plant).min())
    if not integrates(plant) and np.isfinite(gains := plant(rest).real).all():
        return np.asarray(gains)
    return np.asarray(plant(rest + slow * (plant.dt or 1.0)).real)


def integrates(plant: System) -> bool:
    """Whether the plant has a pole at rest."""
    gaps = np.abs(plant.resolvent.poles - matrices.rest_point(plant.dt)) / (plant.dt or 1.0)
    return bool((gaps < AT_REST * loop.speeds(plant).min()).any())


def nearest_singular(gains: Array, spreads: Array | float = 1.0) -> Singularity:
    """The least multiple of the entries' relative `spreads` at which a square matrix can turn singular.

    It is 1/ρ for the largest real eigenvalue ρ of G⁻¹ diag(y) Δ diag(z) over all vectors of signs y and z,
    where Δ = |G| ∘ spreads (Rohn, Linear Algebra and its Applications 126, 1989).
    """
    size = len(gains)
    rows, columns = matrices.equilibrate(gains)
    scaled = rows[:, None] * gains * columns
    try:
        inverse = matrices.inverse(scaled)
    except np.linalg.LinAlgError:
        return Singularity(0.0, np.zeros(gains.shape), True)
    room, exact = np.abs(scaled) * spreads, size <= MAX_EXACT_SIZE
    patterns = _all_signs(size) if exact else _searched_signs(inverse, room)
    roots = np.linalg.eigvals(inverse @ (room * patterns))
    real = np.where(np.abs(roots.imag) <= REAL_WITHIN * np.abs(roots), roots.real, 0.0)
    pattern, root = np.unravel_index(np.abs(real).argmax(), real.shape)
    if not (largest := float(real[pattern, root])):
        return Singularity(math.inf, np.zeros(gains.shape), exact)
    return Singularity(1 / abs(largest), -np.sign(largest) * patterns[pattern] * np.sign(gains), exact)


def safe_error(gains: Array) -> float:
    """A relative error of the entries under which the matrix is proved regular. It is quick, and cautious."""
    try:
        return float(1 / matrices.spectral_radius(np.abs(matrices.inverse(gains)) @ np.abs(gains)))
    except np.linalg.LinAlgError:
        return 0.0


def _all_signs(size: int) -> Array:
    """Every y zᵀ, but for its overall sign, which only mirrors the eigenvalues."""
    halves = np.array([(1, *signs) for signs in itertools.product([1, -1], repeat=size - 1)])
    return np.asarray(halves[:, None, :, None] * halves[None, :, None, :]).reshape(-1, size, size)


def _searched_signs(inverse: Array, room: Array) -> Array:
    """Patterns that a power iteration on the signs leads to, from seeded starts."""
    right = np.random.default_rng(0).normal(size=(SEARCH_STARTS, len(room)))
    left = np.ones(right.shape)
    for _ in range(SEARCH_STEPS):
        left = (np.sign(right) * (np.abs(left) @ room)) @ inverse
        y = np.where(left < 0, -1, 1)
        right = (y * (np.abs(right) @ room.T)) @ inverse.T
        left, right = (v / np.abs(v).max(axis=1, keepdims=True).clip(min=TINY) for v in (left, right))
    return np.asarray(y[:, :, None] * np.where(right < 0, -1, 1)[:, None, :])
