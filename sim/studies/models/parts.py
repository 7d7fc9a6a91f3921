"""A model of many runs as a sum of parts, on which the factors of a `Family` can act."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from unbraid.model.lti.family import Family
from unbraid.model.lti.matrices import Array
from unbraid.sim.engine.stack import Stack, summed
from unbraid.sim.studies.models.formulas import Term, UnreadError, terms_of


class Part(NamedTuple):
    """With the first of the model's outputs that it adds to, and the first of the inputs that it reads."""

    stack: Stack
    output: int = 0
    input: int = 0


@dataclass(frozen=True)
class Parts:
    """Either each term of each entry is a part, or the model is one part in state space."""

    parts: Sequence[Part]
    shape: tuple[int, int]
    by_entry: bool

    @classmethod
    def of_states(cls, stack: Stack) -> "Parts":
        return cls([Part(stack)], stack.shape, False)

    @classmethod
    def of_entries(cls, entries: Array, dt: float, delay_unit: float = 1.0) -> "Parts":
        parts = [
            Part(_realized(term._replace(delay=term.delay * delay_unit), dt), i, j)
            for (i, j), entry in np.ndenumerate(entries)
            for term in sorted(terms_of(entry), key=lambda term: np.ravel(term.delay)[-1])
            if any(map(np.any, term.num))
        ]
        return cls(parts or [_zero(dt)], (len(entries), len(entries[0])), True)

    @property
    def stack(self) -> Stack:
        return summed(self.parts, self.shape)

    @property
    def with_delays_last(self) -> "Parts":
        """Each term's delay after its states, so that the terms of a column can share a pole."""
        if not self.by_entry:
            return self
        return replace(self, parts=[part._replace(stack=part.stack.T) for part in self.parts])

    def selected(self, outputs: list[int], inputs: list[int]) -> "Parts":
        if not self.by_entry:
            return Parts.of_states(self.stack.picked(outputs, inputs).pruned())
        parts = [
            Part(part.stack, outputs.index(part.output), inputs.index(part.input))
            for part in self.parts
            if part.output in outputs and part.input in inputs
        ]
        parts.sort(key=lambda part: part[1:])
        return Parts(parts or [_zero(self.parts[0].stack.dt)], (len(outputs), len(inputs)), True)

    def with_factors(self, family: Family, factors: Array) -> "Parts":
        """As `Family.member`, with a row of factors for each run."""
        ones, everything = np.ones(len(factors)), slice(None)
        gains, lags, delays = (np.ones((*self.shape, len(factors))) for _ in range(3))
        by_number = []  # Of the factors on the delays of a plant that varies as a whole.
        for item, factor in zip(family.parameters, factors.T, strict=True):
            place = item.entry or (everything, everything if item.input is None else item.input)
            if item.kind == "delay" and not item.entry:
                by_number.append(factor)
            else:
                {"gain": gains, "time_constant": lags, "delay": delays}[item.kind][place] *= factor
        numbered, parts = iter(by_number), list[Part]()
        for stack, i, j in self.parts:
            own = np.array([next(numbered, ones) for _ in stack.delays.T]).reshape(-1, len(ones))
            times = stack.delays * (own * delays[i, j]).T
            stack = replace(stack, delays=np.where(times > 0, np.maximum(times, stack.dt), times))
            stack = stack.hastened(1 / lags[i, j][:, None]) if stack.order else stack
            height, width = stack.shape
            parts += _with_gains(Part(stack, i, j), gains[i : i + height, j : j + width])
        return replace(self, parts=parts)


def _zero(dt: float) -> Part:
    """It stands for a model that has no term."""
    return Part(Stack(np.zeros((1, 1, 1)), 0, np.zeros((1, 0)), dt))


def _with_gains(part: Part, gains: Array) -> Iterator[Part]:
    """The gains are by output, input and run. If they differ in a column, each input drives a copy."""
    if (gains == gains[0]).all():
        yield part._replace(stack=part.stack.scaled(gains[0].T))
        return
    for j in range(gains.shape[1]):
        column = part.stack.picked(range(len(gains)), [j])
        yield Part(column.T.scaled(gains[:, j].T).T.pruned(), part.output, part.input + j)


def _realized(term: Term, dt: float) -> Stack:
    """In the observer's canonical form, behind its delay. In z, poles at zero join that, as in a `Family`."""
    num, den, delay = term
    while dt and not np.any(den[0]) and len(den) > len(num) + 1:
        den, delay = den[1:], delay + dt
    if len(num) > len(den):
        raise UnreadError("it is improper.")
    n, count = len(den) - 1, int(np.any(delay))
    *ratios, delay = np.broadcast_arrays(
        *(np.divide(c, den[-1]) for part in (num, den) for c in (part + [0.0] * n)[n::-1]), np.ravel(delay)
    )
    b, a = np.split(np.array(ratios).T, 2, axis=1)
    M = np.zeros((len(delay), n + 1 + count, n + 1 + count))
    M[:, :n, :n], M[:, n, :n] = np.eye(n, k=1) - a[:, 1:, None] * np.eye(1, n), np.eye(1, n)
    M[:, :n, -1], M[:, n, -1], M[:, n + 1 :, n] = b[:, 1:] - a[:, 1:] * b[:, :1], b[:, 0], 1
    return Stack(M, n, delay[:, None][:, :count], dt)
