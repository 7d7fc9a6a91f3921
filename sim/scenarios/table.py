"""The references, the disturbances and the noise of a run, as the time loop reads them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.model.signals import Signal, add_values, rests


@dataclass
class SignalTable:
    """It has rows for [references; loads; noise] on each of its `sides`, and is read from start to end."""

    y0: Array
    references: Sequence[Signal]
    loads: Sequence[Signal]
    noise: Array  # The standard deviation for each measurement. Without any, there are no rows for it.
    seed: int
    step: float
    substeps: int
    sides: list[
        tuple[str, str, int]
    ]  # Each has the side of the references, that of the loads, and their lag.
    _last_noise: Array | float = 0.0

    def __call__(self, first: int, steps: int) -> Array:
        """A column for each of these steps, or a single one if all signals rest."""
        count, noisy = len(self.references) + len(self.loads), bool(self.noise.any())
        if not noisy and all(
            rests(terms, at, steps, self.step, side) for _, terms, at, side in self._rows(first)
        ):
            steps = 1
        columns = np.zeros((len(self.sides), count + noisy * len(self.noise), steps))
        columns[0, : len(self.y0)] = self.y0[:, None]
        for row, terms, at, side in self._rows(first):
            add_values(columns[row], terms, at, self.step, side)
        if noisy:
            samples = (
                self._draws.standard_normal((math.ceil(steps / self.substeps), len(self.noise))) * self.noise
            )
            columns[:, count:] = samples.repeat(self.substeps, axis=0)[:steps].T
            # Just before a step, the noise is still that of the last one.
            columns[2:, count:, 0], columns[2:, count:, 1:] = self._last_noise, columns[0, count:, :-1]
            self._last_noise = samples[-1]
        return columns.reshape(-1, steps)

    def _rows(self, first: int) -> Iterator[tuple[tuple[int, int], Signal, int, str]]:
        """For each signal on each side: where it goes, and from which step and on which side it is read."""
        for part, (side, load_side, lag) in enumerate(self.sides):
            for k, terms in enumerate(self.references):
                yield (part, k), terms, first, side
            for k, terms in enumerate(self.loads, len(self.references)):
                yield (part, k), terms, first - lag, load_side

    @cached_property
    def _draws(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)
