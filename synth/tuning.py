"""Time constants: each channel as fast as robustness and a sensible input effort allow."""

from collections.abc import Callable

import numpy as np

from unbraid.model import loop
from unbraid.model.matrices import Array
from unbraid.model.system import System
from unbraid.synth.inversion import Inversion, lag_order

# At no frequency may a channel ask for more than this many times the input that it needs at rest.
MAX_EFFORT = 20.0


def time_constants(plant: System, inversion: Inversion, max_sensitivity: float) -> list[float]:
    speeds = loop.speeds(plant)
    typical = 1 / float(np.median(speeds))
    sample = inversion.decoupler([typical] * plant.shape[0])
    grid = loop.frequencies(plant, sample.feedforward, sample.response)
    grid = np.union1d(grid, np.geomspace(grid[0] / 100, grid[0], 60))
    X, T = sample.feedforward.frequency_response(grid), sample.response.frequency_response(grid)
    # Weighting each input by its effect on the channel makes the effort free of units.
    effects = np.abs(plant.frequency_response(grid[0]))
    efforts = np.einsum("ji,wij->wj", effects, np.abs(X))

    def tuned(j: int) -> float:
        order = lag_order(inversion.channels[j])

        def acceptable(time: float) -> bool:
            change = lag_response(plant, grid, time, order) / lag_response(plant, grid, typical, order)
            effort = (efforts[:, j] * np.abs(change)).max() / efforts[0, j]
            return bool(np.abs(1 - T[:, j, j] * change).max() <= max_sensitivity and effort <= MAX_EFFORT)

        return least(acceptable, max(0.05 / speeds.max(), plant.dt / 2), 1 / grid[0])

    return [tuned(j) for j in range(plant.shape[0])]


def lag_response(plant: System, grid: Array, time: float, order: int) -> Array:
    """`Region.lag` over frequency."""
    x = plant._points(grid)
    if not plant.dt:
        return np.asarray((1 + time * x) ** -order)
    gap = -np.expm1(-plant.dt / time)
    return np.asarray(gap / (x - 1 + gap) / x ** (order - 1))


def least(acceptable: Callable[[float], bool], low: float, high: float) -> float:
    """The least acceptable value, rounded up to three digits; `high` if there is none."""
    while high > 1.002 * low:
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if acceptable(middle) else (middle, high)
    unit = 10 ** (np.floor(np.log10(high)) - 2)
    return float(f"{np.ceil(high / unit) * unit:.3g}")
