"""From continuous to discrete time, with delays that are no multiple of the sample time."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy import special

from unbraid.model.checks import one_of, real_number
from unbraid.model.errors import InputError
from unbraid.model.lti import matrices
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.diagram import delayed_copies
from unbraid.model.lti.matrices import Array, Matrices
from unbraid.model.lti.system import System, append, check_is_system

# In samples. A delay must be positive, so this stands for none.
SHORTEST_DELAY = 1e-6


def sample(system: System, dt: float, *, method: str = "zoh", prewarp: float | None = None) -> System:
    """Discretise a continuous system, whose delays need not be multiples of the sample time.

    Parameters
    ----------
    system
        A continuous `System`.
    dt
        The sample time, in the system's unit of time.
    method
        "zoh" is the zero-order hold, which holds the inputs between samples. It is exact if every delay is at
        an input or an output, whole samples or not. "tustin" is the bilinear transform. Delays elsewhere, and
        all delays under "tustin", are interpolated linearly, with an error of second order in `dt` for smooth
        signals.
    prewarp
        For "tustin": a frequency at which the rule is to be exact, in radians per unit of time. It must be
        under the Nyquist frequency π/dt.

    Returns
    -------
    System
        The discrete system, with the same names.

    Examples
    --------
    >>> import unbraid
    >>> sampled = unbraid.sample(unbraid.system("2*exp(-1.25*s)/(5*s+1)"), 0.5)
    >>> sampled.dt, sampled.poles().real.round(4).tolist()  # The pole is exp(-0.5/5).
    (0.5, [0.9048])
    """
    check_is_system(system, "sample")
    dt = real_number(dt, "dt", above=0)
    method = one_of(method, ("zoh", "tustin"), "method")
    if system.dt:
        raise InputError(f"The system is discrete already, with dt = {system.dt:g}.")
    if prewarp is not None and (method != "tustin" or real_number(prewarp, "prewarp", above=0) * dt >= np.pi):
        raise InputError(
            f'prewarp is for "tustin", and must be under the Nyquist frequency of {np.pi / dt:.4g}.'
        )
    if method == "zoh" and (form := OuterDelays.of(system)):
        return form.held(dt, read_before_update=False).named(system.inputs, system.outputs)
    if method == "zoh":
        held = _with_inner_delays_held(system, dt)
        (A, B, C, D), delays = held.matrices, held.delays
    else:
        (A, B, C, D), delays = system.matrices, system.delays
        half = np.tan(prewarp * dt / 2) / prewarp if prewarp else dt / 2
        try:
            solved = matrices.inverse(np.eye(len(A)) - A * half)
        except np.linalg.LinAlgError:
            raise InputError(f"Tustin's rule cannot map a pole at {1 / half:g}. Change dt.") from None
        D = D + C @ solved @ B * half
        A, B, C = np.eye(len(A)) + solved @ A * 2 * half, solved @ B * 2 * half, C @ solved
    return _with_lines((A, B, C, D), delays, dt).named(system.inputs, system.outputs)


def held_with_lines(system: System, dt: float) -> System:
    """A zero-order hold that keeps the states and the delay lines, so that the result can be interpolated.

    A delayed input acts by its mean over each step, which is right to second order.
    """
    if system.dt:
        return system
    moved, gain = transition(system.A, dt)
    return _with_lines((moved, gain @ system.B, system.C, system.D), system.delays, dt)


def _with_lines(parts: Matrices, delays: Array, dt: float) -> System:
    block = System(*parts, delays=np.maximum(delays, dt), dt=dt)
    if (delays < dt).any():
        return block.with_delays_as(append(*(_discrete_delay(time, dt) for time in delays)))
    return block


def w_plane(system: System) -> System:
    """The continuous system whose Tustin image is this one. A continuous one is returned as it is."""
    if not system.dt:
        return system
    A, B, C, D = system.pade(1).matrices
    solved, rate = np.linalg.inv(A + np.eye(len(A))), 2 / system.dt
    return System(rate * solved @ (A - np.eye(len(A))), rate * solved @ B, 2 * C @ solved, D - C @ solved @ B)


def from_w_plane(system: System, dt: float) -> System:
    """The reverse of `w_plane`. With no `dt`, the system is returned as it is."""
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


def _with_inner_delays_held(system: System, dt: float) -> System:
    """The zero-order hold's matrices for a system with delays between its states.

    Each delay stands thrice: for what comes from the held inputs, for what comes from the states, and for
    that again half a sample earlier, since it is then held on its way back into the states.
    The result has no `dt` yet, since its delays may be shorter than a sample.
    """
    (A, B, C, D), (p, m), count = system.matrices, system.shape, len(system.delays)
    moved, gain = transition(A, dt)
    leaving, onward, none = D[:p, m:], D[p:, m:], np.zeros((count, count))
    B = gain @ np.hstack([B, 0 * B[:, m:], B[:, m:]])
    C = np.vstack([C[:p], 0 * C[p:], C[p:], C[p:]])
    from_states = [0 * D[p:, :m], none, onward, none]
    D = np.block([[D[:p], leaving, 0 * leaving], [D[p:], none, none], from_states, from_states])
    delays = np.r_[system.delays, system.delays, np.maximum(system.delays - dt / 2, dt * SHORTEST_DELAY)]
    return System(moved, B, C, D, delays=delays).pruned(keep_states=True)


def _discrete_delay(time: float, dt: float) -> System:
    if time >= dt:
        return System.delay([time], dt=dt)
    # The line holds the signal itself, as a longer one does, so a schedule can pass from one to the other.
    return System.delay([dt], dt=dt).mapped(np.array([[time / dt]]), np.eye(1)) + (1 - time / dt)


def transition(A: Array, span: float | Array) -> tuple[Array, Array]:
    """exp(A span) and its integral. A may be a stack, with a span for each."""
    n, spans = A.shape[-1], np.asarray(span)[..., None, None]
    pattern = matrices.reach(np.abs(A).max(axis=0) if A.ndim > 2 else A)
    if pattern.sum() == n:
        return np.exp(A * spans) * pattern, special.exprel(A * spans) * spans * pattern
    both = np.zeros((*A.shape[:-2], 2 * n, 2 * n))
    both[..., :n, :n], both[..., :n, n:] = A * spans, np.eye(n) * spans
    both = la.expm(both)
    return both[..., :n, :n] * pattern, both[..., :n, n:] * pattern


def delay_paths(system: System) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Each chain of delays, and its matrix from [x; u] to [dx/dt; y]. No chain may be a loop."""
    p, m = system.shape
    yield (), np.block([[system.A, system.B[:, :m]], [system.C[:p], system.D[:p, :m]]])
    leaving = np.vstack([system.B[:, m:], system.D[:p, m:]])
    pending: list[tuple[tuple[int, ...], Array]] = [
        ((k,), row) for k, row in enumerate(np.hstack([system.C[p:], system.D[p:, :m]])) if row.any()
    ]
    while pending:
        chain, signal = pending.pop()
        yield chain, np.outer(leaving[:, chain[-1]], signal)
        onward = system.D[p:, m + chain[-1]]
        pending += [((*chain, int(k)), onward[k] * signal) for k in np.flatnonzero(onward)]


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
        paths: dict[float, Array] = defaultdict(lambda: np.zeros((n + p, n + m)))
        for chain, matrix in delay_paths(system):
            paths[float(system.delays[list(chain)].sum())] += matrix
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
        moved, integral = transition(self.A, span)
        forced: dict[int, Array] = defaultdict(lambda: np.zeros_like(self.B[0.0]))
        for time, B in self.B.items():
            whole, fraction = split_samples(time / dt)
            recent = transition(self.A, max(span - float(fraction) * dt, 0.0))[1] if fraction else integral
            forced[int(whole)] += recent @ B
            forced[int(whole) + 1] += (integral - recent) @ B
        return moved, dict(forced)
