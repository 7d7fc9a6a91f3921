"""Loops with a continuous controller, as programs.

All that lies between the delays is stepped by its matrix exponential, so stiffness and direct feedthrough
cost nothing. The states are driven by each signal's mean over the step, which a delay shifts without losing
any of its area: the error is of second order, jumps included. Two more chains carry the values just after and
just before each step, for the outputs.
"""

import math
from collections.abc import Iterator

import numpy as np

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti import matrices
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.matrices import Array
from unbraid.model.program import Builder, Kind, Program
from unbraid.sim.engine.stack import Stack, closed, exponentials, shared, wired

SIDES = ("after", "mean", "before")
AFTER, MEAN, BEFORE = range(3)
# Gauss-Seidel sweeps converge if the coupling's spectral radius is under one, but too slowly above this.
MAX_CONTRACTION = 0.9
SWEEP_DIGITS = 12  # They go on until the error has fallen by this many digits, nearly to round-off.


def loop_program(
    process: Stack, controller: Stack, step: float, noisy: bool, limits: Array, rest: tuple[Array, Array]
) -> Program:
    """From the signals [r; d; noise] on each of the three sides, to [y; u]. The controller may take d too.

    It is a batch with a program for each run. `rest` has y and u at the operating point. Where there are no
    limits, that u may have a row for each run.
    """
    y0, u0 = rest
    p, m, limited = len(y0), limits.shape[1], bool(np.isfinite(limits).any())
    loop = _loop(process, controller, p, noisy, limited)
    M, n, count = _three_sided(loop, step), loop.order, loop.delays.shape[1]
    # For each side: the rows of [y; u; sent], and the columns of [r; d; noise; applied; late].
    rows, columns = (n + np.arange(size - n).reshape(3, -1) for size in M.shape[1:])
    sent, wide = rows[:, p + m :], columns.shape[1] - count
    given, applied, late = np.split(columns, [wide - m * limited, wide], axis=1)
    taps = [
        (late[side, k], sent[line, k], lags, weights)
        for k in range(count)
        for side, line, lags, weights in _taps(loop.delays[:, k] / step)
    ]
    if at_once := [tap for tap in taps if tap[3][tap[2] == 0].any()]:  # Delays under a step.
        places = sorted({column for column, *_ in at_once})
        feeds = np.zeros((len(M), len(places), M.shape[2]))
        for column, row, lags, weights in at_once:
            feeds[:, places.index(column)] += (weights * (lags == 0))[:, None] * M[:, row]
        M = closed(M, np.array(places), feeds)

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

    def row_value(row: int) -> int:
        """Of the columns that are known so far. The states' part is apart, since two sides share it."""
        present = [k for k in np.flatnonzero(used[row]).tolist() if k in known]
        parts = [
            builder.sum("part", [known[k] for k in some], shared(M[:, row, some]))
            for some in ([k for k in present if k < n], [k for k in present if k >= n])
            if some
        ]
        return builder.sum("row", parts, np.ones(len(parts)))

    asked = rows[: 3 if limited else 1, p : p + m].ravel()
    u = [row_value(row) for row in asked]
    if limited:
        direct = M[:, asked[:, None], applied.ravel()]
        u = _applied_inputs(builder, u, direct, limits - np.outer([1, 1, 0], u0), step)
        known |= dict(zip(applied.ravel().tolist(), u, strict=True))
    y = [row_value(row) for row in rows[AFTER, :p]]
    outputs = builder.shifted("y", y, y0) + builder.shifted("u", u[:m], u0)
    for row, line in lines.items():
        builder.push(line, row_value(row))
    builder.updates |= {known[k]: row_value(k) for k in range(n)}
    return builder.program(outputs)


def _loop(process: Stack, controller: Stack, p: int, noisy: bool, limited: bool) -> Stack:
    """From [r; d; noise; applied] to [y; u]. With limits, the plant gets the applied inputs, and not u."""
    (outputs, inputs), m = process.shape, controller.shape[0]
    widths = [p, outputs - p, m, p, inputs - m, (outputs - p) * noisy, m * limited]
    y, z, u, r, d, noise, applied = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    seen = [r, z + noise if noisy else z, *[d] * (controller.shape[1] > outputs)]
    feeds = np.vstack([applied if limited else u, d, *seen])
    return wired(process, controller, feeds, np.vstack([y, u])[:, : outputs + m])


def _three_sided(loop: Stack, step: float) -> Array:
    """One step. All but the states stand three times, for the sides."""
    n = loop.order
    A, B, C, D = loop.A, loop.M[:, :n, n:] * step, loop.M[:, n:, :n], loop.M[:, n:, n:]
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


def _applied_inputs(
    builder: Builder, asked: list[int], direct: Array, limits: Array, step: float
) -> list[int]:
    """Solve applied = limited(asked + direct applied), by Gauss-Seidel sweeps. `direct` is by run."""
    m, own = limits.shape[1], 1 - np.diagonal(direct, axis1=-2, axis2=-1)
    cross = direct * (1 - np.eye(3 * m))
    if (own <= 0).any() or (
        ratio := float(matrices.spectral_radius(np.abs(cross) / own[..., None]).max())
    ) > MAX_CONTRACTION:
        raise UnsupportedError(
            "The limits lie in an instantaneous loop with strong coupling, "
            "which may have no single solution. "
            "Give the controller a sample time, or the scenario a shorter step or a computation_delay."
        )
    sweeps = 1
    if cross.any():
        digits_per_sweep = -math.log10(max(ratio, 10.0**-SWEEP_DIGITS))
        sweeps = m + math.ceil(SWEEP_DIGITS / digits_per_sweep)
    previous = [builder.number(Kind.STATE, f"mean{k}") for k in range(m)]
    bounds = [
        builder.bounds(k, previous[k], low, high, rate * step * share)
        for share in (0.5, 1, 0.5)
        for k, (low, high, rate) in enumerate(limits.T)
    ]
    applied, weights = previous * 3, np.insert(cross, 0, 1, axis=-1) / own[..., None]
    for _ in range(sweeps):
        for k in range(3 * m):
            wanted = builder.sum("wanted", [asked[k], *applied], shared(weights[:, k]))
            applied[k] = builder.clamp("applied", wanted, *bounds[k])
    builder.updates |= dict(zip(previous, applied[m : 2 * m], strict=True))
    return applied
