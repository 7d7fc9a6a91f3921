"""The plants of many runs in one set of arrays. Their delays are all moved to the inputs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from unbraid.model.lti import matrices
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.sampling import delay_paths
from unbraid.model.lti.system import System

# Under this norm, so many terms of the exponential series reach round-off.
SERIES_NORM, SERIES_TERMS = 0.25, 11
CACHED_NUMBERS = (
    30_000  # A few arrays of this size stay in a core's own cache, which saves a third of the time.
)


@dataclass(frozen=True)
class Stack:
    """[dx/dt; y] = [A; C] x + Σ column u(t - time), or with `dt` the next x.

    The sum is over paths, each from one of the `inputs`. Arrays are by run, then by path.
    """

    A: Array
    C: Array
    inputs: Array
    times: Array
    columns: Array
    dt: float

    @classmethod
    def of(cls, system: System, nominal: Array, gains: Array, times: Array, rates: Array) -> "Stack":
        """With these gains and times on the system's delays, and these rates of its states, by run.

        A delay at an output moves to the inputs of a copy of the states, unless its `nominal` time is zero.
        """
        n, runs, paths, copies = system.order, len(gains), [], []
        states = np.zeros((runs, n + system.shape[0], n))
        for chain, matrix in delay_paths(system):
            gain, time = gains[:, list(chain)].prod(axis=1), times[:, list(chain)].sum(axis=1)
            if matrix[:, :n].any() and nominal[list(chain)].any():
                copies.append((gain[:, None, None] * matrix[n:, :n], time))
            elif matrix[:, :n].any():
                states += gain[:, None, None] * matrix[:, :n]
            paths += [(j, time, np.outer(gain, b)) for j, b in enumerate(matrix[:, n:].T) if b.any()]
        inputs, *parts = zip(*paths or [(0, np.zeros(runs), np.zeros(states.shape[:2]))], strict=True)
        times, columns = (np.stack(part, axis=1) for part in parts)
        own = cls(states[:, :n], states[:, n:], np.array(inputs), times, columns, system.dt).hastened(rates)
        driven = own.columns * (np.arange(states.shape[1]) < n)
        late = [replace(own, C=C, times=times + time[:, None], columns=driven) for C, time in copies]
        return summed([own, *late]) if late else own

    @classmethod
    def repeated(cls, system: System, runs: int) -> "Stack":
        ones = np.ones((runs, len(system.delays)))
        return cls.of(system, system.delays, ones, ones * system.delays, np.ones((runs, system.order)))

    @property
    def order(self) -> int:
        return int(self.A.shape[1])

    def part(self, runs: Array | slice) -> "Stack":
        return replace(self, **{key: getattr(self, key)[runs] for key in ("A", "C", "times", "columns")})

    def paths(self, chosen: Array) -> "Stack":
        return replace(
            self, inputs=self.inputs[chosen], times=self.times[:, chosen], columns=self.columns[:, chosen]
        )

    def hastened(self, rates: Array) -> "Stack":
        """Each state at its rate, as in `Family.member`."""
        A, columns = self.A * rates[:, :, None], self.columns.copy()
        columns[:, :, : self.order] *= rates[:, None, :]
        if self.dt:
            A += np.eye(self.order) * (1 - rates[:, :, None])
        return replace(self, A=A, columns=columns)

    def through(self, sensor: "Stack | None") -> "Stack":
        """With the outputs [y; z]. Each delay of the sensor moves to the inputs of a copy."""
        if sensor is None or not sensor.times.any():
            return self._through(sensor)
        parts, p = [self._through(sensor.paths(sensor.times[0] == 0))], self.C.shape[1]
        for time in np.setdiff1d(sensor.times[0], 0):
            copy = replace(self, times=self.times + time)._through(sensor.paths(sensor.times[0] == time))
            copy.C[:, :p] = copy.columns[:, :, copy.order : copy.order + p] = 0
            parts.append(copy)
        return summed(parts)

    def _through(self, sensor: "Stack | None") -> "Stack":
        n, C, direct = self.order, self.C, self.columns[:, :, self.order :]
        if sensor is None:
            return replace(self, C=np.tile(C, (2, 1)), columns=np.concatenate([self.columns, direct], axis=2))
        k, entry = sensor.order, sensor.columns.mT @ np.eye(C.shape[1])[sensor.inputs]
        own = np.block([[entry @ C, np.concatenate([sensor.A, sensor.C], axis=1)]])
        A, C = (np.pad(M, ((0, 0), (0, 0), (0, k))) for M in (self.A, C))
        passed = direct @ entry.mT
        return replace(
            self,
            A=np.concatenate([A, own[:, :k]], axis=1),
            C=np.concatenate([C, own[:, k:]], axis=1),
            columns=np.block([self.columns[:, :, :n], passed[:, :, :k], direct, passed[:, :, k:]]),
        )

    def response(self, point: complex, inputs: int) -> Array:
        """The transfer matrix of each run."""
        n, late = self.order, np.exp(-point * self.times) if not self.dt else None
        if late is None:
            whole, fraction = split_samples(self.times / self.dt)
            late = (1 - fraction + fraction / point) / point**whole
        entry = (self.columns.mT * late[:, None, :]) @ np.eye(inputs)[self.inputs]
        return np.asarray(self.C @ np.linalg.solve(point * np.eye(n) - self.A, entry[:, :n]) + entry[:, n:])


def summed(parts: list[Stack]) -> Stack:
    """The sum of their outputs."""
    (runs, p, _), n = parts[0].C.shape, sum(part.order for part in parts)
    inputs = np.concatenate([part.inputs for part in parts])
    A, columns, state, path = np.zeros((runs, n, n)), np.zeros((runs, len(inputs), n + p)), 0, 0
    for part in parts:
        states, paths = slice(state, state + part.order), slice(path, path + len(part.inputs))
        A[:, states, states] = part.A
        columns[:, paths, states], columns[:, paths, n:] = np.split(part.columns, [part.order], axis=2)
        state, path = states.stop, paths.stop
    C, times = np.block([part.C for part in parts]), np.hstack([part.times for part in parts])
    return Stack(A, C, inputs, times, columns, parts[0].dt)


def has_outer_delays(system: System, times: Array) -> bool:
    """Whether it makes a `Stack`, if its delays have these times. Those of zero may lie anywhere."""
    p, m = system.shape
    if matrices.on_cycle(system.D[p:, m:]).any():
        return False
    for chain, matrix in delay_paths(system):
        # Fractions of a sample in a row are each interpolated, which is not what their sum would give.
        most = 1 if system.dt else math.inf
        if matrix[: None if system.dt else system.order, : system.order].any():
            most = 0
        if np.count_nonzero(times[list(chain)]) > most:
            return False
    return True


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
    moved = X @ first + identity
    for k in range(int(doublings.max())):
        due = slice(None) if k < doublings.min() else k < doublings
        a, b, c = moved[due], first[due], second[due]
        moved[due], first[due], second[due] = a @ a, (a @ b + b) / 2, (a @ c + b + c) / 4
    return moved, first, second


def shared(weights: Array) -> Array:
    """One row for all runs if they agree, so that a weight of one costs no multiplication."""
    return weights[0] if (weights == weights[0]).all() else weights
