"""Verification over frequency, with the true delays."""

import math
from dataclasses import dataclass

import numpy as np

from unbraid.model import loop
from unbraid.model.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.stability import is_stable
from unbraid.model.system import System

PADE_ORDER = 8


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
    peak_sensitivity
        The peak over frequency of the spectral radius of |S|.
    gain_error_sensitivity
        The same with each actuator's gain off by ±20%; infinite if that is unstable.
    response_times
        The mean time of each channel's step response, delay included.
    """

    stable: bool
    stable_with_pade: bool
    interaction: float
    interaction_with_pade: float
    static_error: float
    peak_sensitivity: float
    gain_error_sensitivity: float
    response_times: tuple[float, ...]

    def __str__(self) -> str:
        if not self.stable:
            return "The loop is unstable."
        worst = self.gain_error_sensitivity
        off = f"{worst:.2f}" if math.isfinite(worst) else "unstable"
        return (
            f"stable, interaction {self.interaction:.1g}, peak sensitivity {self.peak_sensitivity:.2f} "
            f"({off} with ±{loop.GAIN_ERROR:.0%} actuator gain)"
        )


def margins(problem: Problem, controller: System) -> Margins:
    plant, p = problem.plant, problem.plant.shape[0]
    feedback = loop.feedback_part(controller, p)
    closed = loop.closed(problem._measured, feedback)
    grid = loop.frequencies(plant, controller, closed.pade(2))
    grid = np.r_[grid[0] / 1e5, grid]
    K = controller.frequency_response(grid)
    Kz = K[:, :, p:]
    Gz, T = _responses(problem._sensing * plant, K, grid, p)
    channels = np.diagonal(T, axis1=1, axis2=2)
    # 1 - T(jw) starts off as w times the mean response time.
    rising = np.maximum.accumulate(np.abs(1 - channels), axis=0)
    times = tuple(float(0.1 / np.interp(0.1, curve, grid)) for curve in rising.T)
    scales = loop.output_scales(plant, float(np.mean(times)))

    def interaction(T: Array) -> float:
        forbidden = np.abs(T[1:]).max(axis=0) * ~problem._allowed
        return loop.largest_coupling(forbidden, scales) / float(np.abs(channels).max(axis=0).min())

    stable, delayed = is_stable(closed), bool(len(closed.delays)) and not plant.dt
    robust = stable and loop.survives_gain_error(problem._measured, feedback, Gz, Kz)
    approximate = _responses((problem._sensing * plant).pade(PADE_ORDER), K, grid, p)[1] if delayed else T
    return Margins(
        stable=stable,
        stable_with_pade=is_stable(closed.pade(PADE_ORDER)) if delayed else stable,
        interaction=interaction(T),
        interaction_with_pade=interaction(approximate),
        static_error=loop.largest_coupling(np.abs(T[0] - np.eye(p)), scales),
        peak_sensitivity=loop.peak_sensitivity(Gz, Kz),
        gain_error_sensitivity=loop.gain_error_sensitivity(Gz, Kz) if robust else math.inf,
        response_times=times,
    )


def _responses(sensed: System, K: Array, grid: Array, outputs: int) -> tuple[Array, Array]:
    """From u to z in the open loop, and from r to y in the closed one."""
    Gy, Gz = np.split(sensed.frequency_response(grid), [outputs], axis=1)
    Kr, Kz = np.split(K, [outputs], axis=2)
    # This order of the factors stays accurate where integral action makes K huge.
    load = np.linalg.solve((np.eye(K.shape[1]) - Kz @ Gz).mT, Gy.mT).mT
    return Gz, load @ Kr
