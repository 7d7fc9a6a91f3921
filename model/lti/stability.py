"""Stability with the true delays, by the argument principle."""

import math
from collections.abc import Callable

import numpy as np

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti.delays import delay_gains
from unbraid.model.lti.matrices import TINY, Array, on_cycle, spectral_radius, surely_under
from unbraid.model.lti.system import System, check_is_system

# A mode this much slower than the fastest one cannot be told from one that never decays.
MARGINAL = 1e-12
# A mode this much slower than the fastest, or than the sampling, is an integrator that round-off has moved.
# It sets no grid, since one below it would see only round-off.
INTEGRATING = 1e3 * MARGINAL
# Of one sweep: a bound on the memory.
MAX_FREQUENCIES = 2_000_000
MAX_WORK = 3e10  # Operations; some seconds.
# A pole nearer than this to z = 0 is taken to lie at this radius, since zero has no logarithm.
LEAST_RADIUS = 1e-9
# A pole that decays at less than this share of the slowest rate is treated like one on the boundary.
BARELY_STABLE = 1e-6
# The grid reaches four decades past the slowest and the fastest rate, where each phase has settled.
GRID_MARGIN = 1e4
POINTS_PER_DECADE = 25
# A gain at infinite frequency within round-off of one already gives an endless chain of unstable poles.
UNIT_GAIN = 1 - 1e-9
# A loop gain under this on the grid is taken to stay under one between its points.
SAFE_GAIN = 0.9
# Delays that agree to so many digits are one delay, and err together.
DELAY_DIGITS = 9
# Random phases of the delays to try: the first number is shared among the frequencies, and each gets the
# second besides. Found by trial.
SHARED_PHASES, LEAST_PHASES = 2000, 40
# A point is beside a pole within these shares of the slowest rate and of the pole's own size.
NEAR_SLOWEST, NEAR_POLE = 1e-2, 1e-4
# The most that the logarithm may change between two points. Far under π, so that no turn is missed.
SMOOTH_STEP = 0.5
# The same, going by the slope of a neighbouring interval. Beside a double root that gives at least 2.2. A
# slope is carried over at most so many times its own interval, since that of a tiny one is round-off.
HIDDEN_STEP, MAX_REACH = 1.5, 100
# If it still jumps over an interval as short as these shares of the frequency, or of the grid's first
# step, a root lies on the path.
FINEST_SHARE, FINEST_STEP = 1e-11, 1e-7


def is_stable(system: System) -> bool:
    """Tell whether a system is asymptotically stable, with its true delays.

    Hidden modes count, and an integrator is not stable. Where a delay lies in a loop, the unstable roots of
    the characteristic equation are counted by the argument principle, as in the Nyquist criterion. A loop
    that an arbitrarily small error in its delays would make unstable counts as unstable.

    Parameters
    ----------
    system
        A `System`, continuous or discrete. `unbraid.system` makes one from other forms.

    Returns
    -------
    bool
        True if every mode decays.

    Raises
    ------
    UnsupportedError
        A loop with a delay keeps its gain up to so high a frequency that the count would take too long.

    Examples
    --------
    >>> import unbraid
    >>> G = unbraid.system("exp(-s)/s")  # Stable under any gain below π/2.
    >>> unbraid.is_stable((1.5 * G).feedback()), unbraid.is_stable((1.6 * G).feedback())
    (True, False)
    """
    check_is_system(system, "is_stable")
    return unstable_poles(system) == 0


def rates(poles: Array, dt: float) -> Array:
    """Poles as values of s. A pole at z = 0 counts as a very fast one."""
    if not dt:
        return np.asarray(poles, complex)
    return np.asarray(
        np.log(np.where(np.abs(poles) < LEAST_RADIUS, LEAST_RADIUS, poles).astype(complex)) / dt
    )


def lasting(poles: Array, dt: float) -> Array:
    """Mask of the poles that do not decay."""
    s = rates(poles, dt)
    return np.asarray(s.real >= -MARGINAL * (1 / dt if dt else np.abs(s).max(initial=0.0)))


def unstable_poles(system: System) -> float:
    """How many poles lie on or beyond the boundary of stability; infinite for an endless chain.

    A chain also counts if an arbitrarily small error in the delays would bring it about. A pole right
    on the boundary makes the count positive, but not exact.
    """
    p, m = system.shape
    looped = np.flatnonzero(system._delays_in_loops())
    if not len(looped):
        return int(lasting(np.linalg.eigvals(system.A), system.dt).sum())
    D = system.D[p + looped][:, m + looped]
    ports = System(
        system.A, system.B[:, m + looped], system.C[p + looped], D, delays=system.delays[looped], dt=system.dt
    )
    return _Characteristic(ports).unstable_roots()


