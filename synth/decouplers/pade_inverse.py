"""An approximate decoupler for a plant with dead time: the exact one of its Padé model, reduced."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unbraid.model.exact.entry import Entry
from unbraid.model.exact.rational import exact, to_float
from unbraid.model.exact.state_space import realize
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.memory import remembered
from unbraid.model.lti.reduction import Balanced, modal
from unbraid.model.lti.system import System
from unbraid.synth.decouplers.interface import Channel, Decoupler
from unbraid.synth.decouplers.state_inverse import StateInverse
from unbraid.synth.region import Region

# What the reduction may add to the interaction.
REDUCTION_ERROR = 1e-3
# A decoupler with fewer states than this for each output is small enough as it is.
STATES_WORTH_REDUCING = 6


@dataclass(frozen=True)
class PadeInverse:
    inverse: StateInverse
    row_delays: Array
    order: int
    reducible: bool

    @classmethod
    def of(
        cls, plant: System, region: Region, order: int, *, for_feedback: bool = False
    ) -> "PadeInverse | None":
        """The delay that a whole row shares stays exact, unless single loops need a rational, unreduced X."""
        entries = plant.exact_entries()
        shared = [min(entry.delay for entry in row if entry) for row in entries.rows]
        if for_feedback:
            shared = [exact(0)] * len(shared)
        early = realize(TransferMatrix.diagonal([Entry.delayed_by(-time) for time in shared]) @ entries)
        inverse = StateInverse.of(early.pade(order).named(plant.inputs, plant.outputs), region)
        if not inverse:
            return None
        return cls(inverse, np.array([to_float(time) for time in shared]), order, not for_feedback)

    def smoothed(self, extra_lags: int) -> "PadeInverse":
        return replace(self, inverse=replace(self.inverse, extra_lags=extra_lags))

    @property
    def channels(self) -> tuple[Channel, ...]:
        pairs = zip(self.inverse.channels, self.row_delays, strict=True)
        return tuple(replace(channel, delay=float(time)) for channel, time in pairs)

    @property
    def lag_orders(self) -> tuple[int, ...]:
        return self.inverse.lag_orders

    @remembered
    def decoupler(self, time_constants: Sequence[float]) -> Decoupler:
        made, plant = self.inverse.decoupler(time_constants), self.inverse.plant
        pairs = zip(self.row_delays, made.formulas, strict=True)
        formulas = tuple(f"exp(-{time:.4g} s) × {text}" if time else text for time, text in pairs)
        delays = System.delay(np.r_[np.zeros(plant.shape[1]), self.row_delays])
        return Decoupler(delays * self._reduced(made.model), formulas)

    def _reduced(self, model: System) -> System:
        plant, (rows, columns) = self.inverse.plant, self.inverse.scales
        if not self.reducible or model.order < STATES_WORTH_REDUCING * len(rows):
            return model
        grid, scales = loop.frequencies(plant, per_decade=15), np.r_[1 / columns, rows]
        scaled = model.mapped(np.diag(scales), np.diag(1 / rows))
        G, whole = rows[:, None] * plant.frequency_response(grid) * columns, scaled.frequency_response(grid)

        def acceptable(smaller: System) -> bool:
            X, T = np.split(smaller.frequency_response(grid) - whole, [len(columns)], axis=1)
            return bool(max(np.abs(G @ X).max(), np.abs(T).max()) < REDUCTION_ERROR)

        smaller = Balanced(scaled, 0.0).least(acceptable, keep_gain=True)
        return modal(smaller).mapped(np.diag(1 / scales), np.diag(rows)) if smaller else model
