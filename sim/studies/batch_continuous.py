"""One continuous controller around the plants of many runs, stepped as `engine/continuous.py` steps one.

A linear map is an array by run, with a row for each signal that it makes and a column for each that it reads.
"""

from collections.abc import Iterator

import numpy as np

from unbraid.model.lti import matrices
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.diagram import diagram
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.program import Builder, Kind, Program
from unbraid.sim.engine.continuous import applied_inputs
from unbraid.sim.scenarios.setup import Setup
from unbraid.sim.studies.stack import Stack, exponentials, shared

AFTER, MEAN, BEFORE = range(3)


def loop_program(setup: Setup, plants: Stack, step: float) -> Program:
    """As `continuous.loop_program`."""
    y0, _, u0 = setup.loop.problem.operating_point
    (p, m), limited = (len(y0), len(u0)), bool(np.isfinite(setup.limits).any())
    loop, n, times = _rational_part(_surroundings(setup, plants.C.shape[1], limited), plants, p + m)
    M, count = _three_sided(loop, n, step), times.shape[1]
    # For each side: the rows of [y; u; sent], and the columns of [r; d; noise; applied; late].
    rows, columns = (n + np.arange(size - n).reshape(3, -1) for size in M.shape[1:])
    sent, wide = rows[:, p + m :], columns.shape[1] - count
    given, applied, late = np.split(columns, [wide - m * limited, wide], axis=1)
    taps = [
        (late[side, k], sent[line, k], lags, weights)
        for k in range(count)
        for side, line, lags, weights in _taps(times[:, k] / step)
    ]
    if at_once := [tap for tap in taps if tap[3][tap[2] == 0].any()]:  # Delays under a step.
        places = sorted({column for column, *_ in at_once})
        feeds = np.zeros((len(M), len(places), M.shape[2]))
        for column, row, lags, weights in at_once:
            feeds[:, places.index(column)] += (weights * (lags == 0))[:, None] * M[:, row]
        M = _closed(M, np.array(places), feeds)

    builder, used = Builder(), np.asarray(M.any(axis=0))
    signals = builder.inputs("given", given.size)
    signals[:p] = builder.shifted("r", signals[:p], -y0)
    known = dict(zip(given.ravel().tolist(), signals, strict=True))
    known |= {k: builder.number(Kind.STATE, "x") for k in range(n)}
    feeders: dict[bytes, int] = {}  # Delays of the same signal share a line.
    senders = {
        row: feeders.setdefault(used[row].tobytes() + M[:, row, used[row]].tobytes(), row)
        for row in sent.ravel().tolist()
    }
    lines, read = {row: builder.line() for row in feeders.values()}, {}
    terms: dict[int, list[tuple[int, Array]]] = {column: [] for column in late.ravel().tolist()}
    for column, row, lags, weights in taps:
        if (weights := weights * (lags > 0)).any() and used[senders[row]].any():
            if (key := (senders[row], lags.tobytes())) not in read:
                read[key] = builder.tap(lines[senders[row]], np.maximum(lags, 1))
            terms[column].append((read[key], weights))
    for column, pairs in terms.items():
        if pairs:
            sources, shares = zip(*pairs, strict=True)
            known[column] = builder.sum("late", sources, shared(np.column_stack(shares)))

    def summed(row: int) -> int:
        """Of the columns that are known so far. The states' part is apart, since two sides share it."""
        present = [k for k in np.flatnonzero(used[row]).tolist() if k in known]
        parts = [
            builder.sum("part", [known[k] for k in some], shared(M[:, row, some]))
            for some in ([k for k in present if k < n], [k for k in present if k >= n])
            if some
        ]
        return builder.sum("row", parts, np.ones(len(parts)))

    asked = rows[: 3 if limited else 1, p : p + m].ravel()
    u = [summed(row) for row in asked]
    if limited:
        direct = M[:, asked[:, None], applied.ravel()]
        u = applied_inputs(builder, u, direct, setup.limits - np.outer([1, 1, 0], u0), step)
        known |= dict(zip(applied.ravel().tolist(), u, strict=True))
    outputs = builder.shifted("out", [summed(row) for row in rows[AFTER, :p]] + u[:m], np.r_[y0, u0])
    for row, line in lines.items():
        builder.push(line, summed(row))
    builder.updates |= {known[k]: summed(k) for k in range(n)}
    return builder.program(outputs)


