"""From rows at any times to unbroken stretches on an even grid."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from unbraid.model.lti.matrices import Array

# Fewer rows than this tell nothing of a gain, a lag and a dead time that the start of a record does not hide.
MIN_ROWS = 20
# A pause is a gap if it is this many times as long as 95% of the steps. Inputs are held over a shorter one.
GAP_STEPS = 10
# Rows that lie within this share of a step of an even grid are taken as they are. Interpolation would
# smooth the noise, and so understate it.
JITTER = 0.25
# A mean step within this share of a round one is taken for it. No test finds a time constant that closely.
NEARLY_NOMINAL = 0.002
# If more than this share of the rows repeat a time with other values, the clock is coarser than the sampling.
COARSE_CLOCK = 0.25
# Steps within this share of the median are usual. A missing row gives twice the step, which is outside it,
# and a clock that rounds 2.5 to 2 and 3 stays inside.
NEAR_MEDIAN = 0.6


@dataclass(frozen=True, eq=False)
class Stretch:
    """Rows in the order of their times. The values are the inputs, and then the outputs."""

    time: Array
    values: Array

    def __getitem__(self, rows: Array | slice) -> "Stretch":
        return Stretch(self.time[rows], self.values[rows])

    def __len__(self) -> int:
        return len(self.time)


def stretches(log: Stretch, inputs: int, notes: list[str]) -> list[Stretch]:
    """Each has rising times, no long gap, and no missing input. What was changed is added to `notes`."""
    steps = np.diff(log.time)
    if np.count_nonzero(steps < 0) > 3 * np.count_nonzero(steps > 0):
        log = log[::-1]
        notes.append("The newest row comes first, so the order was reversed.")
    found = []
    for run in _runs(log, notes):
        run = _with_inputs_held(_without_repeats(run, notes), inputs, notes)
        gaps = np.flatnonzero(np.diff(run.time) > _gap_limit(run.time)) + 1
        if len(gaps):
            notes.append(f"The log was split at {counted(len(gaps), 'long gap')}.")
        found += [run[start:stop] for start, stop in pairwise([0, *gaps, len(run)])]
    if short := sum(len(stretch) for stretch in found if len(stretch) < MIN_ROWS):
        notes.append(f"Left out: {counted(short, 'row')} in stretches of under {MIN_ROWS} rows.")
    return [stretch for stretch in found if len(stretch) >= MIN_ROWS]


def usual_step(parts: list[Stretch]) -> float:
    """The mean of the steps near the median, which neither missing rows nor rounded times disturb."""
    steps = np.concatenate([np.diff(part.time) for part in parts])
    median = np.quantile(steps, 0.5, method="lower")
    return float(f"{steps[np.abs(steps - median) <= NEAR_MEDIAN * median].mean():.6g}")


def nominal_step(parts: list[Stretch], step: float) -> float:
    """The round step that a logger was set to, if it missed that by jitter alone; and else `step`.

    A discrete model, and so its controller, gets this sample time.
    """
    nominal = float(f"{step:.2g}")
    jitter = np.concatenate([np.diff(part.time) for part in parts]).std()
    return nominal if abs(nominal - step) <= min(NEARLY_NOMINAL * step, jitter) else step


def is_even(stretch: Stretch, step: float) -> bool:
    """Whether the rows can stand as they are."""
    return bool(
        np.abs(stretch.time - stretch.time[0] - step * np.arange(len(stretch))).max() <= JITTER * step
    )


def is_coarser(step: float, own_step: float) -> bool:
    """Whether a grid has several rows to each point, so that they are averaged and not interpolated."""
    return step > 2 * own_step


def on_grid(stretch: Stretch, inputs: int, step: float, own_step: float) -> tuple[Array, Array]:
    """The inputs and outputs at every `step`, from rows that usually lie `own_step` apart.

    An input is its mean until the next grid point. An output is interpolated, or on a coarser grid is its
    mean around the grid point. So neither is shifted in time, which would bias the dead times.
    """
    if is_even(stretch, step):
        return stretch.values[:, :inputs], stretch.values[:, inputs:]
    averaged = is_coarser(step, own_step)
    margin = (step - own_step) / 2 if averaged else 0.0
    time = stretch.time - stretch.time[0] - margin
    grid = step * np.arange(max(int((time[-1] - margin) / step + JITTER) + 1, 1))
    u = [_held_means(time, signal, grid, step) for signal in stretch.values.T[:inputs]]
    output = _block_means if averaged else _interpolated
    y = [output(time, signal, grid, step) for signal in stretch.values.T[inputs:]]
    return np.column_stack(u), np.column_stack(y)


def counted(count: int, thing: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,} {thing}" if count == 1 else f"{count:,} {thing}s"


def _runs(log: Stretch, notes: list[str]) -> list[Stretch]:
    """Sorted rows. Where the clock starts again, sorting would mix two tests, so they are kept apart."""
    back = np.flatnonzero(np.diff(log.time) < 0) + 1
    if not len(back):
        return [log]
    restarts = []
    for start, middle, stop in zip([0, *back], back, [*back[1:], len(log)], strict=False):
        if min(middle - start, stop - middle) >= MIN_ROWS:
            before, after = log[start:middle], log[middle:stop]
            shared = (before.time >= after.time[0]) & (before.time <= after.time[-1])
            again = after.values[: shared.sum()]
            # Two exports that overlap hold the same rows twice.
            is_copy = np.array_equal(before.values[shared], again, equal_nan=True)
            if shared.sum() >= MIN_ROWS and not is_copy:
                restarts.append(middle)
    if restarts:
        notes.append(f"The clock starts again {counted(len(restarts), 'time')}, and the log was split there.")
    if len(back) > len(restarts):
        notes.append(
            f"Time runs backward in {counted(len(back) - len(restarts), 'place')}; the rows were sorted."
        )
    runs = [log[start:stop] for start, stop in pairwise([0, *restarts, len(log)])]
    return [run[np.argsort(run.time, kind="stable")] for run in runs]


def _without_repeats(run: Stretch, notes: list[str]) -> Stretch:
    repeats = np.diff(run.time) == 0
    if not repeats.any():
        return run
    starts = np.flatnonzero(np.r_[True, ~repeats])
    sizes = np.diff(starts, append=len(run))
    differ = repeats & (np.abs(np.diff(run.values, axis=0)) > 0).any(axis=1)
    if differ.mean() > COARSE_CLOCK and len(starts) > 2:
        # The first and the last tick may be partly logged, so they take the pace of their neighbours.
        ticks = np.diff(run.time[starts])
        paces = np.minimum(ticks, np.median(ticks))[1:] / sizes[1:-1]
        paces = np.r_[paces[0], paces, paces[-1]]
        firsts = run.time[starts]
        firsts[0] = firsts[1] - sizes[0] * paces[0]
        places = np.arange(len(run)) - np.repeat(starts, sizes)
        notes.append(
            f"The clock is coarse: {counted(repeats.sum(), 'row')} with a repeated time were spread evenly."
        )
        return Stretch(np.repeat(firsts, sizes) + places * np.repeat(paces, sizes), run.values)
    last = _last_known(run.values)[starts + sizes - 1]
    values = np.where(last >= starts[:, None], np.take_along_axis(run.values, last, axis=0), np.nan)
    notes.append(f"Merged: {counted(repeats.sum(), 'row')} with a repeated time. The last value counts.")
    return Stretch(run.time[starts], values)


def _last_known(values: Array) -> Array:
    """For each cell, the last row up to it in which its column has a value, or -1."""
    rows = np.arange(len(values), dtype=np.int32)[:, None]
    return np.maximum.accumulate(np.where(np.isfinite(values), rows, -1), axis=0)


def _with_inputs_held(run: Stretch, inputs: int, notes: list[str]) -> Stretch:
    """Rows in which an input is unknown for long are left out, and so become a gap.

    "Long" goes by that input's own pace, since some logs give a value only when it changes.
    """
    if np.isfinite(run.values[:, :inputs]).all():
        return run
    last = _last_known(run.values[:, :inputs])
    usable = np.asarray((last >= 0).all(axis=1))
    for signal, rows in zip(run.values.T, last.T, strict=False):
        known = np.flatnonzero(np.isfinite(signal))
        pauses = np.diff(run.time[known], append=run.time[-1])
        usable &= np.isfinite(signal) | ~np.isin(rows, known[pauses > _gap_limit(run.time[known])])
    if not usable.all():
        notes.append(
            f"Left out: {counted((~usable).sum(), 'row')} in which an input is unknown for too long to hold."
        )
    values = run.values.copy()
    values[:, :inputs] = np.take_along_axis(run.values[:, :inputs], last, axis=0)
    return Stretch(run.time, values)[usable]


def _gap_limit(time: Array) -> float:
    if len(time) < MIN_ROWS:
        return np.inf
    return float(GAP_STEPS * np.quantile(np.diff(time), 0.95, method="lower"))


def _held_means(time: Array, signal: Array, grid: Array, step: float) -> Array:
    ends = np.r_[time, max(time[-1], grid[-1]) + 2 * step]
    area = np.r_[0.0, np.cumsum((signal - signal[0]) * np.diff(ends))]
    means = signal[0] + np.diff(np.interp(np.r_[grid, grid[-1] + step], ends, area)) / step
    # Where the input stands still, its value is taken as it is, free of the round-off of the sums.
    held = signal[np.maximum(np.searchsorted(time, grid + step / 2, side="right") - 1, 0)]
    return np.asarray(np.where(np.abs(means - held) <= 1e-6 * np.ptp(signal), held, means))


def _interpolated(time: Array, signal: Array, grid: Array, step: float) -> Array:
    """NaN where no value was logged nearby."""
    time, signal = time[np.isfinite(signal)], signal[np.isfinite(signal)]
    if not len(time):
        return np.full(len(grid), np.nan)
    reach = (0.5 + JITTER) * step
    is_near = np.searchsorted(time, grid + reach) > np.searchsorted(time, grid - reach)
    return np.asarray(np.where(is_near, np.interp(grid, time, signal), np.nan))


def _block_means(time: Array, signal: Array, grid: Array, step: float) -> Array:
    known = np.isfinite(signal)
    blocks = np.floor(time[known] / step + 0.5).astype(int)
    counts, sums = (np.bincount(blocks, weights, len(grid))[: len(grid)] for weights in (None, signal[known]))
    return np.asarray(np.where(counts > 0, sums / np.maximum(counts, 1), np.nan))
