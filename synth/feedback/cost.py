"""What the optimiser minimises: the step errors on typical plants, under limits on sensitivity and noise.

With S = (I - G K)⁻¹, a load d leaves the error S G d. A reference leaves (I - T) r + S (T - G X) r, where
the second term is what a wrong model costs. All signals are scaled, and the gradients are analytic: a
`*_bar` array is the one for which a change of the cost is Re Σ bar ∘ change.
"""

import math
from dataclasses import dataclass

import numpy as np

from unbraid.model.lti import loop
from unbraid.model.lti.matrices import TINY, Array
from unbraid.model.lti.stacks import along_stack, inverse_and_phase, product, squared
from unbraid.synth.feedback.step_errors import StepErrors

# Passing a limit by 1% costs as much as 15% more error, which no loop gains by it.
PENALTY = 15.0
# The largest singular value is smoothed to (Σ σⁿ)^(1/n) with n = 2^(1 + this): 2% over it at most for two.
NORM_SQUARINGS = 4
NEGLIGIBLE = 10.0  # A term of the smooth maximum that is under exp(-10) of the largest changes no step.


@dataclass(frozen=True)
class NoiseLimits:
    """Limits on K S, the map from the measurements' noise to the inputs.

    Each of `gains` scales its entries so that the largest singular value must stay under one. `variances` has
    the shape of K S over frequency, and scales |K S|² so that each input's sum must stay under one.
    """

    gains: list[Array]
    variances: Array

    def excesses(self, KS: Array) -> tuple[Array, Array]:
        """The logarithms of the ratios to the limits: by scaling and frequency, then by input."""
        sizes = [np.linalg.norm(KS * scale, 2, axis=(1, 2)) for scale in self.gains]
        variances = (self.variances * np.abs(KS) ** 2).sum(axis=(0, 2))
        return np.log(np.clip(sizes, TINY, None)), np.log(variances.clip(min=TINY)) / 2


@dataclass(frozen=True)
class RollOff:
    """Beyond the frequencies that the grid resolves, the delays may have any phase.

    Whatever they are, |S| ≤ (I - |G| |K|)⁻¹. So the limit on the sensitivity holds if the spectral radius of
    `sizes` |K| stays under one at the frequencies `beyond`, where `sizes` is |G| over 1 - 1/limit.
    """

    beyond: Array
    sizes: Array

    def excesses(self, K: Array) -> tuple[Array, Array]:
        """The logarithm of that radius at each of those frequencies, and its K_bar."""
        if not self.beyond.any():
            return np.zeros(0), K[:0]
        gains = np.abs(K[self.beyond]).clip(min=1e-100)
        sizes = self.sizes[self.beyond].clip(min=1e-100)
        radii, bar = loop.smooth_radii(product(sizes, gains))
        return radii, product(sizes.mT, bar) / gains * K[self.beyond].conj()


