"""The plants of many runs, with each chain of delays taken as one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from unbraid.model.lti import matrices
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.matrices import Array
from unbraid.sim.engine.stack import Stack


@dataclass(frozen=True)
class Paths:
    """[dx/dt or the next x; y] = [A; C] x + Σ column s(t - time).

    The sum is over paths, each from one of the `sources` s. Those are numbered through the `inputs`, and then
    through the signals `sent` @ x. Arrays are by run, then by path.
    """

    A: Array
    C: Array
    sent: Array
    inputs: int
    sources: Array
    times: Array
    columns: Array

    @classmethod
    def of(cls, plants: Stack) -> "Paths":
        """No chain of delays may be a loop."""
        M, n, (p, m), runs = plants.M, plants.order, plants.shape, plants.runs
        paths = [(j, np.zeros(runs), M[:, : n + p, n + j]) for j in range(m)]
        sent = np.zeros((runs, 0, n))
        for signal, time, port in _chains(plants):
            if not (column := M[:, : n + p, n + m + port]).any():
                continue
            if signal[:, :n].any():
                paths.append((m + sent.shape[1], time, column))
                sent = np.concatenate([sent, signal[:, None, :n]], axis=1)
            paths += [(j, time, column * gain[:, None]) for j, gain in enumerate(signal.T[n:]) if gain.any()]
        sources, *parts = zip(*[path for path in paths if path[2].any()] or paths[:1], strict=True)
        times, columns = (np.stack(part, axis=1) for part in parts)
        return cls(plants.A, M[:, n : n + p, :n], sent, m, np.array(sources), times, columns)

    @property
    def between_states(self) -> Array:
        """Mask of the paths from states to states."""
        return np.asarray(
            (self.sources >= self.inputs) & self.columns[..., : self.A.shape[1]].any(axis=(0, 2))
        )


def has_loop_of_delays(plants: Stack) -> bool:
    """Whether some delays drive one another in a circle, with no state between them."""
    p, m = np.add(plants.shape, plants.order)
    return bool(matrices.on_cycle(np.abs(plants.M[:, p:, m:]).max(axis=0)).any())


def _chains(plants: Stack) -> Iterator[tuple[Array, Array, int]]:
    """Of each chain: the weights on [x; u] of what enters it, its time, and the number of its last delay."""
    p, m = np.add(plants.shape, plants.order)
    sent, delays = plants.M[:, p:], plants.delays
    pending = [
        (sent[:, k, :m], delays[:, k], k) for k in np.flatnonzero(sent[..., :m].any(axis=(0, 2))).tolist()
    ]
    onward = np.asarray(sent[..., m:].any(axis=0))
    while pending:
        signal, time, port = pending.pop(0)
        yield signal, time, port
        for k in np.flatnonzero(onward[:, port]).tolist():
            pending += [
                (signal * (share * sent[:, k, m + port])[:, None], earlier + delays[:, k], k)
                for share, earlier in _in_whole_samples(time, plants.dt)
            ]


def _in_whole_samples(time: Array, dt: float) -> list[tuple[Array, Array]]:
    """Shares and times. Fractions of a sample in a row are each interpolated, so they must not be added."""
    if not dt:
        return [(np.ones(1), time)]
    whole, fraction = split_samples(time / dt)
    return [(1 - fraction, whole * dt), (fraction, (whole + 1) * dt)][: 1 + fraction.any()]
