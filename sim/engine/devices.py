"""What stands around a sampled controller: sensors, actuators, and a nonlinear plant."""

from collections import deque
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.matrices import Array
from unbraid.model.nonlinear import NonlinearPlant
from unbraid.model.program import Builder, Kind, Program


def sensors(resolutions: Array, noisy: bool) -> Program:
    """From [z; noise] to what the controller reads."""
    builder, read = Builder(), []
    true = builder.inputs("z", len(resolutions))
    noise = builder.inputs("noise", len(resolutions) if noisy else 0)
    for k, resolution in enumerate(resolutions):
        value = builder.sum("noisy", [true[k], noise[k]], [1, 1]) if noisy else true[k]
        if resolution:
            counts = builder.round("counts", builder.sum("scaled", [value], [1 / resolution]))
            value = builder.sum("read", [counts], [resolution])
        read.append(value)
    return builder.program(read)


@lru_cache(maxsize=16)
def actuators(settings: tuple[tuple[float, ...], ...], step: float, may_stick: bool = False) -> Program:
    """For each: the lower, the upper and the rate limit, and the level at rest. A setting makes it stick."""
    builder, applied = Builder(), []
    stuck = builder.settings("stuck", np.zeros(len(settings) * may_stick))
    for k, (asked, (low, high, rate, rest)) in enumerate(
        zip(builder.inputs("u", len(settings)), settings, strict=True)
    ):
        previous = builder.number(Kind.STATE, "previous", rest)
        applied.append(builder.clamp("applied", asked, *builder.bounds(k, previous, low, high, rate * step)))
        if stuck:
            applied[-1] = builder.select("stuck", stuck[k], previous, applied[-1])
        builder.updates[previous] = applied[-1]
    return builder.program(applied)


def motion(plant: NonlinearPlant, step: float, late: float, used: list[int]) -> Callable[[Array], Array]:
    """From [u; the `used` disturbances], held over the last step, to y now. The first call is at t = 0."""
    m, extra = len(plant.inputs), plant.disturbances
    # Disturbances come as inputs of their own, even where they then add to the plant's.
    delays = np.r_[plant.input_delays[:m] + late, plant.input_delays[-(extra or m) :]]
    whole, fraction = split_samples(delays / step)
    if plant.dt and fraction.any():
        raise InputError("The delays of a discrete nonlinear plant must be whole samples. Round them.")
    rest = np.r_[plant.u0[:m], np.zeros(extra or m)]
    depth = int(whole.max()) + 2
    history = deque([rest] * depth, depth)
    edges = np.unique([0, *fraction, 1])  # Within a step, a delayed input changes at each of these.
    x: Array | None = None

    def advance(held: Array) -> Array:
        nonlocal x
        if x is None:
            x = plant.x0
            return plant.y0
        now = rest.copy()
        now[:m], now[m:][used] = held[:m], held[m:]
        history.appendleft(now)
        for start, end in pairwise(edges):
            late_now = np.array([history[lag][k] for k, lag in enumerate(whole + (start < fraction))])
            u = np.r_[late_now[:m], plant.u0[m:] + late_now[m:]] if extra else late_now[:m] + late_now[m:]
            x = plant.state_after(x, u, (end - start) * step) if np.isfinite(x).all() else x
        return plant.output_at(x, u) if np.isfinite(x).all() else plant.y0 * np.nan

    return advance
