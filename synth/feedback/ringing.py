"""Slow or smooth a channel where its speed only makes the inputs ring.

An exact inverse of a plant with dead time has resonances that the model's zeros hide from the outputs. On a
real plant, the last bit of speed hardly lowers the error, and it wears the actuators.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unbraid.model.exact.formula import formula
from unbraid.model.exact.state_space import realize
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.synth.decouplers.interface import Decoupler
from unbraid.synth.decouplers.time_constants import MAX_EFFORT, lag_response, rounded_up
from unbraid.synth.feedback.optimization import Optimizer
from unbraid.synth.region import Region

# The inputs' travel is counted in their final moves, and each one costs as much as 1.5% more error.
TRAVEL_PRICE = 0.015
# However much the inputs ring, no more than this factor of error on a typical plant is given up.
MAX_SACRIFICE = 1.12
# What is tried: a factor on the time constant, and one more lag as a share of the tuned one.
SLOWDOWNS, SMOOTHINGS = (1.0, 1.15, 1.3, 1.5, 2.0), (0.0, 0.15, 0.3, 0.6)
# One more state has to be worth this much error.
STATE_PRICE = 0.05
TYPICAL_PLANTS = 8
# The inputs' steps come from this many frequencies, which resolve the shortest lag in this many samples.
FREQUENCIES, SAMPLES_PER_LAG = 1024, 6


def calm_times(
    optimizer: Optimizer, decoupler: System, feedback: System, times: Sequence[float], orders: Sequence[int]
) -> tuple[list[float], list[float]]:
    """Each channel's time constant, from `times` up, and that of one more lag or 0."""
    model, problem = optimizer.model, optimizer.model.plants.problem
    if not model.plants.has_model_error or problem.sensor or problem.least_decay_rate:
        return list(times), [0.0] * len(times)
    plant, plants = model.plant, model.plants.draws(TYPICAL_PLANTS)
    K = feedback.frequency_response(model.grid)
    step = plant.dt or min(times) / SAMPLES_PER_LAG
    even = np.pi / step * np.arange(FREQUENCIES + 1).clip(min=1e-6) / FREQUENCIES
    X = decoupler.frequency_response(even)[:, : plant.shape[1]] / optimizer.columns[:, None]
    if not plant.dt:
        X *= np.hanning(2 * FREQUENCIES + 1)[FREQUENCIES:, None, None]  # Or each jump would seem to ring.
    # An input that ends where it began, as a level's does, is measured by the largest move that it may make.
    moves = np.maximum(np.abs(X[0]).sum(axis=0), np.abs(X).max(axis=0).sum(axis=0) / MAX_EFFORT**2)

    def change(grid: Array, slowdown: float, smoothing: float) -> Array:
        responses = [
            lag_response(plant, grid, slowdown * time, order)
            / lag_response(plant, grid, time, order)
            * (lag_response(plant, grid, smoothing * time, 1) if smoothing else 1)
            for time, order in zip(times, orders, strict=True)
        ]
        return np.transpose(responses)[:, None, :]

    choices = np.array(list(itertools.product(SLOWDOWNS, SMOOTHINGS)))
    errors = np.array(optimizer.reference_errors(K, plants, [change(model.grid, *one) for one in choices]))
    travel = np.array(
        [np.abs(np.fft.irfft(X * change(even, *one), axis=0)).sum(axis=(0, 1)) for one in choices]
    )
    prices = np.log(errors) + TRAVEL_PRICE * travel / moves + STATE_PRICE * (choices[:, 1:] > 0)
    slowdowns, smoothings = choices[
        np.where(errors <= MAX_SACRIFICE * errors[0], prices, np.inf).argmin(axis=0)
    ].T
    return (
        [rounded_up(time) for time in slowdowns * times],
        [rounded_up(time) if time else 0.0 for time in smoothings * times],
    )


def smoothed(
    decoupler: Decoupler, times: Sequence[float], region: Region, outputs: Sequence[str]
) -> Decoupler:
    """With one more lag on each reference whose time is not 0."""
    if not any(times):
        return decoupler
    lags = TransferMatrix.diagonal([region.lag(time, 1 if time else 0) for time in times], region.dt)
    formulas = [
        f"{text} × {formula(lag, lags.variable)}" if time else text
        for text, lag, time in zip(decoupler.formulas, lags.diagonal_entries(), times, strict=True)
    ]
    names = ", ".join(repr(name) for name, time in zip(outputs, times, strict=True) if time)
    note = f"The response of {names} has one more lag than it needs, which keeps the inputs from ringing."
    model = decoupler.model * realize(lags)
    return replace(decoupler, model=model, formulas=tuple(formulas), notes=(*decoupler.notes, note))
