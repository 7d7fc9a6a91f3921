"""Moves for a plant test: one pseudo-random binary sequence, shifted in time for each input.

A sequence of maximal length N has the correlation -1/N with each of its own shifts. So the inputs are
uncorrelated, also at every lag up to the shift between them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import max_len_seq

from unbraid.model.errors import InputError
from unbraid.model.lti.loop import speeds
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.sampling import sample
from unbraid.model.lti.stability import lasting, rates
from unbraid.model.lti.system import System

# A response has settled once it stays within this share of its peak from its end: four time constants.
SETTLED = 0.02
# The shortest hold is about a time constant, so the longest, of five holds or more, reaches the gain at rest.
HOLDS_PER_SETTLING = 4
# A faster entry shortens the hold, but only this far, or too little of the power is left at low frequencies.
MOST_HOLDS_PER_SETTLING = 8
# By default a test lasts at least so many settling times for each input, which leaves some rows to hold out.
SETTLINGS_PER_INPUT = 3
# With 15 holds two inputs have the correlation -0.07, and with 65,535 no test is too short.
LEAST_BITS, MOST_BITS = 4, 16
# An entry with under this share of the largest effect on its output does not set the pace.
MINOR_EFFECT = 0.05
# A step response that still moves by this share of its peak in the last quarter of the horizon is a ramp.
RAMPING = 5 * SETTLED
# The step responses that show the pace have so many points, over this many of the slowest time constants.
POINTS, HORIZON = 600, 12


@dataclass(frozen=True)
class Pace:
    """How long the slowest response takes to settle, and the shortest time for which an input should hold."""

    settling_time: float
    hold: float

    @classmethod
    def of_settling(cls, settling_time: float) -> "Pace":
        return cls(settling_time, settling_time / HOLDS_PER_SETTLING)

    @classmethod
    def of_model(cls, plant: System, amplitudes: Array) -> "Pace":
        """An entry that integrates has settled when its slope has."""
        poles = np.linalg.eigvals(plant.A)
        rate, is_lasting = rates(poles, plant.dt), lasting(poles, plant.dt)
        slowest = np.abs(rate.real[~is_lasting]).min(initial=speeds(plant).min())
        horizon = HORIZON / slowest + plant.delays.max(initial=0)
        if (np.abs(rate[is_lasting]) * horizon > 1).any():
            raise InputError(
                "The plant is unstable or undamped, so it cannot be tested without feedback. Plan moves of "
                "the set points instead: leave out the model, and give the closed loop's settling time."
            )
        step = plant.dt or horizon / POINTS
        rows, m = max(round(horizon / step), POINTS), plant.shape[1]
        responses = np.stack(
            [response(plant, np.tile(u, (rows, 1)), step) for u in np.eye(m) * amplitudes], 2
        )
        peaks = np.abs(responses).max(axis=0)
        times = []
        for i, j in np.argwhere(peaks > MINOR_EFFECT * peaks.max(axis=1, keepdims=True)):
            course = responses[:, i, j]
            if abs(course[-1] - course[3 * rows // 4]) > RAMPING * peaks[i, j]:
                course = np.diff(course)
            moving = np.abs(course - course[-1]) > SETTLED * np.abs(course).max()
            times.append(step * (np.flatnonzero(moving).max(initial=-1) + 1))
        if max(times, default=0) <= step * (not plant.dt):
            raise InputError("The model has no lag and no dead time to set the pace. Give a settling time.")
        return cls(max(times), max(min(times) / HOLDS_PER_SETTLING, max(times) / MOST_HOLDS_PER_SETTLING))


def sequence_length(pace: Pace, inputs: int, span: float | None) -> int:
    """How many holds the moves have. In a given `span` of time, the number that suits the pace best."""
    lengths = 2 ** np.arange(LEAST_BITS, MOST_BITS + 1) - 1
    lengths = lengths[lengths >= 2 * inputs]
    if span is not None:
        return int(lengths[np.abs(np.log(lengths * pace.hold / span)).argmin()])
    return int(lengths[lengths * pace.hold >= SETTLINGS_PER_INPUT * inputs * pace.settling_time][0])


def signs(length: int, inputs: int) -> Array:
    """±1, holds × inputs. Each input repeats the one before, `length // inputs` holds later."""
    sequence = 2.0 * max_len_seq(length.bit_length())[0] - 1
    return np.column_stack([np.roll(sequence, k * (length // inputs)) for k in range(inputs)])


def response(plant: System, u: Array, step: float) -> Array:
    """The outputs from rest, for inputs that hold from row to row. A discrete plant steps by its own dt."""
    A, B, C, D = (plant if plant.dt else sample(plant, step)).pade(1).matrices
    state, y = np.zeros(len(A)), np.empty((len(u), len(C)))
    for k, now in enumerate(u):
        y[k], state = C @ state + D @ now, A @ state + B @ now
    return y
