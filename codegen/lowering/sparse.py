"""Fewer operations for the same controller: better coordinates, and sums that rows share."""

import heapq

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.model.lti.reduction import parted_modes
from unbraid.model.lti.system import System
from unbraid.model.schedule.position import varies

# Numbers that differ by less than this share differ only by the round-off of flattening a block diagram.
SAME = 1e-11
# The search for shared sums compares every row with every other, and takes too long beyond this many.
MAX_SHARED_ROWS = 300
# The search ends when the shared sums have made this many rows of each, which bounds its memory.
MOST_ROWS_PER_ROW = 3
# After a change of coordinates, an entry under this share of the largest is round-off: in B and C, which go
# through a linear solve, and in A.
ROUND_OFF_BC = 1e-13
ROUND_OFF_A = 1e-14
# A state is scaled by no more than this, or its inverse, so that it stays well inside the range of a float32.
MAX_SCALE = 1e8
# A new sum costs a temporary, which counts as this many terms. A row that exists is thus preferred.
NEW_ROW_COST = 0.5


def in_sections(system: System) -> System:
    """With a block-diagonal A."""
    if not system.order:
        return system
    # A - I keeps its digits when sampling is fast.
    change, B, C = parted_modes(system.A - np.eye(system.order), system.B, system.C)
    B = _without_round_off(B, ROUND_OFF_BC, axis=0)
    C = _without_round_off(C, ROUND_OFF_BC, axis=1)
    change = _without_round_off(change, ROUND_OFF_A, axis=None)
    return System(np.eye(len(B)) + change, B, C, system.D, delays=system.delays, dt=system.dt)


def _without_round_off(matrix: Array, share: float, *, axis: int | None) -> Array:
    return np.where(np.abs(matrix) > share * np.abs(matrix).max(axis=axis, keepdims=True), matrix, 0)


def with_unit_weights(system: System) -> System:
    """Scale each delay line by its last input, and each state by its first output.

    A weight of one needs no multiplication.
    """
    (A, B, C, D), (p, m) = system.matrices, system.shape
    last_inputs = m - 1 - np.fliplr(D[p:, :m] != 0).argmax(axis=1)
    last = D[range(p, len(D)), last_inputs]
    rows, columns = (np.r_[np.ones(size), _moderate(last)] for size in (p, m))
    B, C, D = B * columns, C / rows[:, None], D * columns / rows[:, None]
    first_outputs = (C != 0).argmax(axis=0)
    scale = _moderate(C[first_outputs, range(len(A))])
    scaled = A * scale[:, None] / scale
    np.fill_diagonal(scaled, np.diag(A))
    return System(scaled, B * scale[:, None], C / scale, D, delays=system.delays, dt=system.dt)


def _moderate(scales: Array) -> Array:
    return np.where((np.abs(scales) > 1 / MAX_SCALE) & (np.abs(scales) < MAX_SCALE), scales, 1.0)


def difference(first: Array, second: Array) -> Array:
    """With an exact zero where only round-off is left."""
    return np.where(np.abs(first - second) > SAME * np.abs(second), first - second, 0.0)


def shared(matrices: Array) -> Array:
    """The rows and some more, with a column for each of them, such that proportional parts are summed once.

    Flattening a block diagram spreads each inner signal over many rows. This finds those signals again.
    There is a matrix for each point of a schedule. Only a sum that is the same at all of them is shared, so
    that interpolating the result is interpolating the matrices.
    """
    points, count, width = matrices.shape
    if count > MAX_SHARED_ROWS:
        return matrices
    most = MOST_ROWS_PER_ROW * count
    stack = np.zeros((points, most, width + most))
    stack[:, :count, :width] = matrices
    # Parts that are proportional in a mixture with such weights are so at each point, as good as surely.
    mixture = np.sqrt(np.arange(1.0, points + 1))
    # The rows by what they saved when last examined, the most first.
    queue = [(-np.inf, k) for k in range(count)]
    while queue and count < most:
        row, rows = heapq.heappop(queue)[1], np.tensordot(mixture, stack[:, :count], 1)
        saving, columns, users = _best_part(rows, row)
        if saving <= 0:
            continue
        direction, part = rows[row, columns] / rows[row, columns[0]], stack[:, row, columns]
        if difference(part, part[:, :1] * direction).any():
            continue
        if not queue or saving >= -queue[0][0]:  # Else it waits for those that may save more.
            whole = [k for k in users if np.count_nonzero(rows[k]) == len(columns)]
            whole = [k for k in whole if not varies(stack[:, k]).any()]
            source = min(whole, key=lambda k: -(np.abs(stack[0, k]) == 1).sum(), default=count)
            if not whole:
                stack[:, count, columns] = direction
                heapq.heappush(queue, (-np.inf, count))
                count += 1
            for k in users[users != source]:
                stack[:, k, width + source] = stack[:, k, columns[0]] / stack[0, source, columns[0]]
                stack[:, k, columns] = 0
            units = np.abs(np.abs(stack) - 1) < SAME
            stack[units] = np.sign(stack[units])
        heapq.heappush(queue, (-saving, row))
    return stack[:, :count, : width + count]


def _best_part(rows: Array, row: int) -> tuple[float, Array, Array]:
    """The terms saved, the columns of a part of this row, and the rows that have a multiple of it."""
    columns = np.flatnonzero(rows[row])
    ratios = rows[:, columns] / rows[row, columns]
    # Another row has a multiple of a part wherever its ratios to this row are equal.
    ordered = np.sort(ratios, axis=1)
    twins = (np.diff(ordered) < SAME * np.abs(ordered[:, 1:])) & (np.arange(len(rows)) != row)[:, None]
    # The tolerance doubles with each further comparison, so that what passed one passes the next.
    parts = np.abs(ratios[twins.nonzero()[0]] / ordered[:, 1:][twins][:, None] - 1) < 2 * SAME
    best = 0.0, columns, columns
    for part in {part.tobytes(): part for part in parts}.values():
        chosen = ratios[:, part]
        users = np.flatnonzero(np.ptp(chosen, axis=1) < 4 * SAME * np.abs(chosen[:, 0]))
        size = int(part.sum())
        is_a_row = (np.count_nonzero(rows[users], axis=1) == size).any()
        saving = (len(users) - 1) * (size - 1) - (0 if is_a_row else NEW_ROW_COST)
        if saving > best[0]:
            best = saving, columns[part], users
    return best
