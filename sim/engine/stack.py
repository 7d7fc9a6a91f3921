"""The systems of many runs in one set of arrays, and their algebra."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from unbraid.model.errors import InputError
from unbraid.model.lti import matrices
from unbraid.model.lti.delays import delay_gains
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System

# Under this norm, so many terms of the exponential series reach round-off.
SERIES_NORM, SERIES_TERMS = 0.25, 11
# A few arrays of so many numbers stay in a core's own cache, which saves a third of the time.
CACHED_NUMBERS = 30_000


@dataclass(frozen=True)
class Stack:
    """A `System` for each run: [dx/dt or the next x; y; v] = M [x; u; w], and w is v after its delay.

    Both arrays are by run, and one that is given for a single run stands for all. A delay may be zero.
    """

    M: Array
    order: int
    delays: Array
    dt: float

    def __post_init__(self) -> None:
        runs = max(len(self.M), len(self.delays))
        for key in ("M", "delays"):
            if len(array := getattr(self, key)) != runs:
                object.__setattr__(self, key, np.broadcast_to(array, (runs, *array.shape[1:])))

    @classmethod
    def of(cls, *systems: System) -> "Stack":
        """A run for each of the systems, which have the same sizes."""
        M = np.array([np.block([[one.A, one.B], [one.C, one.D]]) for one in systems])
        return cls(M, systems[0].order, np.array([one.delays for one in systems]), systems[0].dt)

    @classmethod
    def delay(cls, times: Array, dt: float) -> "Stack":
        """As `System.delay`, with a row of times for each run."""
        late = np.eye(times.shape[1])[used := times.any(axis=0)]
        M = np.block([[np.diag(~used), late.T], [late, np.zeros((len(late), len(late)))]])
        return cls(M[None], 0, times[:, used], dt)

    @property
    def runs(self) -> int:
        return len(self.M)

    @property
    def shape(self) -> tuple[int, int]:
        inner = self.order + self.delays.shape[1]
        return self.M.shape[1] - inner, self.M.shape[2] - inner

    @property
    def A(self) -> Array:
        return self.M[:, : self.order, : self.order]

    @property
    def T(self) -> "Stack":
        return replace(self, M=self.M.mT)

    def part(self, runs: Array | slice) -> "Stack":
        return replace(self, M=self.M[runs], delays=self.delays[runs])

    def picked(self, outputs: ArrayLike, inputs: ArrayLike) -> "Stack":
        n, (p, m), ports = self.order, self.shape, np.arange(self.delays.shape[1])
        rows, columns = (
            np.concatenate([np.arange(n), n + np.array(chosen, int), n + size + ports])
            for chosen, size in ((outputs, p), (inputs, m))
        )
        return replace(self, M=self.M.take(rows, axis=1).take(columns, axis=2))

    def mapped(self, left: Array, right: Array) -> "Stack":
        """left * self * right, for constant matrices."""
        (p, m), n = self.shape, self.order
        M = np.concatenate([self.M[:, :n], left @ self.M[:, n : n + p], self.M[:, n + p :]], axis=1)
        return replace(self, M=np.concatenate([M[..., :n], M[..., n : n + m] @ right, M[..., n + m :]], 2))

    def scaled(self, gains: Array, first: int = 0) -> "Stack":
        """With these gains, by run, on [u; w] from the `first` of them on."""
        factors, first = np.ones((len(gains), 1, self.M.shape[2])), self.order + first
        factors[:, 0, first : first + gains.shape[1]] = gains
        return replace(self, M=self.M * factors)

    def hastened(self, rates: Array) -> "Stack":
        """Each state at its rate, by run, as in `Family.member`."""
        factors, states = np.ones((len(rates), self.M.shape[1], 1)), np.arange(self.order)
        factors[:, : self.order, 0] = rates
        M = self.M * factors
        if self.dt:
            M[:, states, states] += 1 - rates
        return replace(self, M=M)

    def without_idle_delays(self) -> "Stack":
        """Without those that are zero in all runs."""
        if not (idle := ~self.delays.any(axis=0)).any():
            return self
        rows, columns = (self.order + size + np.flatnonzero(idle) for size in self.shape)
        M = np.delete(np.delete(closed(self.M, columns, self.M[:, rows]), rows, axis=1), columns, axis=2)
        return replace(self, M=M, delays=self.delays[:, ~idle])

    def pruned(self) -> "Stack":
        """Without the states and delays that lie on no path from an input to an output in any run."""
        n, links = self.order, np.asarray(self.M.any(axis=0))
        own = [np.arange(n, n + size) for size in self.shape]
        rows, columns = (np.delete(np.arange(size), io) for size, io in zip(links.shape, own, strict=True))
        driven, seen = links[rows][:, own[1]].any(axis=1), links[own[0]][:, columns].any(axis=0)
        used = matrices.on_path(links[rows][:, columns], driven, seen)
        M = np.delete(np.delete(self.M, rows[~used], axis=1), columns[~used], axis=2)
        return Stack(M, int(used[:n].sum()), self.delays[:, used[n:]], self.dt)

    def frequency_response(self, frequency: float) -> Array:
        return self.response(np.exp(1j * frequency * self.dt) if self.dt else 1j * frequency)

    def response(self, point: complex | Array) -> Array:
        """The transfer matrix of each run, at a value of s or z that may be by run."""
        n, (p, m), x = self.order, self.shape, np.full(self.runs, point, complex)
        M = self.M * np.hstack([np.ones((self.runs, n + m)), delay_gains(self.delays, self.dt, x)])[:, None]
        inner, outer = np.delete(M, np.s_[n : n + p], axis=1), M[:, n : n + p]
        own = np.eye(inner.shape[1]) * np.where(np.arange(inner.shape[1]) < n, x[:, None, None], 1)
        solved = np.linalg.solve(own - np.delete(inner, np.s_[n : n + m], axis=2), inner[..., n : n + m])
        return np.asarray(outer[..., n : n + m] + np.delete(outer, np.s_[n : n + m], axis=2) @ solved)


def summed(parts: Sequence[tuple[Stack, int, int]], shape: tuple[int, int]) -> Stack:
    """Their sum. With each stand the first of the outputs that it adds to, and the first of its inputs."""
    stacks, (p, m) = [part[0] for part in parts], shape
    runs, n, k = (
        max(stack.runs for stack in stacks),
        sum(stack.order for stack in stacks),
        sum(stack.delays.shape[1] for stack in stacks),
    )
    M, delays, state, port = np.zeros((runs, n + p + k, n + m + k)), np.empty((runs, k)), 0, 0
    for stack, *firsts in parts:
        count = stack.delays.shape[1]
        rows, columns = (
            np.concatenate([state + np.arange(stack.order), n + first + np.arange(own), ports])
            for first, own, size in zip(firsts, stack.shape, shape, strict=True)
            for ports in [n + size + port + np.arange(count)]
        )
        M[:, rows[:, None], columns] += stack.M
        delays[:, port : port + count] = stack.delays
        state, port = state + stack.order, port + count
    return Stack(M, n, delays, stacks[0].dt)


def wired(first: Stack, second: Stack, feeds: Array, out: Array) -> Stack:
    """Their inputs are `feeds` @ [their outputs; the new inputs], and `out` picks from their outputs."""
    p, m = np.add(first.shape, second.shape).tolist()
    both = summed([(first, 0, 0), (second, *first.shape)], (p, m))
    n, fed = both.order, np.flatnonzero(feeds[:, :p].any(axis=1))
    M = closed(both.M, n + fed, feeds[fed, :p] @ both.M[:, n : n + p])
    return replace(both, M=M).mapped(out, feeds[:, p:])


def in_series(first: Stack, second: Stack) -> Stack:
    """The outputs of the first drive the second."""
    (k, m), p = first.shape, second.shape[0]
    between, _, given = np.split(np.eye(k + p + m), [k, k + p])
    return wired(first, second, np.vstack([given, between]), np.eye(p, k + p, k))


def closed(M: Array, columns: Array, feeds: Array) -> Array:
    """A map by run, once the rows `feeds` are added to these of its columns with no delay."""
    inner = feeds[:, :, columns]
    if (links := np.asarray(inner.any(axis=0))).any():
        gaps = np.eye(len(columns)) - inner
        try:
            solved = matrices.inverse(gaps[0]) if len(gaps) == 1 else np.linalg.inv(gaps)
        except np.linalg.LinAlgError:
            raise InputError(
                "The loop is ill-posed: its instantaneous gain is one. Add a lag or a delay to it."
            ) from None
        feeds = (solved * matrices.reach(links)) @ feeds
    return np.asarray(M + M[:, :, columns] @ feeds)


def groups(A: Array) -> list[Array]:
    """The states of a stack of matrices, in groups that act on no other."""
    links = np.asarray(A.any(axis=0))
    together = matrices.reach(links | links.T)
    return [np.flatnonzero(row) for k, row in enumerate(together) if row.argmax() == k]


def exponentials(X: Array) -> tuple[Array, Array, Array]:
    """exp(X), and its mean from 0 to X, and the integral of that. For a stack, scipy's takes far longer."""
    if len(X) > 1 and X.size > CACHED_NUMBERS:
        halves = zip(*map(exponentials, np.array_split(X, 2)), strict=True)
        moved, first, second = map(np.concatenate, halves)
        return moved, first, second
    identity, norms = np.eye(X.shape[-1]), np.abs(X).sum(axis=2).max(axis=1, initial=0)
    doublings = np.ceil(np.log2(np.maximum(norms / SERIES_NORM, 1)))
    X = X / 2 ** doublings[:, None, None]
    second = np.zeros_like(X)
    for k in reversed(range(SERIES_TERMS)):
        second = X @ second + identity / math.factorial(k + 2)
    first = X @ second + identity
    change = X @ first  # It is kept apart from the identity, or a slow mode beside a fast one would be lost.
    for k in range(int(doublings.max())):
        due = slice(None) if k < doublings.min() else k < doublings
        a, b, c = change[due], first[due], second[due]
        change[due], first[due], second[due] = a @ a + 2 * a, a @ b / 2 + b, (a @ c + b + 2 * c) / 4
    return change + identity, first, second


def shared(weights: Array) -> Array:
    """One row for all runs if they agree, so that a weight of one costs no multiplication."""
    return weights[0] if (weights == weights[0]).all() else weights