class _Characteristic:
    """det(xI - A) det(I - H(x) E(x)), for the rational loop H around the delays E."""

    def __init__(self, ports: System) -> None:
        self.ports = ports
        self.poles = ports.resolvent.poles
        s = rates(self.poles, ports.dt)
        self.speeds = np.concatenate([np.abs(s), 1 / ports.delays])
        least = INTEGRATING / ports.dt if ports.dt else MARGINAL * self.speeds.max()
        self.speeds = self.speeds[self.speeds > least]
        # Dividing by a stable polynomial of the same degree leaves a function that is tame at infinity.
        self.moved = s.real > -BARELY_STABLE * self.speeds.min()
        shifted = -np.abs(s[self.moved]) - self.speeds.min() + 1j * s[self.moved].imag
        self.anchors = np.exp(shifted * ports.dt) if ports.dt else shifted
        self.top = np.pi / ports.dt if ports.dt else GRID_MARGIN * self.speeds.max()
        low = (1 / GRID_MARGIN) * self.speeds.min()
        resonances = (np.abs(s.imag)[:, None] + np.abs(s.real)[:, None] * np.arange(-2, 3)).ravel()
        grid = np.geomspace(low, self.top, POINTS_PER_DECADE * math.ceil(np.log10(self.top / low)))
        self.grid = np.unique(
            np.concatenate([grid, resonances[(resonances > low) & (resonances < self.top)]])
        )

    def unstable_roots(self) -> float:
        ports = self.ports
        at_infinity = 0.0 if ports.dt else self._loop_gain(ports.D, SHARED_PHASES + LEAST_PHASES)
        if at_infinity >= UNIT_GAIN:
            return math.inf
        # Above the crossover the loop gain is under one, so the delays cannot wind the phase any further.
        grid = self.grid[~self._near_pole(self.grid)]
        safe_gain = max(SAFE_GAIN, (1 + at_infinity) / 2)  # Safely under one, yet above the gain at infinity.
        loud = self._last_loud(ports.resolvent(ports.points_at(grid)), safe_gain)
        floor = 2 * np.abs(rates(self.poles[self.moved], ports.dt)).max(initial=0.0)
        last = max(loud + 1, int(np.searchsorted(grid, floor)))
        crossover = grid[last] if last < len(grid) else self.top
        # About a point for each radian that the delays turn. The grid is refined where that is too few.
        count = math.ceil(crossover * min(ports.delays.sum(), 4 * ports.delays.max())) + 2
        size = len(ports.delays)
        if count > MAX_FREQUENCIES or count * size * (size + ports.order) ** 2 > MAX_WORK:
            raise UnsupportedError(
                f"Stability cannot be decided: a loop with a delay of {ports.delays.max():g} has gain up to "
                f"the frequency {crossover:.3g}. Slow the loop down, or leave out its fastest dynamics."
            )
        dense = np.union1d(np.linspace(0, crossover, count), self.grid[self.grid < crossover])
        turn = _phase_change(self._logarithm, dense)
        if turn is None:
            return 1
        if crossover < self.top:
            rest = _phase_change(
                self._pole_logarithm, np.union1d([crossover], self.grid[self.grid > crossover])
            )
            inner = np.linalg.eigvals(self._loop(ports.points_at(np.array([crossover])))[0])
            turn += (rest or 0.0) - np.angle(1 - inner).sum()
        elif not ports.dt:
            turn -= np.angle(1 - np.linalg.eigvals(self._loop(np.array([1j * crossover]))[0])).sum()
        return abs(round(turn / np.pi))

    def _last_loud(self, H: Array, limit: float) -> int:
        """The last of the rational loops H whose gain reaches the limit, or -1."""
        # The bound over all phases is not tight. That matters if it stays high up to the end of the grid.
        tight = not self.ports.dt and spectral_radius(np.abs(H[-1])) >= SAFE_GAIN
        tries = SHARED_PHASES // len(H) + LEAST_PHASES if tight else 0
        doubtful = np.flatnonzero(~surely_under(np.abs(H), SAFE_GAIN))[::-1]
        return next((int(k) for k in doubtful if self._loop_gain(H[k], tries) >= limit), -1)

    def _loop_gain(self, H: Array, tries: int) -> float:
        """The largest spectral radius of H E over the phases of the delays.

        It is a bound. Where that is high, it is the largest at so many random phases, if there are any.
        """
        bound = float(spectral_radius(np.abs(H)))
        if bound < SAFE_GAIN or not tries:
            return bound
        # Equal delays share their phase.
        distinct, which = np.unique(np.round(np.log(self.ports.delays), DELAY_DIGITS), return_inverse=True)
        phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (tries, len(distinct)))
        phases[::4] = np.pi * np.round(phases[::4] / np.pi)  # The worst case is often a choice of signs.
        looped = on_cycle(H)  # The other delays add only eigenvalues of zero.
        E = np.exp(1j * phases[:, which[looped]])[:, None, :]
        return float(spectral_radius(H[np.ix_(looped, looped)] * E).max())

    def _near_pole(self, frequencies: Array) -> Array:
        s = rates(self.poles[self.moved], self.ports.dt)
        distance = np.abs(1j * frequencies[:, None] - s)
        return np.asarray((distance < NEAR_SLOWEST * self.speeds.min() + NEAR_POLE * np.abs(s)).any(axis=1))

    def _loop(self, points: Array) -> Array:
        ports = self.ports
        return np.asarray(ports.resolvent(points) * delay_gains(ports.delays, ports.dt, points)[:, None, :])

    def _pole_logarithm(self, frequencies: Array) -> Array:
        x = self.ports.points_at(frequencies)[:, None]
        ratios = (x - self.poles[self.moved]) / (x - self.anchors)
        # In its two parts, since numpy's complex logarithm is several times slower.
        return np.asarray(np.log(np.abs(ratios)).sum(axis=1) + 1j * np.angle(ratios).sum(axis=1))

    def _logarithm(self, frequencies: Array) -> Array:
        ports, count = self.ports, len(self.ports.delays)
        points, near = ports.points_at(frequencies), self._near_pole(frequencies)
        result = np.empty(len(points), complex)
        far = np.flatnonzero(~near)
        for chunk in (far[part] for part in ports.resolvent.blocks(len(far))):
            inner = _log_determinant(np.eye(count) - self._loop(points[chunk]))
            result[chunk] = inner + self._pole_logarithm(frequencies[chunk])
        # Beside an open-loop pole the two factors cancel, so take the determinant whole.
        below = np.concatenate([self.poles[~self.moved], self.anchors])
        for k in np.flatnonzero(near):
            x, E = points[k], delay_gains(ports.delays, ports.dt, points[k : k + 1])
            whole = np.block(
                [[x * np.eye(ports.order) - ports.A, -ports.B * E], [-ports.C, np.eye(count) - ports.D * E]]
            )
            result[k] = _log_determinant(whole) - np.log(x - below).sum()
        return result


