"""From continuous to discrete time, with delays that are no multiple of the sample time."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from unbraid.model import matrices
from unbraid.model.checks import one_of, real_number
from unbraid.model.diagram import delayed_copies
from unbraid.model.errors import InputError
from unbraid.model.matrices import Array
from unbraid.model.system import System, append, split_samples


def sample(system: System, dt: float, *, method: str = "zoh") -> System:
    """The discrete system at sample time `dt`.

    "zoh" holds the inputs between samples. It is exact if every delay is at an input or an output,
    whole samples or not. Delays elsewhere, and all delays under "tustin", are interpolated linearly,
    with an error of second order in `dt` for smooth signals.
    """
    dt = real_number(dt, "dt", above=0)
    one_of(method, ("zoh", "tustin"), "method")
    if system.dt:
        raise InputError(f"The system is discrete already, with dt = {system.dt:g}.")
    if method == "zoh" and (form := OuterDelays.of(system)):
        return form.held(dt, read_before_update=False).named(system.inputs, system.outputs)
    A, B, C, D = system._matrices
    delays = system.delays
    if method == "zoh":
        A, gain = _transition(A, dt)
        B = gain @ B
        # A held signal is half a sample late already; one that bypasses the states is not held.
        delays = np.maximum(delays - dt / 2 * ~D[:, system.shape[1] :].any(axis=0), dt * 1e-6)
    else:
        try:
            solved = matrices.inverse(np.eye(len(A)) - A * dt / 2)
        except np.linalg.LinAlgError:
            raise InputError(f"Tustin's rule cannot map a pole at 2/dt = {2 / dt:g}. Change dt.") from None
        D = D + C @ solved @ B * dt / 2
        A, B, C = np.eye(len(A)) + solved @ A * dt, solved @ B * dt, C @ solved
    block = System(A, B, C, D, delays=np.maximum(delays, dt), dt=dt)
    if (delays < dt).any():
        block = block._with_delays_as(append(*(_discrete_delay(time, dt) for time in delays)))
    return block.named(system.inputs, system.outputs)


def w_plane(system: System) -> System:
    """The continuous system whose Tustin image is this one. A continuous one is returned as it is."""
    if not system.dt:
        return system
    A, B, C, D = system.pade(1)._matrices
    solved, rate = np.linalg.inv(A + np.eye(len(A))), 2 / system.dt
    return System(rate * solved @ (A - np.eye(len(A))), rate * solved @ B, 2 * C @ solved, D - C @ solved @ B)


def from_w_plane(system: System, dt: float) -> System:
    return sample(system, dt, method="tustin") if dt else system


def as_measured(plant: System, dt: float) -> System:
    """The plant as a digital controller meets it: each output is read just before the input changes."""
    if plant.dt:
        p, m = plant.shape
        direct = plant.D[:p, :m]
        return plant - direct + System.delay([dt] * p, dt=dt) * direct if direct.any() else plant
    if form := OuterDelays.of(plant):
        return form.held(dt, read_before_update=True)
    return as_measured(sample(plant, dt), dt)


def _discrete_delay(time: float, dt: float) -> System:
    if time >= dt:
        return System.delay([time], dt=dt)
    return System.delay([dt], dt=dt) * (time / dt) + (1 - time / dt)


def _transition(A: Array, span: float) -> tuple[Array, Array]:
    """exp(A span) and its integral."""
    n = len(A)
    both = la.expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * span) if n else A
    pattern = matrices.reach(A)
    return both[:n, :n] * pattern, both[:n, n:] * pattern


@dataclass(frozen=True)
class OuterDelays:
    """dx/dt = A x + Σ B[θ] u(t - θ), and y = Σ C[θ] x(t - θ) + Σ D[θ] u(t - θ)."""

    A: Array
    B: dict[float, Array]
    C: dict[float, Array]
    D: dict[float, Array]

    @classmethod
    def of(cls, system: System) -> "OuterDelays | None":
        """None if a delay lies between states, or in a loop."""
        (p, m), n = system.shape, system.order
        if matrices.on_cycle(system.D[p:, m:]).any():
            return None
        # Rows are [dx/dt; y] and columns are [x; u]. Follow every path through the delays.
        paths: dict[float, Array] = defaultdict(lambda: np.zeros((n + p, n + m)))
        paths[0.0] += np.block([[system.A, system.B[:, :m]], [system.C[:p], system.D[:p, :m]]])
        leaving = np.vstack([system.B[:, m:], system.D[:p, m:]])
        entering = np.hstack([system.C[p:], system.D[p:, :m]])
        pending = [(k, float(time), entering[k]) for k, time in enumerate(system.delays) if entering[k].any()]
        while pending:
            k, time, signal = pending.pop()
            paths[time] += np.outer(leaving[:, k], signal)
            onward = system.D[p:, m + k]
            pending += [(int(i), time + system.delays[i], onward[i] * signal) for i in np.flatnonzero(onward)]
        if any(time and M[:n, :n].any() for time, M in paths.items()):
            return None

        def part(rows: slice, columns: slice) -> dict[float, Array]:
            return {t: M[rows, columns] for t, M in paths.items() if not t or M[rows, columns].any()}

        states, rest = slice(n), slice(n, None)
        return cls(system.A, part(states, rest), part(rest, states), part(rest, rest))

    def held(self, dt: float, *, read_before_update: bool) -> System:
        """The exact samples under a zero-order hold."""
        (p, m), n = self.D[0.0].shape, len(self.A)
        # Keyed by (lag of the input, lag of the output), in samples.
        direct: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros((p, m)))
        seen: dict[int, Array] = defaultdict(lambda: np.zeros((p, n)))
        for time, D in self.D.items():
            whole, fraction = split_samples(time / dt)
            direct[int(whole) + bool(fraction or read_before_update), 0] += D
        for time, C in self.C.items():
            whole, fraction = split_samples(time / dt)
            late = int(whole) + bool(fraction)
            moved, forced = self._after((1 - float(fraction)) * dt, dt) if fraction else (np.eye(n), {})
            seen[late] += C @ moved
            for lag, gain in forced.items():
                direct[lag, late] += C @ gain
        A, driven = self._after(dt, dt)
        ins = sorted({*driven, *(lag for lag, _ in direct)})
        outs = sorted(seen)
        B = np.hstack([driven.get(lag, np.zeros((n, m))) for lag in ins])
        C = np.vstack([seen[late] for late in outs])
        D = np.block([[direct[lag, late] for lag in ins] for late in outs])
        columns = np.flatnonzero(B.any(axis=0) | D.any(axis=0) | (np.arange(D.shape[1]) == 0))
        rows = np.flatnonzero(C.any(axis=1) | D.any(axis=1) | (np.arange(len(D)) == 0))
        before = delayed_copies([(k % m, ins[k // m] * dt) for k in columns], m, dt)
        after = delayed_copies([(k % p, outs[k // p] * dt) for k in rows], p, dt).T
        return after * System(A, B[:, columns], C[rows], D[rows][:, columns], dt=dt) * before

    def _after(self, span: float, dt: float) -> tuple[Array, dict[int, Array]]:
        """x, a time `span` after a sample, from x at the sample and from the input at each lag."""
        moved, integral = _transition(self.A, span)
        forced: dict[int, Array] = defaultdict(lambda: np.zeros_like(self.B[0.0]))
        for time, B in self.B.items():
            whole, fraction = split_samples(time / dt)
            recent = _transition(self.A, max(span - float(fraction) * dt, 0.0))[1] if fraction else integral
            forced[int(whole)] += recent @ B
            forced[int(whole) + 1] += (integral - recent) @ B
        return moved, dict(forced)
