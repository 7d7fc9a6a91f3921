"""Entries that share a growing pole must share its state too, since no feedback could hold a second copy."""

from dataclasses import replace

import numpy as np

from unbraid.model.lti import matrices
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.stability import MARGINAL, lasting, rates
from unbraid.sim.engine.stack import Stack, groups

# A singular value under this share of the largest is round-off.
NEGLIGIBLE = 1e-11
# Beside a pole, at this share of the plant's fastest rate, it outweighs the others.
BESIDE = 1e-7
# At half the distance from a pole, the gain doubles in each direction that shows it, and stays in the others.
DOUBLED = 1.5


def count_growing(A: Array, dt: float) -> Array:
    """By run, how many poles grow exponentially."""
    return np.asarray(np.isfinite(_growing(A, dt)).sum(axis=1))


def _growing(A: Array, dt: float) -> Array:
    """By run, the poles that grow exponentially; NaN in the place of each other one."""
    poles = np.linalg.eigvals(A)
    speeds = rates(poles, dt)
    scale = 1 / dt if dt else np.abs(speeds).max(axis=1, keepdims=True, initial=0)
    return np.asarray(np.where(speeds.real > MARGINAL * scale, poles, np.nan))


def shows_lasting_poles(plants: Stack) -> Array:
    """Mask of the runs in whose response every pole that does not decay is sure to appear.

    That is only found out if those poles all lie at one place, as integrators do.
    """
    poles = np.linalg.eigvals(plants.A).astype(complex)
    kept = np.array([lasting(row, plants.dt) for row in poles])
    if (found := ~kept.max(axis=1, initial=False)).all():
        return np.asarray(found)
    plants, poles, kept = plants.part(~found), poles[~found], kept[~found]
    place = poles[np.arange(plants.runs), kept.argmax(axis=1)]
    gap = BESIDE * np.abs(poles).max(axis=1)
    gap[gap == 0] = BESIDE  # Nothing but integrators.
    near, far = (np.linalg.svdvals(plants.response(place + k * gap)) for k in (1, 2))
    shown = ((near > DOUBLED * far) & (near > NEGLIGIBLE * near[:, :1])).sum(axis=1)
    together = (~kept | (poles == place[:, None])).all(axis=1)
    found[~found] = together & (shown >= kept.sum(axis=1))
    return np.asarray(found)


def without_copies(plants: Stack) -> Stack:
    """Without the growing modes that no output sees or no input moves.

    The last run says how many those are. A run with another number of them gets no finite numbers.
    """
    return _without_unseen(_without_unseen(plants).T).T


def _without_unseen(plants: Stack) -> Stack:
    finite = np.asarray(np.isfinite(plants.M).all(axis=(1, 2)))
    M, n = np.where(finite[:, None, None], plants.M, 0), plants.order
    # Only the groups of states that have a growing mode are touched.
    chosen = [one for one in groups(M[:, :n, :n]) if count_growing(M[-1:, one[:, None], one], plants.dt)[0]]
    if len(chosen) < 2:
        return plants
    states = np.concatenate(chosen)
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
    poles, identity = np.sort(_growing(A, dt), axis=1), np.eye(A.shape[1])
    scale = np.abs(A).max(axis=(1, 2), keepdims=True).clip(min=matrices.TINY)
    decaying, seen = identity + 0j * A, [C / np.abs(C).max(axis=2, keepdims=True).clip(min=matrices.TINY)]
    for pole in poles.T[np.isfinite(poles).any(axis=0)]:
        factor = (A - pole[:, None, None] * identity) / scale
        decaying = decaying @ np.where(np.isfinite(factor), factor, identity)
        seen.append(seen[-1] @ A / scale)
    return np.concatenate([decaying.real, *seen], axis=1)
