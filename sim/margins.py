"""Verification over frequency, with the true delays."""

import math
from dataclasses import dataclass

import numpy as np

from unbraid.model.lti import loop
from unbraid.model.lti.diagram import diagram
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.showing.progress import stage

PADE_ORDER = 8
# The static error is read this far under the grid: at rest itself, an integrator's response is not finite.
TOWARD_REST = 1e5
# A response time is read where |1 - T| has risen to this, up to which it grows in step with the frequency.
FIRST_RISE = 0.1
# A loop whose gain stays under one is stable; this leaves room for a peak between the points of the grid.
SMALL_GAIN = 0.8


@dataclass(frozen=True, kw_only=True)
class Margins:
    """What the designed loop does, before sampling.

    Attributes
    ----------
    stable, stable_with_pade
        Whether every mode decays: with the true delays, and with Padé approximants of order 8.
    interaction, interaction_with_pade
        The largest forbidden entry of the map from references to outputs, relative to its diagonal.
        In the second figure the plant's delays are approximated, and the controller's are not.
    static_error
        The largest entry of that map minus I, at zero frequency.
    load_offset
        The lasting effect of a constant load at the inputs, relative to its peak over frequency.
    peak_sensitivity, input_sensitivity
        The peak over frequency of the spectral radius of |S|, at the measurements and at the inputs.
    gain_error_sensitivity
        The first of these with each actuator's gain off by ±20%; infinite if that is unstable.
    disk_gain_margin, disk_phase_margin
        A factor, and degrees, by which all inputs may be off at once, each in its own way. Lower bounds.
    delay_margins
        The extra delay that each input alone may have, in the plant's time unit.
    response_times
        The mean time of each channel's step response, delay included.

    Examples
    --------
    >>> import unbraid
    >>> margins = unbraid.design("exp(-s)/(5*s+1)", time_constant=2).margins
    >>> margins.stable, round(margins.response_times[0])
    (True, 3)
    """

    stable: bool
    stable_with_pade: bool
    interaction: float = math.inf
    interaction_with_pade: float = math.inf
    static_error: float = math.inf
    load_offset: float = math.inf
    peak_sensitivity: float = math.inf
    input_sensitivity: float = math.inf
    gain_error_sensitivity: float = math.inf
    disk_gain_margin: float = 1.0
    disk_phase_margin: float = 0.0
    delay_margins: tuple[float, ...] = ()
    response_times: tuple[float, ...] = ()

    def __str__(self) -> str:
        if not self.stable:
            return "The loop is unstable."
        worst = self.gain_error_sensitivity
        off = f"{worst:.2f}" if math.isfinite(worst) else "unstable"
        return (
            f"stable, interaction {self.interaction:.1g}, peak sensitivity {self.peak_sensitivity:.2f} "
            f"({off} with ±{loop.GAIN_ERROR:.0%} actuator gain),\n"
            f"disk margins ×{self.disk_gain_margin:.2f} and {self.disk_phase_margin:.0f}°, "
            f"delay margin {min(self.delay_margins):.3g}"
        )


@stage("Finding the margins")
def margins(problem: Problem, controller: System) -> Margins:
    """Every response is that of a closed loop: an open one with integrators is all round-off near rest."""
    plant, (p, m) = problem.plant, problem.plant.shape
    whole = _whole_loop(problem.output_map * plant, controller, p)
    grid = loop.frequencies(plant, whole.pade(2))
    grid = np.r_[grid[0] / TOWARD_REST, grid]
    stable, delayed = is_stable(whole), bool(len(whole.delays)) and not plant.dt
    if not stable:
        return Margins(stable=False, stable_with_pade=is_stable(whole.pade(PADE_ORDER)))
    response = whole.frequency_response(grid)
    T = response[:, :p, :p]
    channels = np.diagonal(T, axis1=1, axis2=2)
    # 1 - T(jw) starts off as w times the mean response time.
    rising = np.maximum.accumulate(np.abs(1 - channels), axis=0)
    times = tuple(float(FIRST_RISE / np.interp(FIRST_RISE, curve, grid)) for curve in rising.T)
    scales = loop.output_scales(plant, float(np.mean(times)))

    def interaction(T: Array) -> float:
        forbidden = np.abs(T[1:]).max(axis=0) * ~problem.allowed_entries
        return loop.largest_coupling(forbidden, scales) / float(np.abs(channels).max(axis=0).min())

    approximate = (
        _whole_loop((problem.output_map * plant).pade(PADE_ORDER), controller, p)[:p, :p] if delayed else None
    )
    # From [noise; load] to [z + noise; u].
    S, SG, KS, inner = (
        response[:, a, b] for a in (slice(p, -m), slice(-m, None)) for b in (slice(p, -m), slice(-m, None))
    )
    feedback, worst = loop.feedback_part(controller, p), 0.0
    for gains in loop.gain_corners(m):
        moved = inner * (gains - 1)
        if loop.peak(moved) > SMALL_GAIN and not is_stable(
            loop.closed(problem.measured_plant * np.diag(gains), feedback)
        ):
            worst = math.inf
            break
        worst = max(worst, loop.peak(S + SG * (gains - 1) @ np.linalg.solve(np.eye(m) - moved, KS)))
    disk = 1 / loop.peak(inner + np.eye(m) / 2)
    return Margins(
        stable=True,
        stable_with_pade=is_stable(whole.pade(PADE_ORDER)) if delayed else True,
        interaction=interaction(T),
        interaction_with_pade=interaction(approximate.frequency_response(grid) if approximate else T),
        static_error=loop.largest_coupling(np.abs(T[0] - np.eye(p)), scales),
        load_offset=float(np.abs(response[0, :p, -m:]).max() / np.abs(response[:, :p, -m:]).max()),
        peak_sensitivity=loop.peak(S),
        input_sensitivity=loop.peak(inner + np.eye(m)),
        gain_error_sensitivity=worst,
        disk_gain_margin=(2 + disk) / (2 - disk) if disk < 2 else math.inf,
        disk_phase_margin=math.degrees(2 * math.atan(disk / 2)),
        delay_margins=tuple(_delay_margin(inner[:, k, k], grid) for k in range(m)),
        response_times=times,
    )


def _whole_loop(sensed: System, controller: System, outputs: int) -> System:
    """From [r; noise on z; load on u] to [y; z with its noise; u]."""
    inputs = {"r": outputs, "noise": sensed.shape[0] - outputs, "load": sensed.shape[1]}
    blocks = {f"y:{outputs} z": (sensed, "u + load"), "u": (controller, "r, z + noise")}
    return diagram(inputs, blocks, "y, z + noise, u")


def _delay_margin(inner: Array, grid: Array) -> float:
    """The least extra delay at one input that destabilises, from that input's response to its own load."""
    # The loop gain inner/(1 + inner) has size one where the real part of `inner` is -1/2.
    side = inner.real + 0.5
    k = np.flatnonzero(side[:-1] * side[1:] < 0)
    share = side[k] / (side[k] - side[k + 1])
    value, frequency = (x[k] + share * (x[k + 1] - x[k]) for x in (inner, grid))
    if side[-1] <= 0:  # The loop gain never falls under one, so the least delay destabilises.
        return 0.0
    return float((np.angle(value / (1 + value)) % (2 * np.pi) / frequency).min(initial=math.inf))
