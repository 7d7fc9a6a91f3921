"""The plants of many runs, sampled as `as_measured` samples one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.matrices import Array
from unbraid.model.program import Builder, Kind, Program
from unbraid.sim.engine.stack import Stack, exponentials, groups, shared
from unbraid.sim.studies.paths import Paths

_BY_RUN = ("A", "C", "sent", "lags", "recent", "older", "direct")


@dataclass(frozen=True)
class Held:
    """x+ = A x + Σ recent s[k - lag] + older s[k - lag - 1], and y = C x + Σ direct s[k - lag - 1].

    The sums are over paths, whose `sources` s are as in `Paths`. Arrays are by run, then by path.
    """

    A: Array
    C: Array
    sent: Array
    sources: Array
    lags: Array
    recent: Array
    older: Array
    direct: Array

    @classmethod
    def of(cls, plants: Stack, step: float) -> "Held":
        """With no step, the arrays stay in continuous time, where `lags` are times and nothing is older."""
        paths = Paths.of(plants)
        if not step:
            b, direct = np.split(paths.columns, [plants.order], axis=2)
            return cls(paths.A, paths.C, paths.sent, paths.sources, paths.times, b, 0 * b, direct)
        if plants.dt:
            return cls._of_discrete(paths, step)
        if paths.between_states.any():
            return cls._of_discrete(Paths.of(_with_inner_delays_held(plants, step)), step)
        return cls._exact(paths, step)

    @classmethod
    def _exact(cls, paths: Paths, step: float) -> "Held":
        """For delays at the inputs and the outputs."""
        (lags, fractions), direct = split_samples(paths.times / step), paths.columns[..., paths.A.shape[1] :]
        moved, recent, older = _after(paths, np.ones(len(lags)), fractions, step)
        held = cls(moved, paths.C, paths.sent.copy(), paths.sources, lags, recent, older, direct)
        for k in np.flatnonzero(paths.sources >= paths.inputs):
            # A late output shows the states part of a step after a sample, when the inputs have moved them.
            moved, *forced = _after(paths, 1 - fractions[:, k], fractions, step)
            row = held.sent[:, paths.sources[k] - paths.inputs, None]
            for more, columns in enumerate(forced):
                gains = columns @ row.mT
                held = held._with_direct(paths.sources, lags + lags[:, [k]] + more, gains * direct[:, [k]])
            row[:] = row @ moved
        return held

    @classmethod
    def _of_discrete(cls, paths: Paths, step: float) -> "Held":
        lags, fractions = split_samples(paths.times / step)
        older = fractions[:, :, None] * paths.columns
        (b, direct), (old, late) = (
            np.split(M, [paths.A.shape[1]], 2) for M in (paths.columns - older, older)
        )
        # A direct term with no lag is read a sample late if it is an input's, and at once if the states'.
        at_once = ((lags == 0) & (own := paths.sources >= paths.inputs))[:, :, None] * direct
        C = paths.C + at_once[:, own].mT @ paths.sent[:, paths.sources[own] - paths.inputs]
        held = cls(paths.A, C, paths.sent, paths.sources, lags, b, old, late)
        return held._with_direct(paths.sources, np.maximum(lags - 1, 0), direct - at_once)

    def _with_direct(self, sources: Array, lags: Array, direct: Array) -> "Held":
        """With more paths, which drive no state."""
        used = direct.any(axis=(0, 2))
        none = np.zeros((len(lags), used.sum(), self.A.shape[1]))
        more = {"lags": lags[:, used], "recent": none, "older": none, "direct": direct[:, used]}
        longer = {key: np.concatenate([getattr(self, key), part], axis=1) for key, part in more.items()}
        return replace(self, sources=np.r_[self.sources, sources[used]], **longer)

    def part(self, runs: Array) -> "Held":
        return self if runs.all() else replace(self, **{key: getattr(self, key)[runs] for key in _BY_RUN})

    def program(self, before: Array, after: Array) -> Program:
        """Like `program_of` with `ahead`. The levels may have a row for each run."""
        builder = Builder()
        moves = builder.shifted("moved", builder.inputs("u", before.shape[-1]), -before)
        states = [builder.number(Kind.STATE, f"x{k}") for k in range(self.A.shape[1])]
        lines = []
        for value in moves + [builder.sum("sent", states, shared(row)) for row in self.sent.swapaxes(0, 1)]:
            lines.append(builder.line())
            builder.push(lines[-1], value)
        new = [builder.tap(lines[j], lag) for j, lag in zip(self.sources, self.lags.T, strict=True)]
        old = [builder.number(Kind.STATE, "older") for _ in new]
        builder.updates |= dict(zip(old, new, strict=True))
        for k, state in enumerate(states):
            weights = np.hstack([self.A[:, k], self.recent[:, :, k], self.older[:, :, k]])
            builder.updates[state] = builder.sum(f"next{k}", states + new + old, weights)
        outputs = []
        for row, direct in zip(np.moveaxis(self.C, 1, 0), np.moveaxis(self.direct, 2, 0), strict=True):
            weights = shared(np.hstack([row, direct]))
            outputs.append(builder.sum("out", [builder.updates[state] for state in states] + new, weights))
        return builder.program(builder.shifted("y", outputs, after))


def with_lines(plants: Stack, step: float) -> Stack:
    """As `held_with_lines`: a delayed signal acts by its mean over each step."""
    if plants.dt:
        return plants
    M, n = plants.M.copy(), plants.order
    for block in groups(plants.A):
        moved, gain = _transition(plants.A[:, block[:, None], block], np.full(len(M), step))
        M[:, block[:, None], block], M[:, block, n:] = moved, gain @ M[:, block, n:]
    return replace(plants, M=M, dt=step)


def _with_inner_delays_held(plants: Stack, step: float) -> Stack:
    """As `sample` treats delays between states.

    Each delay stands thrice: for what comes from the held inputs, for what comes from the states, and for
    that again half a sample earlier, since it is then held on its way back into the states.
    """
    n, (p, m), delays = plants.order, np.add(plants.shape, plants.order), plants.delays
    held, count = with_lines(plants, step).M, delays.shape[1]
    M = np.zeros((len(held), p + 3 * count, m + 3 * count))
    M[:, :p, :m] = held[:, :p, :m]
    copies = [(slice(n, m), slice(p)), (slice(n), slice(n, p)), (slice(n), slice(n))]  # From where, to where.
    for k, (columns, rows) in enumerate(copies):
        sent, late = (slice(first + k * count, first + (k + 1) * count) for first in (p, m))
        M[:, sent, columns], M[:, rows, late] = held[:, p:, columns], held[:, rows, m:]
    for k, earlier in enumerate([0, 1, 1]):  # A chain of delays is half a sample early only once.
        sent, late = slice(p + k * count, p + (k + 1) * count), m + earlier * count
        M[:, sent, late : late + count] = held[:, p:, m:]
    return Stack(M, n, np.hstack([delays, delays, np.maximum(delays - step / 2, 0)]), step)


def _after(paths: Paths, shares: Array, fractions: Array, step: float) -> tuple[Array, Array, Array]:
    """x after this share of a step: from x at its start, and from each path's recent and older sample."""
    b = paths.columns[..., : paths.A.shape[1]]
    moved, recent, full = np.zeros(paths.A.shape), np.zeros_like(b), np.zeros_like(b)
    driven = np.asarray(b.any(axis=0))
    for block in groups(paths.A):
        A = paths.A[:, block[:, None], block]
        moved[:, block[:, None], block], integral = _transition(A, shares * step)
        for k in np.flatnonzero(driven[:, block].any(axis=1)):
            spans = np.maximum(shares - fractions[:, k], 0) * step
            short = _transition(A, spans)[1] if fractions[:, k].any() else integral
            for result, gain in ((recent, short), (full, integral)):
                result[:, k, block] = (gain * b[:, k, block][:, None]).sum(axis=2)
    return moved, recent, full - recent


def _transition(A: Array, spans: Array) -> tuple[Array, Array]:
    X = A * spans[:, None, None]
    moved, mean = (np.exp(X), special.exprel(X)) if A.shape[1] == 1 else exponentials(X)[:2]
    return moved, mean * spans[:, None, None]