def _surroundings(setup: Setup, outputs: int, limited: bool) -> System:
    """All but the plant: from [r; d; noise; applied; y; z] to [y; u; the plant's inputs]."""
    controller, (p, m) = setup.exact_controller, setup.truth.plant.shape
    widths = {"r": p, "d": len(setup.used), "noise": (outputs - p) * setup.is_noisy, "applied": m * limited}
    seen = ["r", "z + noise" if setup.is_noisy else "z", *["d"] * (controller.shape[1] > outputs)]
    return diagram(
        widths | {"y": p, "z": outputs - p},
        {"u": (controller, ", ".join(seen))},
        f"y, u, {'applied' if limited else 'u'}, d",
    )


def _rational_part(around: System, plants: Stack, shown: int) -> tuple[Array, int, Array]:
    """From [x; given; late] to [dx/dt; the `shown` outputs; sent]; the count of states; and the delays."""
    (runs, q, n), k, (height, width) = plants.C.shape, around.order, around.shape
    fixed = np.block([[around.A, around.B], [around.C, around.D]])
    own = np.block([np.concatenate([plants.A, plants.C], axis=1), plants.columns.mT])
    # The plant's states come first, and its outputs and paths last.
    M = np.zeros((runs, n + len(fixed) + q, n + fixed.shape[1] + len(plants.inputs)))
    paths, outputs = np.arange(n + fixed.shape[1], M.shape[2]), np.arange(M.shape[1] - q, M.shape[1])
    M[:, n:-q, n : paths[0]] = fixed
    M[:, np.r_[:n, outputs][:, None], np.r_[:n, paths]] = own
    n, delayed = n + k, plants.times.any(axis=0)
    sent = n + shown + plants.inputs
    M = _closed(M, np.r_[n + width - q : n + width, paths[~delayed]], M[:, np.r_[outputs, sent[~delayed]]])
    rows = np.r_[: n + shown, n + height : outputs[0], sent[delayed]]
    columns = np.r_[: n + width - q, n + width : paths[0], paths[delayed]]
    return (
        M[:, rows[:, None], columns],
        n,
        np.hstack([np.tile(around.delays, (runs, 1)), plants.times[:, delayed]]),
    )


def _three_sided(loop: Array, n: int, step: float) -> Array:
    """One step. All but the states stand three times, for the sides."""
    A, B, C, D = loop[:, :n, :n], loop[:, :n, n:] * step, loop[:, n:, :n], loop[:, n:, n:]
    (runs, p, m), (moved, first, second) = D.shape, exponentials(A * step)
    M = np.zeros((runs, n + 3 * p, n + 3 * m))
    M[:, :n, :n], M[:, :n, n + m : n + 2 * m] = moved, first @ B
    for side, parts in enumerate([(C, D), (C @ first, D + C @ second @ B), (C, D)]):
        rows = M[:, n + side * p : n + (side + 1) * p]
        rows[:, :, :n], rows[:, :, n + side * m : n + (side + 1) * m] = parts
    return M


def _taps(samples: Array) -> Iterator[tuple[int, int, Array, Array]]:
    """What one delay reads: for which side, from which side's line, at what lags and with what weights.

    Between two steps, a signal runs from just after the first to just before the second.
    """
    whole, part = split_samples(samples)
    between = part > 0
    yield AFTER, BEFORE, whole, (1 - part) * between
    yield AFTER, AFTER, whole + between, np.where(between, part, 1.0)
    yield MEAN, MEAN, whole, 1 - part
    yield MEAN, MEAN, whole + 1, part
    yield BEFORE, BEFORE, whole, 1 - part
    yield BEFORE, AFTER, whole + between, part


def _closed(M: Array, columns: Array, feeds: Array) -> Array:
    """The map once `feeds` are added to these of its columns, with no delay."""
    inner = feeds[:, :, columns]
    if inner.any():
        feeds = (
            np.linalg.inv(np.eye(len(columns)) - inner) * matrices.reach(np.abs(inner).max(axis=0))
        ) @ feeds
    return np.asarray(M + M[:, :, columns] @ feeds)