@dataclass
class LoopCost:
    """The plants have the shape (plants, frequencies, measurements, inputs), and the model comes first.

    `limits` has each plant's largest allowed peak sensitivity. The `len(drives)` plants after the model are
    the typical ones: their errors are `offset` + S `drives`, whose first `loads` columns are loads.
    """

    plants: Array
    limits: Array
    drives: Array
    offset: Array
    loads: int
    steps: StepErrors
    noise: NoiseLimits
    roll_off: RollOff
    sharpness: float  # Of the smooth maximum over all limits.

    def __post_init__(self) -> None:
        self.plants, self.drives, self.offset = map(along_stack, (self.plants, self.drives, self.offset))
        self._accepted: Array | None = None
        self._phases: Array | None = None

    def accept(self) -> None:
        """Later loops are compared with the last one, which is taken to be stable."""
        self._accepted = self._phases

    def __call__(self, K: Array) -> tuple[float, Array]:
        """The cost and K_bar. It is infinite for a step so long that a pole may have crossed the axis."""
        S, self._phases = inverse_and_phase(np.eye(K.shape[2]) - product(self.plants, K))
        if self._accepted is not None:
            turns = (self._phases * self._accepted.conj()).real
            if not turns.min() > math.cos(loop.MAX_TURN):
                return math.inf, 0 * K
        penalty, S_bar, KS_bar, K_bar = self._penalty(S, K)
        errors, typical_bar = self._errors(S[1 : 1 + len(self.drives)])
        S_bar[1 : 1 + len(self.drives)] += typical_bar
        S_bar[0] += product(K.mT, KS_bar)
        through_S = product(self.plants.mT, product(product(S.mT, S_bar), S.mT)).sum(axis=0)
        return errors + penalty, K_bar + through_S + product(KS_bar, S[0].mT)

    def _errors(self, S: Array) -> tuple[float, Array]:
        """The logarithm of the loads' IAE, plus that of the references'."""
        integrals, slopes = self.steps.integrals((self.offset + product(S, self.drives)).swapaxes(0, 1))
        cost = 0.0
        for columns in (slice(self.loads), slice(self.loads, None)):
            if total := float(integrals[..., columns].sum()):
                cost += math.log(total)
                slopes[..., columns] /= total
        return cost, -1j * product(slopes.swapaxes(0, 1), self.drives.mT)

    def _penalty(self, S: Array, K: Array) -> tuple[float, Array, Array, Array]:
        """A smooth maximum of 0 and the logarithms of all ratios to their limits; S_bar, KS_bar and K_bar."""
        sizes, KS = np.abs(S), product(K, S[0])
        # A row sum bounds the radius, and most frequencies are too far under the limit to count.
        near = sizes.sum(axis=3).max(axis=2) > self.limits[:, None] * math.exp(-NEGLIGIBLE / self.sharpness)
        sizes = sizes[near]
        radii, radii_bar = loop.smooth_radii(sizes)
        tail, tail_bar = self.roll_off.excesses(K)
        gains = [_smooth_norms(KS * scale) for scale in self.noise.gains]
        variances = (self.noise.variances * np.abs(KS) ** 2).sum(axis=(0, 2)).clip(min=TINY)
        excesses = [radii - np.log(self.limits)[near.nonzero()[0]], tail, np.log(variances) / 2]
        excesses += [gain for gain, _ in gains]
        top = max(float(excess.max(initial=0.0)) for excess in excesses)
        weights = [np.exp(self.sharpness * (excess - top)) for excess in excesses]
        total = math.exp(-self.sharpness * top) + sum(float(weight.sum()) for weight in weights)
        on_radii, on_tail, on_variances, *on_gains = (PENALTY * weight / total for weight in weights)
        S_bar, K_bar = np.zeros_like(S), np.zeros_like(K)
        S_bar[near] = on_radii[:, None, None] * radii_bar / sizes.clip(min=TINY) * S[near].conj()
        K_bar[self.roll_off.beyond] = on_tail[:, None, None] * tail_bar
        KS_bar = (on_variances / variances)[:, None] * self.noise.variances * KS.conj()
        for weight, (_, bar), scale in zip(on_gains, gains, self.noise.gains, strict=True):
            KS_bar += weight[:, None, None] * bar * scale
        return PENALTY * (top + math.log(total) / self.sharpness), S_bar, KS_bar, K_bar


def _smooth_norms(M: Array) -> tuple[Array, Array]:
    """The logarithm of a smooth bound on the largest singular value of each matrix, and its M_bar."""
    size = np.linalg.norm(M, axis=(1, 2), keepdims=True).clip(min=1e-100)
    unit = M / size
    square = product(unit.conj().mT, unit)
    power = squared(square, NORM_SQUARINGS)
    trace = (power.mT * square).sum(axis=(1, 2), keepdims=True).real.clip(min=TINY)
    logarithm = np.log(size) + np.log(trace) / (2 ** (NORM_SQUARINGS + 1) + 2)
    return logarithm[:, 0, 0], product(unit, power).conj() / (trace * size)
