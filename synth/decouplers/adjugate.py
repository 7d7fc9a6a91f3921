"""The exact inverse of a square plant, as G^-1 = V / Q.

V holds finite sums of delayed terms. Q is what is left of the determinant where different delays meet:
stable, with no zero that a polynomial could express, and just 1 for a rational plant. Channel j keeps the
delay, the relative degree and the zeros that make column j of V causal, proper and stable, and the unstable
zeros of Q.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbraid.model.exact.entry import Entry
from unbraid.model.exact.formula import formula
from unbraid.model.exact.rational import lcm, to_float
from unbraid.model.exact.state_space import realize
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti import loop
from unbraid.model.lti.diagram import stacked
from unbraid.model.lti.memory import remembered
from unbraid.model.lti.reduction import MAX_CANCELLATION, cancellation, well_conditioned
from unbraid.model.lti.system import System, append
from unbraid.synth.decouplers.delay_zeros import blocked_outputs, unstable_zeros
from unbraid.synth.decouplers.interface import Channel, Decoupler, least_lags
from unbraid.synth.region import Region

# A decoupler with more poles and delayed terms than this is too large for a small processor.
MAX_DELAYED_POLES = 150
# A realisation with more states than this gets well-conditioned coordinates. Found by trial.
MAX_UNCONDITIONED_ORDER = 12
# Modes below this share of the slowest pole are integrators, which that change of coordinates leaves alone.
INTEGRATOR_SHARE = 1e-3
# A longer sum is too long to read in a note.
MAX_PRINTED_TERMS = 3


def split_inverse(matrix: TransferMatrix, region: Region, time: float) -> tuple[TransferMatrix, Entry]:
    """V and Q. If a later term of the determinant has fewer lags than the first, Q gets lags of `time`."""
    adjugate, determinant = matrix.adjugate()
    first = Entry([next(iter(determinant))])
    ratio = determinant / first
    stabilizing = region.all_pass(ratio.den) * region.lag(time, -ratio.relative_degree)
    return adjugate * (stabilizing / first), ratio * stabilizing


@dataclass(frozen=True)
class Adjugate:
    region: Region
    columns: TransferMatrix  # V
    remainder: Entry  # Q
    invertible: bool  # Whether 1/Q is stable.
    channels: tuple[Channel, ...]

    @classmethod
    def of(cls, plant: System, entries: TransferMatrix, region: Region) -> "Adjugate":
        V, Q = split_inverse(entries, region, 1 / float(np.median(loop.speeds(plant))))
        excess = next(iter(Q))[1].relative_degree
        count, zeros = 0.0, []
        if not Q.is_rational:
            divisor = realize(TransferMatrix([[Q]]))
            count = math.inf if excess else region.forbidden_poles(divisor.inverse())
            zeros = unstable_zeros(divisor, count, region.decay) if count else []
        blocked = np.array([blocked_outputs(plant, zero) for zero in zeros]).reshape(len(zeros), len(V.rows))
        channels = []
        for j, column in enumerate([entry for entry in row if entry] for row in V.T.rows):
            unavoidable = region.forbidden_roots(lcm(entry.den for entry in column))
            if not entries.is_rational:
                # Only at s = 0 can terms with different delays cancel one another's poles.
                at_origin = Q.order_at_origin - min(entry.order_at_origin for entry in column)
                unavoidable = [0j] * at_origin + [zero for zero in unavoidable if zero]
            channels.append(
                Channel(
                    output=plant.outputs[j],
                    delay=-to_float(min(entry.delay for entry in column)) + 0.0,
                    relative_degree=-min(entry.relative_degree for entry in column),
                    zeros=(
                        *unavoidable,
                        *(zero for zero, hit in zip(zeros, blocked[:, j], strict=True) if hit),
                    ),
                    chain=math.isinf(count) and bool(blocked[:, j].any() or not zeros),
                )
            )
        return cls(region, V, Q, not count, tuple(channels))

    @property
    def lag_orders(self) -> tuple[int, ...]:
        return least_lags(self.channels)

    @property
    def is_practical(self) -> bool:
        """Whether the decoupler is of a size to install, and has no hidden integrator."""
        poles = sum(part.den.degree() + 1 for entry in self.columns.entries() for _, part in entry)
        gains = (
            self.region.steady_gain(self.least_map(j) * self.remainder) for j in range(len(self.channels))
        )
        return (self.remainder == 1 or poles <= MAX_DELAYED_POLES) and all(gains)

    @cached_property
    def _shared(self) -> System:
        """Q, which no time constant changes."""
        return _for_float32(realize(TransferMatrix([[self.remainder]], self.region.dt)))

    def least_map(self, output: int) -> Entry:
        """The delay and the all-pass factor that make a column of V causal and stable."""
        column = [entry for entry in self.columns.T.rows[output] if entry]
        delay = -min(entry.delay for entry in column)
        return Entry.delayed_by(delay) * self.region.all_pass(lcm(entry.den for entry in column))

    @remembered
    def decoupler(self, time_constants: Sequence[float], factors: Sequence[Entry] = ()) -> Decoupler:
        """Each channel is multiplied by its factor, if there are any."""
        region, dt = self.region, self.region.dt
        kept = Entry.of(1) if self.invertible else self.remainder
        filters = []
        for j, (time, order) in enumerate(zip(time_constants, self.lag_orders, strict=True)):
            least = self.least_map(j)
            gain = region.steady_gain(least * kept)
            filters.append(least * region.lag(time, order) / gain * (factors[j] if factors else 1))
        entries = self.columns @ TransferMatrix.diagonal(filters, dt)
        feedforward = _for_float32(realize(entries), MAX_UNCONDITIONED_ORDER)
        shared = self._shared
        response = append(*(realize(TransferMatrix([[part]], dt)) for part in filters))
        formulas = [formula(part, self.columns.variable) for part in filters]
        if self.invertible:
            if self.remainder != 1:
                feedforward = feedforward * append(*[shared.inverse()] * len(filters))
            return Decoupler(stacked(feedforward, response), tuple(formulas))
        terms = len(kept.terms)
        factor = formula(kept) if terms <= MAX_PRINTED_TERMS else f"a sum of {terms} delayed terms"
        note = (
            "The plant's delays give its determinant unstable zeros, which must not be cancelled. So the "
            f"response of every output keeps the determinant's factor Q(s) = {factor}."
        )
        response = append(*[shared] * len(filters)) * response
        return Decoupler(
            stacked(feedforward, response), tuple(f"Q(s) × {text}" for text in formulas), (note,)
        )


def _for_float32(system: System, most_states: float = math.inf) -> System:
    """Exact elimination of shared poles leaves arbitrary coordinates. These are changed if they are poor."""
    if not system.order:
        return system
    slow = INTEGRATOR_SHARE * loop.speeds(system).min()
    if system.order > most_states or cancellation(system, slow) > MAX_CANCELLATION:
        return well_conditioned(system, slow)
    return system
