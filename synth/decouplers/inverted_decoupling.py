"""The inverse of a square plant as a loop, in which each input is computed from the others.

Each output is paired with the input that reaches it first: an assignment problem on the delays and on the
relative degrees. Its dual potentials are the least delays and lags M to add at the inputs so that
B = T^-1 G M has an invertible instantaneous gain. Then X = M B^-1, of about the order of the plant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from unbraid.model.errors import InputError
from unbraid.model.exact.entry import Entry
from unbraid.model.exact.formula import formula
from unbraid.model.exact.rational import Exact, to_float
from unbraid.model.exact.state_space import realize
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti import loop
from unbraid.model.lti.diagram import stacked
from unbraid.model.lti.system import System
from unbraid.synth.decouplers.interface import Channel, Decoupler, least_lags
from unbraid.synth.region import Region

# Relative degrees only break ties between delays: each counts this share of the longest delay.
TIE_BREAK = 1e-11


@dataclass(frozen=True)
class InvertedLoop:
    plant: System
    entries: TransferMatrix
    pairing: list[int]
    input_delays: list[Exact]
    input_lags: list[int]

    @classmethod
    def of(cls, plant: System, entries: TransferMatrix) -> "InvertedLoop | None":
        """None if no pairing is first in both delay and relative degree, or if the first effects cancel."""
        delays = [[entry.delay if entry else None for entry in row] for row in entries.rows]
        degrees = [[entry.relative_degree if entry else None for entry in row] for row in entries.rows]
        cost = np.array([[to_float(e.delay) if e else np.inf for e in row] for row in entries.rows])
        ties = np.array([[degree or 0 for degree in row] for row in degrees])
        weight = 1 if plant.dt else TIE_BREAK * (plant.delays.max(initial=0) or 1)
        pairing = linear_sum_assignment(cost + weight * ties)[1].tolist()
        added_delays, added_lags = padding(delays, pairing), padding(degrees, pairing)
        if added_delays is None or added_lags is None:
            return None
        found = cls(plant, entries, pairing, added_delays, added_lags)
        try:
            found.typical.inverse()
        except InputError:
            return None
        return found

    @property
    def channels(self) -> tuple[Channel, ...]:
        return tuple(
            Channel(
                output=name,
                delay=to_float(self._delay(i)),
                relative_degree=self.entries[i, j].relative_degree + self.input_lags[j],
            )
            for i, (name, j) in enumerate(zip(self.plant.outputs, self.pairing, strict=True))
        )

    @cached_property
    def typical(self) -> System:
        """B for some time constants. Its zeros are those of the plant, whichever they are."""
        time = 1 / float(np.median(loop.speeds(self.plant)))
        return self._biproper([time] * len(self.pairing))

    def forbidden_zeros(self, region: Region) -> float:
        """How many the plant has. Any makes the loop unstable."""
        return region.forbidden_poles(self.typical.inverse())

    @property
    def lag_orders(self) -> tuple[int, ...]:
        return least_lags(self.channels)

    def decoupler(self, time_constants: Sequence[float]) -> Decoupler:
        pairs = list(zip(time_constants, self.lag_orders, self.channels, strict=True))
        shapes = [
            Entry.delayed_by(self._delay(i)) * self._region.lag(t, k) for i, (t, k, _) in enumerate(pairs)
        ]
        roll_off = self._diagonal([self._region.lag(t, k - c.relative_degree) for t, k, c in pairs])
        added = self._padded(time_constants)
        order = np.eye(len(pairs))[:, self.pairing]
        X = realize(added) * order * self._biproper(time_constants).inverse() * realize(roll_off)
        notes = tuple(
            f"The decoupler adds the delay or lag {formula(added[j, j], added.variable)} at input {name!r}, "
            "so that it is causal and proper."
            for j, name in enumerate(self.plant.inputs)
            if added[j, j] != 1
        )
        return Decoupler(
            stacked(X, realize(self._diagonal(shapes))),
            tuple(formula(shape, added.variable) for shape in shapes),
            notes,
        )

    @property
    def _region(self) -> Region:
        return Region(self.plant.dt)

    def _diagonal(self, entries: Sequence[Entry]) -> TransferMatrix:
        return TransferMatrix.diagonal(entries, self.plant.dt)

    def _delay(self, output: int) -> Exact:
        return self.entries[output, self.pairing[output]].delay + self.input_delays[self.pairing[output]]

    def _padded(self, time_constants: Sequence[float]) -> TransferMatrix:
        # With the lag of its own channel, the padding cancels from the paired entry of B.
        times = [time_constants[self.pairing.index(j)] for j in range(len(self.pairing))]
        parts = zip(self.input_delays, times, self.input_lags, strict=True)
        return self._diagonal([Entry.delayed_by(delay) * self._region.lag(t, k) for delay, t, k in parts])

    def _biproper(self, time_constants: Sequence[float]) -> System:
        undone = [
            Entry.delayed_by(-self._delay(i)) / self._region.lag(time, channel.relative_degree)
            for i, (time, channel) in enumerate(zip(time_constants, self.channels, strict=True))
        ]
        B = self._diagonal(undone) @ self.entries @ self._padded(time_constants)
        return realize(B.part(columns=self.pairing))


def padding(costs: list[list[Any]], pairing: list[int]) -> list[Any] | None:
    """The least amounts to add to the columns so that each row is smallest at its pairing (Bellman-Ford)."""
    added: list[Any] = [0 * costs[0][pairing[0]]] * len(costs)
    for _ in range(len(costs) + 1):
        before = list(added)
        for row, paired in zip(costs, pairing, strict=True):
            for j, cost in enumerate(row):
                if cost is not None:
                    added[j] = max(added[j], added[paired] + row[paired] - cost)
        if added == before:
            return added
    return None
