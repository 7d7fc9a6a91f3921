"""A discrete system as straight-line arithmetic. The simulator runs it, and the generated code spells it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.matrices import Array
from unbraid.model.system import System, split_samples

MAX_DELAY_SAMPLES = 10_000_000
# A state that moves by less than this share per sample loses its increments in a plain float32 sum.
COMPENSATE_BELOW = 1e-3


class Recurrence(NamedTuple):
    """One sample of a system. Values stand in this order, and each row appends one:

        states, inputs, taps | delayed signals, outputs, signals sent into the lines, increments

    A row is a weighted sum of earlier values, added from left to right in the type of `weights`. A tap
    reads what was sent into a delay line `tap_lags` samples ago. Last, each state gains its increment.
    """

    states: int
    inputs: int
    delayed: int
    outputs: int
    compensated: bool  # Whether each state carries the round-off of its sum along (Kahan).
    line_lengths: Array
    tap_lines: Array
    tap_lags: Array
    row_starts: Array
    sources: Array
    weights: Array


def rounded(system: System, dtype: type) -> System:
    """The system that a recurrence of this type computes, were its sums exact."""
    identity = np.eye(system.order)
    with np.errstate(over="ignore", under="ignore"):
        parts: list[Array] = [M.astype(dtype) for M in (system.A - identity, system.B, system.C, system.D)]
    if not all(np.isfinite(M).all() for M in parts):
        raise UnsupportedError('A coefficient is too large for float32. Set precision = "float64".')
    A, B, C, D = (np.where(np.abs(M) < np.finfo(dtype).tiny, 0, M).astype(float) for M in parts)
    return System(identity + A, B, C, D, delays=system.delays, dt=system.dt)


def recurrence(system: System, dtype: type = np.float64) -> Recurrence:
    system = rounded(system._pruned(), dtype)
    (p, m), n, count = system.shape, system.order, len(system.delays)
    whole, fraction = split_samples(system.delays / system.dt)
    # Delays of the same signal share a line.
    feeds: dict[tuple[float, ...], int] = {}
    lines = [feeds.setdefault(tuple(row), len(feeds)) for row in np.hstack([system.C[p:], system.D[p:]])]
    reads = [
        {(line, int(lag)): 1 - part} | ({(line, int(lag) + 1): part} if part else {})
        for line, lag, part in zip(lines, whole, fraction, strict=True)
    ]
    taps = sorted({tap for read in reads for tap in read})
    lengths = [max(lag for owner, lag in taps if owner == line) for line in range(len(feeds))]
    if sum(lengths) > MAX_DELAY_SAMPLES:
        raise InputError(
            f"At a sample time of {system.dt:g} the delays take {sum(lengths):,} samples of memory, and the "
            f"limit is {MAX_DELAY_SAMPLES:,}. Raise sample_time."
        )
    change = system.A - np.eye(n)
    sent = np.array(list(feeds)).reshape(len(feeds), n + m + count)
    sums = np.vstack([np.hstack([system.C[:p], system.D[:p]]), sent, np.hstack([change, system.B])])
    mixes = np.array([[read.get(tap, 0.0) for tap in taps] for read in reads]).reshape(count, len(taps))
    rows = csr_array(
        np.block(
            [
                [np.zeros((count, n + m)), mixes, np.zeros((count, count))],
                [sums[:, : n + m], np.zeros((len(sums), len(taps))), sums[:, n + m :]],
            ]
        )
    )
    slowest = min(np.abs(np.linalg.eigvals(change)).min(initial=1.0), 1 / max(lengths, default=1))
    return Recurrence(
        states=n,
        inputs=m,
        delayed=count,
        outputs=p,
        compensated=bool(n and dtype is np.float32 and slowest < COMPENSATE_BELOW),
        line_lengths=np.array(lengths, np.int64),
        tap_lines=np.array([line for line, _ in taps], np.int64),
        tap_lags=np.array([lag for _, lag in taps], np.int64),
        row_starts=rows.indptr.astype(np.uint32),
        sources=rows.indices.astype(np.uint32),
        weights=rows.data.astype(dtype),
    )
