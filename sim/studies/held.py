"""The plants of many runs, exactly sampled."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from unbraid.model.lti import matrices
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.matrices import Array
from unbraid.model.program import Builder, Kind, Program
from unbraid.sim.studies.stack import Stack, exponentials, shared

_BY_PATH = ("lags", "recent", "older", "direct")


@dataclass(frozen=True)
class Held:
    """x+ = A x + Σ recent u[k - lag] + older u[k - lag - 1], and [y; z] = C x + Σ direct u[k - lag - 1].

    The sums are over paths, each from one of the `inputs`. Arrays are by run, then by path.
    """

    A: Array
    C: Array
    inputs: Array
    lags: Array
    recent: Array
    older: Array
    direct: Array

    @classmethod
    def of(cls, plants: Stack, step: float) -> "Held":
        """With no step, the arrays stay in continuous time, where `lags` are times and nothing is older."""
        b, direct = np.split(plants.columns, [plants.order], axis=2)
        if not step:
            return cls(plants.A, plants.C, plants.inputs, plants.times, b, 0 * b, direct)
        lags, fractions = split_samples(plants.times / step)
        if plants.dt:
            return cls._of_discrete(plants, lags, fractions[:, :, None])
        links = np.asarray(plants.A.any(axis=0))
        moved, recent, full = np.zeros_like(plants.A), np.zeros_like(b), np.zeros_like(b)
        for row in np.unique(matrices.reach(links | links.T), axis=0):  # Groups that act on no other.
            block = np.flatnonzero(row)
            A = plants.A[:, block[:, None], block]
            moved[:, block[:, None], block], integral = _transition(A, np.full(len(A), step))
            for k in np.flatnonzero(b[:, :, block].any(axis=(0, 2))):
                short = _transition(A, (1 - fractions[:, k]) * step)[1] if fractions[:, k].any() else integral
                for result, gain in ((recent, short), (full, integral)):
                    result[:, k, block] = (gain * b[:, k, block][:, None]).sum(axis=2)
        return cls(moved, plants.C, plants.inputs, lags, recent, full - recent, direct)

    @classmethod
    def _of_discrete(cls, plants: Stack, lags: Array, fractions: Array) -> "Held":
        """A direct term is read a sample late only if it has no delay, so it takes two paths of its own."""
        b, direct = np.split(plants.columns, [plants.order], axis=2)
        paths = [
            (lags, (1 - fractions) * b, fractions * b, fractions * direct),
            (np.maximum(lags - 1, 0), 0 * b, 0 * b, (1 - fractions) * direct),
        ][: 1 + direct.any()]
        parts = (np.concatenate(part, axis=1) for part in zip(*paths, strict=True))
        return cls(plants.A, plants.C, np.tile(plants.inputs, len(paths)), *parts)

    def part(self, runs: Array) -> "Held":
        if runs.all():
            return self
        return replace(self, **{key: getattr(self, key)[runs] for key in ("A", "C", *_BY_PATH)})

    def feedback_part(self, inputs: int, measured: int, states: int) -> "Held":
        """From u to z, with the last so many states."""
        kept, own = self.inputs < inputs, slice(self.A.shape[1] - states, None)
        lags, recent, older, direct = (getattr(self, key)[:, kept] for key in _BY_PATH)
        paths = lags, recent[:, :, own], older[:, :, own], direct[:, :, -measured:]
        return Held(self.A[:, own, own], self.C[:, -measured:, own], self.inputs[kept], *paths)

    def program(self, before: Array, after: Array) -> Program:
        """Like `program_of` with `ahead`."""
        builder, n = Builder(), self.A.shape[1]
        lines = []
        for value in builder.shifted("moved", builder.inputs("u", len(before)), -before):
            lines.append(builder.line())
            builder.push(lines[-1], value)
        new = [builder.tap(lines[j], lag) for j, lag in zip(self.inputs, self.lags.T, strict=True)]
        old = [builder.number(Kind.STATE, "older") for _ in new]
        builder.updates |= dict(zip(old, new, strict=True))
        states = [builder.number(Kind.STATE, f"x{k}") for k in range(n)]
        for k, state in enumerate(states):
            weights = np.hstack([self.A[:, k], self.recent[:, :, k], self.older[:, :, k]])
            builder.updates[state] = builder.sum(f"next{k}", states + new + old, weights)
        outputs = []
        for row, direct in zip(np.moveaxis(self.C, 1, 0), np.moveaxis(self.direct, 2, 0), strict=True):
            weights = shared(np.hstack([row, direct]))
            outputs.append(builder.sum("out", [builder.updates[state] for state in states] + new, weights))
        return builder.program(builder.shifted("y", outputs, after))


def _transition(A: Array, spans: Array) -> tuple[Array, Array]:
    if A.shape[1] == 1:
        X = A * spans[:, None, None]
        return np.exp(X), special.exprel(X) * spans[:, None, None]
    moved, mean, _ = exponentials(A * spans[:, None, None])
    return moved, mean * spans[:, None, None]
