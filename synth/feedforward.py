"""Feedforward from measured disturbances: u = F d, such that G F + Gd is zero, or as small as it can be.

The decoupler has G X = T. So F = -X W leaves Gd - T W, which is a problem of one output at a time. W is made
of the disturbance model's own signals, each as much earlier as the channel is late, and least squares weigh
them. That cancels an entry exactly if it is no faster than its channel, and else leaves the least squared
error after a step. A disturbance that acts as the inputs do needs neither X nor T.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.formula import complex_text
from unbraid.model.exact.rational import exact, to_float
from unbraid.model.exact.state_space import physical, realize
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti import loop
from unbraid.model.lti.diagram import stacked
from unbraid.model.lti.matrices import TINY, Array, block_diag
from unbraid.model.lti.stability import is_stable, rates
from unbraid.model.lti.system import System, append
from unbraid.model.problem import Problem
from unbraid.model.selection import part_of
from unbraid.synth.algebra.size import too_large
from unbraid.synth.decouplers.adjugate import split_inverse
from unbraid.synth.decouplers.interface import SAME_ROOT, Channel, Inversion
from unbraid.synth.decouplers.limits import Limits, limits
from unbraid.synth.decouplers.pade_inverse import PadeInverse
from unbraid.synth.decouplers.spare_inputs import ranked_inversions
from unbraid.synth.decouplers.time_constants import channel_speeds, time_constants
from unbraid.synth.region import region_of

CANCELLED = 1e-6  # What is left under this share of a disturbance's effect is round-off, as for a decoupler.
NEGLIGIBLE_WEIGHT = 1e-9  # A signal that adds less than this share to the fit is left out of the code.
PADE_ORDER = 3  # Of the inverse, where no exact one is practical.
GRID_DENSITY = 40
# With an unstable zero, it pays to move before the last moment: at these shares of the time that is to spare.
PREVIEWS = (1 / 3, 2 / 3)
# A model that does not decay cannot run in the controller. Lags of these multiples of the channel's response
# time stand in for its signals.
STAND_IN_LAGS = (0.3, 1.0, 3.0)
# Steps are found from so many frequencies, over so many of the slowest time constant. Damping them by
# exp(-this) over that span keeps their ends from wrapping around.
STEP_POINTS, STEP_SPAN, STEP_DAMPING = 2**13, 8, 8.0


@dataclass(frozen=True)
class Cancellation:
    """Of one measured disturbance."""

    model: System  # From it to [u; the y that the feedback is to expect].
    is_exact: bool
    words: str


def any_inversion(problem: Problem, diagonal: Limits) -> Inversion | None:
    """The best diagonal one, whichever method designs the rest of the controller."""
    if ranked := ranked_inversions(problem, diagonal):
        return ranked[0]
    return PadeInverse.of(problem.plant, region_of(problem), PADE_ORDER)


def cancellations(
    problem: Problem, inversion: Inversion, decoupler: System | None = None, controller: System | None = None
) -> list[Cancellation]:
    """`decoupler` is one of that inversion, by default with its own tuning.

    Where a disturbance does not decay and cannot be cancelled, the feedforward works on what the
    `controller`, from [r; z] to u, leaves of it.
    """
    assert problem.disturbance
    decoupler = decoupler or inversion.decoupler(time_constants(problem, inversion)).model
    rows = range(problem.plant.shape[0])
    return [
        _Column(
            problem,
            str(name),
            part_of(problem.disturbance, rows, [k]),
            decoupler,
            inversion.channels,
            controller,
        ).best()
        for name, k in zip(problem.measured, problem.measured_columns, strict=True)
    ]


def feedforward(problem: Problem, controller: System) -> tuple[System, tuple[str, ...]]:
    """From the measured disturbances to [u; the z that they leave], and a sentence on each."""
    diagonal = limits(problem.plant, region_of(problem))
    if not (diagonal and (inversion := any_inversion(problem, diagonal))):
        raise UnsupportedError("No inverse of the plant was found for the feedforward. Leave out measured.")
    found = cancellations(problem, inversion, controller=controller)
    model = as_measured_by(problem, side_by_side([one.model for one in found]))
    return model, tuple(one.words for one in found)


def as_measured_by(problem: Problem, model: System) -> System:
    """A model of [u; y] as one of [u; z]."""
    identity = System.gain(np.eye(problem.plant.shape[1]), dt=model.dt)
    return (append(identity, problem.sensor) * model).pruned() if problem.sensor else model


def side_by_side(columns: Sequence[System]) -> System:
    """One input for each, and the sum of their outputs."""
    return append(*columns).mapped(np.tile(np.eye(columns[0].shape[0]), len(columns)), np.eye(len(columns)))


@dataclass(frozen=True)
class _Column:
    problem: Problem
    name: str
    load: System
    decoupler: System
    channels: tuple[Channel, ...]
    controller: System | None

    def best(self) -> Cancellation:
        """The simplest feedforward that cancels it; else the fit."""
        p, m = self.problem.plant.shape
        for forward in self._candidates():
            if self._cancels(forward).all():
                verdict = f"can be cancelled exactly{self._spare_time}. {self._effort(forward)}"
                return Cancellation(forward.mapped(np.eye(m + p, m), np.eye(1)), True, self._about(verdict))
        if not (fitted := self._fitted):
            nothing = System.gain(np.zeros((m + p, 1)), dt=self.load.dt)
            verdict = "does not decay, and no stable feedforward cancels it."
            if self._is_bounded:
                verdict += " The design fits one to what the feedback leaves."
            return Cancellation(nothing, False, self._about(verdict))
        return Cancellation(fitted, False, self._about(self._remainder(fitted[:m, :])))

    def _candidates(self) -> Iterator[System]:
        yield self._constant()
        if self._decays and self._fitted:
            yield self._fitted[: self.problem.plant.shape[1], :]
        with contextlib.suppress(InputError, UnsupportedError):  # It is not causal, or not proper.
            yield from self._by_algebra()

    @cached_property
    def _decays(self) -> bool:
        return is_stable(self.load)

    @cached_property
    def _times(self) -> Array:
        return 1 / channel_speeds(self.problem, self.decoupler)

    @cached_property
    def _grid(self) -> Array:
        return loop.frequencies(self.problem.plant, self.load, self.decoupler, per_decade=GRID_DENSITY)

    @cached_property
    def _scales(self) -> Array:
        return loop.output_scales(self.problem.plant, float(self._times.mean()))

    @cached_property
    def _responses(self) -> tuple[Array, Array]:
        """Of the plant and of the disturbance, with each output in its own scale."""
        G, Gd = (
            one.frequency_response(self._grid) / self._scales[:, None]
            for one in (self.problem.plant, self.load)
        )
        return G, Gd

    def _cancels(self, forward: System) -> Array:
        """For each output."""
        G, Gd = self._responses
        left = np.abs(G @ forward.frequency_response(self._grid) + Gd)[:, :, 0]
        sizes = np.abs(Gd).max(axis=1)
        # Beside a pole that does not decay, the largest response would hide all the others.
        return np.asarray((left <= CANCELLED * (sizes.max() if self._decays else sizes)).all(axis=0))

    def _constant(self) -> System:
        G, Gd = self._responses
        weights = 1 / np.abs(Gd).max(axis=1, keepdims=True).clip(min=TINY) if Gd.any() else 1
        m = G.shape[2]
        gains = _least_squares(
            (G * weights).reshape(-1, m), -(Gd * weights).ravel(), np.zeros((0, m)), np.zeros(0)
        )
        return System.gain(gains[:, None], dt=self.load.dt)

    def _by_algebra(self) -> Iterator[System]:
        """-G⁻¹ Gd, in which a zero or a delay of the plant may cancel that no single channel is free of."""
        plant = self.problem.plant
        if plant.shape[0] != plant.shape[1] or too_large(plant) or too_large(self.load):
            return
        V, Q = split_inverse(plant.exact_entries(), region_of(self.problem), float(self._times.mean()))
        top = -V @ self.load.exact_entries()
        # If each entry is a multiple of Q, its first term tells which.
        firsts = top.map(lambda entry: Entry(list(entry)[:1]) / Entry(list(Q)[:1]))
        if firsts * Q == top:
            forward = realize(physical(firsts, "F"))
        else:
            forward = realize(physical(top, "F")) * realize(TransferMatrix([[Q]], plant.dt)).inverse()
        if is_stable(forward):
            yield forward

    @cached_property
    def _fitted(self) -> System | None:
        """From the disturbance to [-X W; what the feedback is to expect]."""
        p, m = self.problem.plant.shape
        if not (self._decays or (self.controller and self._is_bounded)):
            return None
        banks = [self._bank(i) for i in range(p)]
        bank, channel = stacked(*banks), np.repeat(range(p), [one.shape[0] for one in banks])
        grid = np.r_[0, self._grid]
        shares = np.sqrt(np.gradient(self._grid))[:, None] / self._grid[:, None] / self._scales
        columns = self.decoupler.frequency_response(grid)[:, m:, channel] * bank.frequency_response(grid).mT
        target = self._to_cancel
        fit = (columns[1:] * shares[:, :, None]).reshape(-1, len(channel)), (target[1:] * shares).ravel()
        weights = _least_squares(*fit, columns[0].real / self._scales[:, None], target[0].real / self._scales)
        W = bank.mapped(np.eye(p)[:, channel] * weights, np.eye(1)).pruned()
        model = -(self.decoupler * W)
        if not self._decays:
            return model.pruned()
        # The feedback need not be told of what is cancelled.
        left = np.abs(columns @ weights - target).max(axis=0) / self._scales
        kept = left > CANCELLED * (np.abs(target) / self._scales).max()
        model = model + self.load.mapped(np.eye(m + p, p, -m), np.eye(1))
        return model.mapped(block_diag(np.eye(m), np.diag(kept * 1.0)), np.eye(1)).pruned()

    @cached_property
    def _is_bounded(self) -> bool:
        """Whether feedback can hold it: it is at most a ramp, but for modes that the plant has too."""
        poles, own = (rates(one.resolvent.poles, one.dt) for one in (self.load, self.problem.plant))
        floor = SAME_ROOT * float(loop.speeds(self.load, self.problem.plant).min())
        foreign = [
            x for x in poles[poles.real > -floor] if not (np.abs(own - x) <= floor + SAME_ROOT * abs(x)).any()
        ]
        return len(foreign) <= len(self.channels) and all(abs(x) < floor for x in foreign)

    @cached_property
    def _to_cancel(self) -> Array:
        """The outputs' response at rest and on the grid: with no control, or else under feedback alone."""
        if self._decays:
            return np.asarray(self.load.frequency_response(np.r_[0, self._grid])[:, :, 0])
        assert self.controller
        problem, grid = self.problem, np.r_[self._grid[0] / 10, self._grid]
        K = self.controller.frequency_response(grid)[:, :, len(self.channels) :]
        K = K @ problem.sensor.frequency_response(grid) if problem.sensor else K
        G, Gd = problem.plant.frequency_response(grid), self.load.frequency_response(grid)
        response = np.linalg.solve(np.eye(G.shape[1]) - G @ K, Gd)[:, :, 0]
        # Integral action leaves nothing at rest but of a ramp, and then the response has levelled off.
        response[0] *= np.abs(response[0]) > np.abs(response[1]) / 2
        return np.asarray(response)

    def _bank(self, output: int) -> System:
        """The signals that W may weigh for one output: the disturbance itself, and its entry's inner ones."""
        dt, channel, region = self.load.dt, self.channels[output], region_of(self.problem)
        parts = [System.gain(1.0, dt=dt)]
        if not self._decays:
            lags = [[region.lag(share * float(self._times[output]), 1)] for share in STAND_IN_LAGS]
            return stacked(*parts, realize(TransferMatrix(lags, dt)))
        if not (len(self.load.delays) or self.load.exact):
            return stacked(*parts, _inner_signals(self.load[output, :]))
        for delay, part in self.load.exact_entries()[output, 0]:
            spare = max(delay - exact(channel.delay), exact(0))
            samples = min(part.relative_degree, channel.relative_degree) if dt else 0
            early = Entry([(spare, part)]) * VARIABLE ** max(samples - 1, 0)
            parts.append(_inner_signals(realize(TransferMatrix([[early]], dt))))
            if spare and channel.zeros:
                parts += [System.delay([share * to_float(spare)]) for share in PREVIEWS]
        return stacked(*parts)

    def _about(self, verdict: str) -> str:
        return f"The measured disturbance {self.name!r} {verdict}"

    @property
    def _spare_time(self) -> str:
        if self.load.dt or not len(self.load.delays):
            return ""
        pairs = zip(self.load.exact_entries().entries(), self.channels, strict=True)
        spare = min(to_float(entry.delay) - channel.delay for entry, channel in pairs if entry)
        return f", with {spare:.3g} {self.problem.time_unit} to spare" if spare > 0 else ""

    def _effort(self, forward: System) -> str:
        peaks = zip(self.problem.plant.inputs, self._step_peaks(forward), strict=True)
        moves = [f"{name!r} by up to {peak:.2g}" for name, peak in peaks if peak]
        return f"For a unit step, the feedforward moves {' and '.join(moves) or 'no input'}."

    def _remainder(self, forward: System) -> str:
        names = self.problem.plant.outputs
        if not self._decays:
            lead = (
                "cannot be cancelled exactly. The feedforward takes what it can of what the feedback leaves."
            )
            return f"{lead} {self._effort(forward)}"
        cancelled, whole = self._cancels(forward), self._step_peaks(self.load)
        left = self._step_peaks(self.problem.plant, forward)
        parts = [
            f"A unit step still moves {names[i]!r} by about {left[i]:.2g}, against {whole[i]:.2g} with no "
            f"control, since {self._reason(i)}."
            for i in np.flatnonzero(~cancelled).tolist()
        ]
        where = ", ".join(repr(name) for name, done in zip(names, cancelled, strict=True) if done)
        lead = f"can be cancelled exactly in {where} only." if where else "cannot be cancelled exactly."
        return " ".join([lead, *parts, self._effort(forward)])

    def _reason(self, output: int) -> str:
        channel, unit = self.channels[output], self.problem.time_unit
        entry = None if too_large(self.load) and not self.load.exact else self.load.exact_entries()[output, 0]
        reasons = []
        if entry and (early := channel.delay - to_float(entry.delay)) > 0:
            reasons.append(f"it gets there {early:.3g} {unit} before decoupled inputs can")
        if entry and entry.relative_degree < channel.relative_degree:
            what = "samples of delay" if self.load.dt else "lags"
            reasons.append(f"it passes through fewer {what} than decoupled inputs do")
        if channel.zeros:
            reasons.append(
                "cancelling it would need the inverse of the unstable zeros at "
                f"{complex_text(list(channel.zeros))}"
            )
        return " and ".join(reasons) or "the decoupler does not invert the plant at all frequencies"

    def _step_peaks(self, system: System, forward: System | None = None) -> Array:
        """The largest size of each output in a unit step. With `forward`, of system forward + the load."""
        span = STEP_SPAN * (1 / loop.speeds(self.load, self.decoupler).min() + self._times.max())
        # The differences below round off a corner, so an early peak shows best in a shorter span.
        spans = [span] if self.load.dt else [span, span / STEP_SPAN, span / STEP_SPAN**2]
        return np.asarray(np.max([self._peaks_within(part, system, forward) for part in spans], axis=0))

    def _peaks_within(self, span: float, system: System, forward: System | None) -> Array:
        step = self.load.dt or span / STEP_POINTS
        count = 2 * int(np.clip(span / step / 2, 1, STEP_POINTS * STEP_SPAN))
        z = np.exp((STEP_DAMPING + 2j * np.pi * np.arange(count // 2 + 1)) / count)
        # Backward differences neither ring at a jump nor leave the right half-plane.
        x = z if self.load.dt else (1 - 1 / z) / step
        response = system(x) @ forward(x) + self.load(x) if forward else system(x)
        damped = np.fft.irfft(response[:, :, 0] / (1 - 1 / z)[:, None], axis=0)
        course = damped * np.exp(STEP_DAMPING * np.arange(count) / count)[:, None]
        return np.asarray(np.abs(course[: count * 3 // 4]).max(axis=0))


def _inner_signals(system: System) -> System:
    """From the input to [the states; what comes out of the delay lines]."""
    (p, m), n, count = system.shape, system.order, len(system.delays)
    C = np.vstack([np.eye(n + count, n), system.C[p:]])
    D = np.vstack([np.zeros((n, m + count)), np.eye(count, m + count, m), system.D[p:]])
    return System(system.A, system.B, C, D, delays=system.delays, dt=system.dt)


def _least_squares(columns: Array, target: Array, conditions: Array, values: Array) -> Array:
    """The real weights that bring the columns nearest to the target, and meet the conditions exactly."""
    columns, target = np.vstack([columns.real, columns.imag]), np.r_[target.real, target.imag]
    sizes = la.norm(columns, axis=0).clip(min=TINY)
    columns, conditions = columns / sizes, conditions / sizes
    weights, free = np.zeros(len(sizes)), np.eye(len(sizes))
    if len(conditions):
        weights, free = la.lstsq(conditions, values)[0], la.null_space(conditions)
    if free.size:
        weights = weights + free @ la.lstsq(columns @ free, target - columns @ weights, cond=1e-12)[0]
    return np.asarray(
        np.where(np.abs(weights) > NEGLIGIBLE_WEIGHT * np.abs(weights).max(), weights, 0) / sizes
    )
