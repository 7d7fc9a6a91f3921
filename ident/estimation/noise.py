"""What disturbs an output: white noise of the sensor, and a disturbance that wanders.

The disturbance is white noise through one lag. Once each value has had the decayed value before it taken
away, the covariance of the sum is tridiagonal, whatever rows are missing. So it is whitened exactly, and
causally, in a time that is linear in the rows.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_toeplitz
from scipy.optimize import minimize
from scipy.signal import lfilter

from unbraid.model.lti.matrices import Array

# Errors under 0.01% of an output's standard deviation count as none, so that a log without noise does not
# get structure for its round-off.
LEAST_VARIANCE = 1e-8
# The variance that the disturbance gains in one row, over that of the white noise: from none to all there is.
GROWTH_RANGE = (1e-7, 1e3)
SHORTEST_MEMORY = 0.3  # In rows. The disturbance is then as good as white.
MAX_AR_ORDER, JOINT_AR_ORDER = 12, 3
# Of the correlations of signals. Under it, a direction is one that the others have too, but for round-off.
LEAST_EIGENVALUE = 1e-9


@dataclass(frozen=True)
class Noise:
    """`variance` is that of the white part, and `memory` the disturbance's time constant in rows.

    `remainder` is the polynomial of an autoregression, for the correlation that these two parts leave.
    """

    variance: float = 1.0
    memory: float = 1.0
    growth: float = 0.0
    remainder: tuple[float, ...] = (1.0,)

    @cached_property
    def remainder_variance(self) -> float:
        """The variance of the remainder over that of its innovations."""
        pulse = lfilter([1.0], self.remainder, np.eye(1, 50 * len(self.remainder))[0])
        return float(pulse @ pulse)

    @property
    def inflation(self) -> float:
        """By how much the remainder makes slow errors larger than they would be in white noise."""
        return max(1.0, 1 / sum(self.remainder) ** 2 / self.remainder_variance)


class Whitener:
    """Turns the noise into white noise of unit variance, but for its remainder unless `thorough`.

    `gaps` has the time from the value before to each value. It is infinite where a record starts.
    """

    def __init__(self, noise: Noise, gaps: Array, thorough: bool = False) -> None:
        self.noise, self.thorough = noise, thorough
        self.decay = np.exp(-gaps / noise.memory) * (noise.growth > 0)
        wander = noise.growth / -math.expm1(-2 / noise.memory)
        diagonal = wander * (1 - self.decay**2) + 1 + self.decay**2
        pivots, below, _ = lapack.dpttrf(diagonal, -self.decay[1:])
        self.band = _unit_lower(below)
        self.deviations = np.sqrt(noise.variance * pivots)

    def __call__(self, signals: Array) -> Array:
        """Whiten signals × values."""
        if not self.noise.growth or not len(signals):
            return np.asarray(signals / self.deviations)
        steps = signals.copy()
        steps[:, 1:] -= self.decay[1:] * signals[:, :-1]
        white = lapack.dtbtrs(self.band, steps.T, uplo="L", diag="U", overwrite_b=True)[0].T
        white /= self.deviations
        return np.asarray(lfilter(self.noise.remainder, [1.0], white) if self.thorough else white)

    def on_values(self, weights: Array) -> Array:
        """Weights on the whitened values, as weights on the values themselves: the transpose."""
        if self.thorough:
            weights = lfilter(self.noise.remainder, [1.0], weights[:, ::-1])[:, ::-1]
        solved = lapack.dtbtrs(self.band, (weights / self.deviations).T, uplo="L", trans="T", diag="U")[0].T
        solved[:, :-1] -= self.decay[1:] * solved[:, 1:]
        return np.asarray(solved)

    def on_innovations(self, weights: Array) -> Array:
        """Weights on the noise's values, as weights on the whitened noise: the inverse, transposed."""
        summed = lapack.dtbtrs(_unit_lower(-self.decay[1:]), weights.T, uplo="L", trans="T", diag="U")[0].T
        summed[:, :-1] += self.band[1, :-1] * summed[:, 1:]
        return np.asarray(summed * self.deviations)


