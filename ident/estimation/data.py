"""Records as the fits see them: scaled, end to end, and with time counted in rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from unbraid.ident.logs.record import Record
from unbraid.model.errors import InputError
from unbraid.model.lti.delays import same_times
from unbraid.model.lti.matrices import Array

Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]

# An entry has three parameters or more, and each needs a few values beside those that are held out.
LEAST_VALUES_PER_INPUT = 10
# The rows are cut into this many blocks, whose scatter shows what is chance. One row in four is held out.
BLOCKS, HELD_OUT_EVERY = 24, 4
# A signal that varies by less than this share of its size varies by round-off alone.
ROUND_OFF = 1e-13


@dataclass(frozen=True, eq=False)
class Scaling:
    """The standard deviation of each signal within the records, and the mean of each output."""

    u: Array
    y: Array
    y_mean: Array

    @classmethod
    def of(cls, records: Sequence[Record]) -> "Scaling":
        inputs = [_moments([record.u[:, j] for record in records]) for j in range(len(records[0].inputs))]
        outputs = [_moments([record.y[:, i] for record in records]) for i in range(len(records[0].outputs))]
        for name, (mean, deviation) in zip(records[0].inputs, inputs, strict=True):
            if deviation <= ROUND_OFF * abs(mean):
                raise InputError(
                    f"The input {name!r} never moves within a log, so its effect cannot be seen. Leave it "
                    "out, or add a test in which it is stepped."
                )
        for name, (mean, deviation) in zip(records[0].outputs, outputs, strict=True):
            if deviation <= ROUND_OFF * abs(mean):
                raise InputError(
                    f"The output {name!r} never moves within a log. Check its sensor and its column, or "
                    "leave it out."
                )
        return cls(np.array(inputs)[:, 1], np.array(outputs)[:, 1], np.array(outputs)[:, 0])

    @property
    def gains(self) -> Array:
        """What turns scaled gains, outputs × inputs, into the user's units."""
        return np.asarray(self.y[:, None] / self.u)


@dataclass(frozen=True, eq=False)
class Data:
    """Signals × rows. In each record, the inputs are counted from their values in its first row."""

    u: Array
    y: Array
    spans: tuple[slice, ...]

    @classmethod
    def of(cls, records: Sequence[Record], scaling: Scaling) -> "Data":
        u = np.concatenate([record.u - record.u[0] for record in records]) / scaling.u
        y = (np.concatenate([record.y for record in records]) - scaling.y_mean) / scaling.y
        ends = np.cumsum([0, *(record.rows for record in records)]).tolist()
        return cls(u.T.copy(), y.T.copy(), tuple(slice(*pair) for pair in pairwise(ends)))

    @property
    def rows(self) -> int:
        return int(self.u.shape[1])

    @cached_property
    def lengths(self) -> list[int]:
        return [span.stop - span.start for span in self.spans]

    @property
    def longest(self) -> int:
        return max(self.lengths)

    @cached_property
    def age(self) -> Array:
        """For each row, the time since its record began."""
        return np.concatenate([np.arange(length, dtype=float) for length in self.lengths])

    @cached_property
    def trend(self) -> Array:
        """A constant, and a ramp that rises by one over each record and is zero in its middle."""
        return np.array([np.ones(self.rows), self.age / np.repeat(self.lengths, self.lengths) - 0.5])

    @cached_property
    def moves(self) -> Array:
        """The change of each input from the row before."""
        return np.asarray(np.diff(self.u, prepend=0.0) * (self.age > 0))

    @cached_property
    def blocks(self) -> Rows:
        """The block to which each row belongs."""
        return np.arange(self.rows) * BLOCKS // self.rows

    @cached_property
    def held_out(self) -> Mask:
        """The last quarter of each record, since only a run into the future exposes a model of the drift.

        But if some input hardly moves there, or mostly there, then every fourth block: so placed that every
        signal leaves most of what it shows to the other rows.
        """
        shown = np.concatenate([self.moves**2, np.isfinite(self.y)])
        shares = shown / np.maximum(shown.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        # The first block is always fitted, since it alone shows the initial state.
        choices = [self.blocks % HELD_OUT_EVERY == phase for phase in range(HELD_OUT_EVERY - 1, 0, -1)]
        last = self.trend[1] >= 0.5 - 1 / HELD_OUT_EVERY
        if (shares @ last).min() > 1 / BLOCKS:
            choices.insert(0, last)
        return np.asarray(min(choices, key=lambda mask: max(0.5, (shares @ mask).max())))

    def by_record(self, function: Callable[[Array], Array], signals: Array) -> Array:
        """Apply a filter along the rows, which starts anew in each record."""
        if len(self.spans) == 1:
            return function(signals)
        return np.concatenate([function(signals[..., span]) for span in self.spans], axis=-1)

    def delayed(self, signals: Array, rows: int) -> Array:
        """The signals so many rows later, and zero until then."""
        if not rows:
            return signals
        later = np.zeros_like(signals)
        for span in self.spans:
            if span.start + rows < span.stop:
                later[..., span.start + rows : span.stop] = signals[..., span.start : span.stop - rows]
        return later


def check_records(records: Sequence[Record]) -> None:
    """Refuse records that cannot be fitted together."""
    if not records:
        raise InputError("There is nothing to fit. Give at least one log.")
    first = records[0]
    for record in records:
        if (record.inputs, record.outputs) != (first.inputs, first.outputs):
            raise InputError(
                f"{record.name} has other inputs or outputs than {first.name}. Give all logs the same."
            )
        if not same_times(record.sample_time, first.sample_time):
            raise InputError(
                f"{record.name} has a sample time of {record.sample_time:g}, and {first.name} of "
                f"{first.sample_time:g}. Export them with the same."
            )
        if not record.rows or not np.isfinite(record.u).all() or np.isinf(record.y).any():
            raise InputError(
                f"{record.name} is empty, or has a missing input or an infinite value. Mend or drop its rows."
            )
    least = LEAST_VALUES_PER_INPUT * (len(first.inputs) + 1)
    counts = np.sum([np.isfinite(record.y).sum(axis=0) for record in records], axis=0)
    for name, count in zip(first.outputs, counts, strict=True):
        if count < least:
            raise InputError(
                f"The output {name!r} has {count} values, and a fit needs at least {least}. Give a longer "
                "log, or one that is sampled faster."
            )


def check_fitted(data: Data, outputs: Sequence[str]) -> None:
    """Refuse rows of which too few are left, once some are held out and the rest are bounded."""
    counts = np.isfinite(data.y[:, ~data.held_out]).sum(axis=1)
    if counts.min() < LEAST_VALUES_PER_INPUT * (len(data.u) + 1) / 2:
        raise InputError(
            f"Only {counts.min()} values of the output {outputs[counts.argmin()]!r} are left to fit, in the "
            f"{len(data.spans)} parts of the logs that tell most. Give a log with a longer unbroken stretch "
            "of it."
        )


def _moments(pieces: Sequence[Array]) -> tuple[float, float]:
    """The mean of all values, and their standard deviation about the mean of their own piece."""
    known = [values for piece in pieces if len(values := piece[np.isfinite(piece)])]
    count = sum(map(len, known))
    variance = sum(len(values) * values.var() for values in known) / count
    return float(sum(values.sum() for values in known) / count), float(np.sqrt(variance))