def _log_determinant(M: Array) -> Array:
    sign, size = np.linalg.slogdet(M)
    return np.asarray(np.maximum(size, -1 / TINY) + 1j * np.angle(sign))


def _phase_change(logarithm: Callable[[Array], Array], grid: Array) -> float | None:
    """Along the grid. None if a root lies on the path."""
    found = followed_phase(logarithm, grid)
    return None if found is None else float(found[1].sum())


def followed_phase(logarithm: Callable[[Array], Array], grid: Array) -> tuple[Array, Array] | None:
    """The grid, refined until a function is smooth on it, and the function's turn in each interval.

    None if a root lies on the path.
    """
    values, finest = logarithm(grid), FINEST_STEP * grid[1 if len(grid) > 1 else 0]
    while True:
        steps, widths = np.diff(values), np.diff(grid)
        turns = (steps.imag + np.pi) % (2 * np.pi) - np.pi
        rough = np.flatnonzero(_is_rough(np.hypot(steps.real, turns), widths))
        if not len(rough):
            return grid, turns
        widths = widths[rough]
        if (widths < np.maximum(FINEST_SHARE * grid[rough], finest)).any() or len(grid) > 2 * MAX_FREQUENCIES:
            return None
        middles = grid[rough] + widths / 2
        grid, values = np.insert(grid, rough + 1, middles), np.insert(values, rough + 1, logarithm(middles))


def _is_rough(changes: Array, widths: Array) -> Array:
    """A double root beside the middle of an interval turns the phase by a whole round, unseen.

    Two like loops have such roots. They show in the slope of the intervals on either side.
    """
    rough, ratios = changes > SMOOTH_STEP, widths[1:] / widths[:-1]
    rough[1:] |= changes[:-1] * ratios.clip(max=MAX_REACH) > HIDDEN_STEP
    rough[:-1] |= changes[1:] * (1 / ratios).clip(max=MAX_REACH) > HIDDEN_STEP
    return rough