def fit_noise(residual: Array, gaps: Array, fitted: Array, start: Noise, *, jointly: bool) -> Noise:
    """The noise of greatest restricted likelihood (REML).

    A fit absorbs the part of the noise that looks like its regressors, which is mostly the slow part. The
    restricted likelihood allows for that, given those regressors as the rows of `fitted`. The remainder is
    fitted `jointly` where the noise must be right at all frequencies, and otherwise to what is left.
    """
    signals = np.vstack([_orthonormal(fitted, len(residual) // 2), residual])
    freedom = len(residual) - len(signals) + 1

    def evaluated(logs: Array) -> tuple[float, Noise, Array]:
        noise = Noise(1.0, math.exp(logs[0]), math.exp(logs[1]))
        whitener = Whitener(noise, gaps)
        white = whitener(signals)
        left, volume = _unexplained(white)
        variance = (left @ left) / freedom + LEAST_VARIANCE / float(np.mean(whitener.deviations**2))
        least = variance
        if jointly and len(remainder := autoregression(left, JOINT_AR_ORDER)) > 1:
            innovations, volume = _unexplained(lfilter(remainder, [1.0], white))
            least -= (left @ left - innovations @ innovations) / freedom
            volume += (len(remainder) - 1) * math.log(freedom)  # The price of its terms, by BIC.
        volume += 2 * np.log(whitener.deviations).sum()
        return float(freedom * math.log(least) + volume), replace(noise, variance=float(variance)), left

    def deviance(logs: Array) -> float:
        return evaluated(logs)[0]

    span = max(float(gaps[np.isfinite(gaps)].sum()), 2.0)
    bounds = np.log([(SHORTEST_MEMORY, span), GROWTH_RANGE])
    low, high = bounds.T
    grid = itertools.product(np.linspace(low[0], high[0], 4)[1:], np.linspace(low[1], high[1], 6)[1:])
    guesses = [np.log([start.memory, start.growth])] if start.growth else []
    if not guesses or (jointly and len(start.remainder) > 1):
        guesses += map(np.array, grid)
    first = np.clip(min(guesses, key=deviance), low, high)
    simplex = first + np.vstack([np.zeros(2), np.diag(np.where(first > bounds.mean(axis=1), -1.0, 1.0))])
    options = {"initial_simplex": simplex, "xatol": 0.5, "fatol": 0.3, "maxfev": 50}
    best = minimize(deviance, first, method="Nelder-Mead", bounds=bounds, options=options).x
    _, noise, left = evaluated(best)
    return replace(noise, remainder=autoregression(left))


def autoregression(values: Array, most: int = MAX_AR_ORDER) -> tuple[float, ...]:
    """The polynomial that whitens the values, by Yule and Walker, of the order that BIC picks."""
    count = len(values)
    lags = range(min(most, count // 10) + 1)
    covariances = np.array([values[lag:] @ values[: count - lag] for lag in lags]) / count
    if not covariances[0]:
        return (1.0,)
    best, least = np.zeros(0), count * math.log(covariances[0])
    for order in lags[1:]:
        weights = solve_toeplitz(covariances[:order], covariances[1 : order + 1])
        variance = covariances[0] - weights @ covariances[1 : order + 1]
        if variance > 0 and (score := count * math.log(variance) + order * math.log(count)) < least:
            best, least = weights, score
    return (1.0, *(-best).tolist())


def _unexplained(signals: Array) -> tuple[Array, float]:
    """What the other signals leave of the last, and the logarithm of their Gram determinant."""
    gram = signals[:-1] @ signals.T
    left = signals[-1] - np.linalg.solve(gram[:, :-1], gram[:, -1]) @ signals[:-1]
    return left, float(np.linalg.slogdet(gram[:, :-1])[1])


def _unit_lower(below: Array) -> Array:
    """A lower bidiagonal matrix with ones on its diagonal, as LAPACK stores it."""
    band = np.ones((2, len(below) + 1), order="F")
    band[1, :-1] = below
    return band


def _orthonormal(signals: Array, most: int) -> Array:
    """A basis of the signals' span, without the directions that are round-off."""
    sizes = np.linalg.norm(signals, axis=1)
    unit = signals[sizes > 0] / sizes[sizes > 0, None]
    values, vectors = np.linalg.eigh(unit @ unit.T)
    kept = np.flatnonzero(values > LEAST_EIGENVALUE)[-most:]
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T @ unit)
