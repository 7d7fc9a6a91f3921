"""A controller with an ideal derivative. It has no state space, so it gets a filter, which is reported."""

import copy
import math
import warnings
from typing import Any

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.expression import Parameters
from unbraid.model.exact.rational import roots
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.io.convert import convert, is_written, read_matrix, sample_time_of
from unbraid.model.lti.loop import frequencies
from unbraid.model.lti.matrices import Array, spectral_radius
from unbraid.model.lti.system import System

# The filter is at least this much faster than the loop, where it so turns the derivative by 0.6° at most.
SEPARATION = 100
# Gain crossovers are looked for up to this far over the fastest mode.
CROSSOVER_RANGE = 1000


def as_controller(
    source: Any, what: str, dt: float | None = None, parameters: Parameters | None = None
) -> System:
    """As `convert`, but entries may have an ideal derivative. The result then keeps them as `ideal`."""
    entries = source
    if is_written(source):
        source = read_matrix(source, what, dt, parameters)
        if source.variable == "s" and not source.has_states:
            entries = source.transfer_matrix(sample_time_of(source, what, dt))
    if not isinstance(entries, TransferMatrix) or entries.dt or not _derivative_gains(entries).any():
        return convert(source, what, dt, parameters)
    system = copy.copy(_filtered(entries, _filter_time(_speeds(entries)), what))  # Others may hold it too.
    system.ideal = entries
    return system


def fitted_to_loop(entries: TransferMatrix, measured_plant: System, sample_time: float) -> System:
    """The controller of these `entries`, with the filter that this loop needs on its derivatives."""
    if sample_time:
        warnings.warn(
            "The controller has an ideal derivative. It runs with a filter of half a sample "
            f"({sample_time / 2:g}), with which Tustin's rule makes it a backward difference.",
            stacklevel=3,
        )
        return _filtered(entries, sample_time / 2, "K")
    feedback = entries.part(None, range(entries.shape[1])[-measured_plant.shape[0] :])
    direct = (measured_plant.pade(1).D != 0).any(axis=0) & _derivative_gains(entries).any(axis=1)
    if direct.any():
        raise InputError(
            f"K has an ideal derivative, and the plant passes {measured_plant.inputs[direct.argmax()]} on at "
            "once, so the loop is improper. Filter the derivative, as in 2*s/(0.1*s+1), or give a "
            "sample time."
        )
    speeds = np.r_[_speeds(entries), 1 / measured_plant.delays]
    grid = frequencies(measured_plant, per_decade=10, also=np.r_[speeds, CROSSOVER_RANGE * speeds])
    loop = measured_plant.frequency_response(grid) @ np.array([feedback(1j * w) for w in grid])
    crossovers = grid[1:][np.diff(spectral_radius(loop) > 1)]
    time = _filter_time(np.r_[speeds, crossovers])
    warnings.warn(
        f"The controller has an ideal derivative. It runs with a filter of time constant {time:g}, which "
        f"changes the derivative by under {1 / SEPARATION:.0%} up to the loop's gain crossover. The peak "
        "of u after a step depends on that filter.",
        stacklevel=3,
    )
    return _filtered(entries, time, "K")


def _derivative_gains(entries: TransferMatrix) -> Array:
    """Mask of the entries whose numerator is one degree over the denominator."""
    return np.array([[bool(entry) and entry.relative_degree == -1 for entry in row] for row in entries.rows])


def _speeds(entries: TransferMatrix) -> Array:
    """Those of the zeros, such as one over the derivative time. A pure derivative has none, and gets 1."""
    found = [
        abs(zero) for entry in entries.entries() for _, part in entry for zero in roots(part.num) if zero
    ]
    return np.array(found or [1.0])


def _filter_time(speeds: Array) -> float:
    """One digit, so that the exact entries stay short."""
    time = 1 / (SEPARATION * float(speeds.max()))
    power = math.floor(math.log10(time))
    return float(f"{math.floor(time / 10**power)}e{power}")


def _filtered(entries: TransferMatrix, time: float, what: str) -> System:
    def filtered(entry: Entry) -> Entry:
        derivative = sum(
            (
                Entry.delayed_by(delay) * part.leading * VARIABLE
                for delay, part in entry
                if part.relative_degree == -1
            ),
            Entry(),
        )
        return entry - derivative + derivative / (VARIABLE * time + 1)

    return convert(entries.map(filtered), what)
