"""Entries that share a growing pole must share its state too, since no feedback could hold a second copy."""

from dataclasses import replace

import numpy as np

from unbraid.model.lti import matrices
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.stability import rates
from unbraid.sim.engine.stack import Stack
from unbraid.sim.scenarios.setup import LEAST_GROWTH

# A singular value under this share of the largest is round-off.
NEGLIGIBLE = 1e-11


def growing(A: Array, dt: float) -> Array:
    """By run, the poles that grow exponentially; NaN in the place of each other one."""
    poles = np.linalg.eigvals(A)
    speeds = rates(poles, dt)
    scale = 1 / dt if dt else np.abs(speeds).max(axis=1, keepdims=True, initial=0)
    return np.asarray(np.where(speeds.real > LEAST_GROWTH**2 * scale, poles, np.nan))


def without_copies(plants: Stack) -> Stack:
    """Without the growing modes that no output sees or no input moves.

    The last run says how many those are. A run with another number of them gets no finite numbers.
    """
    return _without_unseen(_without_unseen(plants).T).T


def _without_unseen(plants: Stack) -> Stack:
    finite = np.asarray(np.isfinite(plants.M).all(axis=(1, 2)))
    M, n = np.where(finite[:, None, None], plants.M, 0), plants.order
    links = np.asarray(M[:, :n, :n].any(axis=0))
    # Only the groups of states that have a growing mode are touched.
    groups = [np.flatnonzero(row) for row in np.unique(matrices.reach(links | links.T), axis=0)]
    groups = [one for one in groups if np.isfinite(growing(M[-1:, one[:, None], one], plants.dt)).any()]
    if len(groups) < 2:
        return plants
    states = np.concatenate(groups)
    _, sizes, directions = np.linalg.svd(_signs(M[:, states[:, None], states], M[:, n:, states], plants.dt))
    ranks = (sizes > NEGLIGIBLE * sizes[:, :1]).sum(axis=1)
    if ranks[-1] == len(states):
        return plants
    M[:, states] = directions @ M[:, states]
    M[:, :, states] = M[:, :, states] @ directions.mT
    M[~finite | (ranks != ranks[-1])] = np.nan
    unseen = states[ranks[-1] :]
    return replace(plants, M=np.delete(np.delete(M, unseen, axis=1), unseen, axis=2), order=n - len(unseen))


def _signs(A: Array, C: Array, dt: float) -> Array:
    """By run, a matrix whose null space has the states that grow and that give no sign of it through C."""
    poles, identity = np.sort(growing(A, dt), axis=1), np.eye(A.shape[1])
    scale = np.abs(A).max(axis=(1, 2), keepdims=True).clip(min=matrices.TINY)
    decaying, seen = identity + 0j * A, [C / np.abs(C).max(axis=2, keepdims=True).clip(min=matrices.TINY)]
    for pole in poles.T[np.isfinite(poles).any(axis=0)]:
        factor = (A - pole[:, None, None] * identity) / scale
        decaying = decaying @ np.where(np.isfinite(factor), factor, identity)
        seen.append(seen[-1] @ A / scale)
    return np.concatenate([decaying.real, *seen], axis=1)
