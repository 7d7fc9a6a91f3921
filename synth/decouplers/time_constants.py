"""Time constants: each channel as fast as robustness, a sensible input effort and the rate limits allow."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from unbraid.model.lti import loop
from unbraid.model.lti.matrices import TINY, Array
from unbraid.model.lti.stability import rates
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.synth.decouplers.interface import Inversion
from unbraid.synth.decouplers.rate_limits import RateLimitedChannel
from unbraid.synth.decouplers.zero_dynamics import signal_scales

# A channel may ask for this many times the input that moves its output at the plant's natural speed.
MAX_EFFORT = 10.0
# A lag takes at least this many samples, unless that makes the channel slower than the plant.
LEAST_SAMPLES = 4
# The natural speed is sought this share beyond the plant's own speeds, which may lie between grid points.
GRID_SLACK = 0.1
# The grid starts at this share of the plant's slowest speed. No lag is slower than that.
LOWEST_FREQUENCY = 0.01
GRID_DENSITY = 40  # Frequencies per decade.
# Gains at the natural speed are averaged over a bell curve in ln ω with this standard deviation, about an
# octave, so that a notch or a resonance does not decide them.
AVERAGING_WIDTH = 0.5
# A lag is at most this share of 1/decay_rate, which keeps its pole clear of the region's edge.
DECAY_SHARE = 0.8
# Effort does not bound a channel that needs no lag. It gets this share of the plant's shortest time constant.
ROLL_OFF_SHARE = 0.5
# A bisection ends when its bounds are within this factor, which is about the last of three digits.
BISECTION_RATIO = 1.002
ALLOWANCE_SLACK = 1.05  # The peaks of an allowance were found on another grid.


class Allowance(NamedTuple):
    """What the inputs are asked for elsewhere in a schedule, and may thus be asked for here too."""

    peaks: Array  # The peak gain from each reference to each input.
    fastest: Array  # No channel need be faster than it is there.


def natural_speeds(plant: System, grid: Array) -> Array:
    """For each output, the frequency at which its response has the most energy per octave."""
    speeds = loop.speeds(plant)
    poles = rates(plant.resolvent.poles, plant.dt)
    low = max(speeds.min(), np.abs(poles[poles.real > 0]).max(initial=0.0))
    gains = np.linalg.norm(plant.frequency_response(grid) * signal_scales(plant)[1], axis=2)
    first, last = min((1 - GRID_SLACK) * low, grid[-1]), max((1 + GRID_SLACK) * speeds.max(), low)
    inside = (grid >= first) & (grid <= last)
    return np.asarray(grid[np.argmax(gains**2 * (grid * inside)[:, None], axis=0)])


def time_constants(problem: Problem, inversion: Inversion, allowance: Allowance | None = None) -> list[float]:
    """The time constant of each channel's lags, in the plant's unit of time."""
    plant, decay, max_sensitivity = problem.plant, problem.least_decay_rate, problem.options.max_sensitivity
    speeds, (p, m) = loop.speeds(plant), plant.shape
    typical = 1 / float(np.median(speeds))
    model = inversion.decoupler([typical] * p).model
    grid = loop.frequencies(plant, model, also=[LOWEST_FREQUENCY * speeds.min()], per_decade=GRID_DENSITY)
    X, T = np.split(model.frequency_response(grid), [m], axis=1)
    G, natural = plant.frequency_response(grid), natural_speeds(plant, grid)
    slowest = min(1 / grid[0], DECAY_SHARE / decay if decay else np.inf)
    times = []
    for j, order in enumerate(inversion.lag_orders):
        lag = partial(lag_response, plant, grid, order=order)
        near = np.exp(-((np.log(grid / natural[j]) / AVERAGING_WIDTH) ** 2) / 2) * np.gradient(np.log(grid))
        # Weighting each input by its effect on the channel makes the effort free of units.
        effects = np.exp(np.average(np.log(np.abs(G[:, j]) + TINY), axis=0, weights=near))
        effort = np.abs(X[:, :, j]) @ effects / np.abs(lag(typical))
        effort *= (grid >= natural[j]) / np.exp(np.average(np.log(effort + TINY), weights=near))
        acceptable = partial(_acceptable, lag, T[:, j, j] / lag(typical), effort, max_sensitivity)
        fastest = (1 / MAX_EFFORT if inversion.channels[j].relative_degree else ROLL_OFF_SHARE) / speeds.max()
        sampled = min(LEAST_SAMPLES * (problem.target.sample_time or 0), 1 / natural[j])
        time = least(acceptable, min(max(fastest, sampled, plant.dt), slowest), slowest)
        if allowance and allowance.fastest[j] < time:
            shares = np.abs(X[:, :, j]) / (ALLOWANCE_SLACK * allowance.peaks[:, j]).clip(min=TINY)
            effort = MAX_EFFORT * shares.max(axis=1) / np.abs(lag(typical))
            allowed = partial(_acceptable, lag, T[:, j, j] / lag(typical), effort, max_sensitivity)
            quickest = float(allowance.fastest[j])
            time = quickest if allowed(quickest) else min(least(allowed, quickest, time), time)
        if np.isfinite(problem.input_limits[2]).any():
            channel = RateLimitedChannel(problem, j, X[:, :, j] / lag(typical)[:, None], lag, order)
            time = rounded_up(channel.best_time(time, min(1 / natural[j], slowest)))
        times.append(time)
    return times


def chosen_times(problem: Problem, tuned: Sequence[float]) -> list[float]:
    """Those that the user gave, or else the tuned ones."""
    given = problem.options.time_constant
    return list(tuned if given is None else np.broadcast_to(given, len(tuned)).tolist())


def channel_speeds(problem: Problem, model: System) -> Array:
    """The inverse of each channel's mean response time, which is the slope of its phase at rest."""
    low = 1e-3 * loop.speeds(model).min()
    T = model.frequency_response(low)[problem.plant.shape[1] :]
    return np.asarray(low / np.abs(np.diag(T).imag).clip(min=1e-3 * low / loop.speeds(model).max()))


def _acceptable(
    lag: Callable[[float], Array], without_lag: Array, effort: Array, max_sensitivity: float, time: float
) -> bool:
    """`without_lag` is the part of the channel that no tuning changes: its delay and its unstable zeros."""
    response = lag(time)
    sensitivity = np.abs(1 - without_lag * response).max()
    return bool(sensitivity <= max_sensitivity and (effort * np.abs(response)).max() <= MAX_EFFORT)


def lag_response(plant: System, grid: Array, time: float, order: int) -> Array:
    """`Region.lag` over frequency."""
    x = plant.points_at(grid)
    if not plant.dt:
        return np.asarray((1 + time * x) ** -order)
    gap = -np.expm1(-plant.dt / time)
    return np.asarray(gap / (x - 1 + gap) / x ** (order - 1))


def least(acceptable: Callable[[float], bool], low: float, high: float) -> float:
    """The least acceptable value, rounded up; `high` if there is none."""
    while high > BISECTION_RATIO * low:
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if acceptable(middle) else (middle, high)
    return rounded_up(high)


def rounded_up(value: float) -> float:
    """To three digits."""
    unit = 10 ** (np.floor(np.log10(value)) - 2)
    return float(f"{np.ceil(value / unit * (1 - 1e-12)) * unit:.3g}")
