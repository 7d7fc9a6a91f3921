"""Tune a feedback against the worst plants of the set, within the noise that is allowed.

Each round minimises the step errors with the worst plants known so far among its limits, and then searches
the set for worse ones. The steps are short enough that no pole crosses the axis unseen, so a loop that starts
stable stays so. For a like approach by convex steps, see Boyd, Hast and Åström, "MIMO PID tuning via iterated
LMI restriction" (2016).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from unbraid.model.lti import loop, matrices
from unbraid.model.lti.matrices import TINY, Array
from unbraid.model.lti.memory import remembered
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.stacks import product
from unbraid.model.uncertainty.plant_set import Member, is_empirical
from unbraid.model.uncertainty.worst_case import Found, WorstCase
from unbraid.synth.feedback.cost import LoopCost, NoiseLimits, RollOff
from unbraid.synth.feedback.noise import noise_limits
from unbraid.synth.feedback.quasi_newton import minimized
from unbraid.synth.feedback.robustness import FRAGILE, TuningModel
from unbraid.synth.feedback.step_errors import StepErrors
from unbraid.synth.feedback.structures import Structure

# Of the smooth maximum, round by round. A blunt one finds the way, and a sharp one comes close to the limits.
SHARPNESS = (10, 25, 60, 150, 300)
MAX_ROUNDS, STEPS_PER_ROUND = 12, 30
TYPICAL_PLANTS, MAX_WORST_PLANTS = 4, 10
# A plant enters the limits with its errors shrunk, until its peak is under this multiple of its limit.
STEEPEST, SHRINKING = 3.0, 0.8
LEAST_SHARE = 0.02  # Of its errors. With less, it is the model for all purposes.
# A round that ends within this factor of the limits has met them: the grid is no more exact than that.
MET = 1.004
# A round that ends beyond the limits must come this much nearer to them, or the search has stalled.
PROGRESS = 0.99
# The optimiser works on a thinner grid, to which each round adds the frequencies of the peaks.
PER_DECADE, PER_RADIAN = 12, 1.5
# Step errors are followed until the plant's slowest mode has died, unless it is this many times slower than
# the slowest channel.
SLOWEST_MODE = 100
# The share of the strongest direction under which a direction of the gains counts as having no effect.
FAINTEST = 1e-5


@dataclass(frozen=True)
class Tuned:
    structure: Structure
    excess: float  # The largest ratio of a peak sensitivity, or of the noise, to its limit; at least 1.
    errors: float  # The product of the typical IAEs after loads and after references, in scaled units.

    @property
    def rank(self) -> float:
        """Less is better. Passing a limit by 1% weighs as much as 5% more error."""
        return float(self.errors * max(self.excess / MET, 1) ** 5)


class Optimizer:
    """`decoupler` is the response of the tuned feedforward, from r to [u; y], on the model's grid."""

    def __init__(self, model: TuningModel, decoupler: Array) -> None:
        self.model, problem = model, model.plants.problem
        self.X, self.T = np.split(decoupler, [model.plant.shape[1]], axis=1)
        self.rows, self.columns = model.rows, model.columns
        if is_empirical(problem.plant) and is_stable(model.plant):
            self.rows, self.columns = matrices.equilibrate(model.G[0])
        channel, mode = model.speeds.min(), loop.speeds(model.plant).min()
        self.slowest = min(channel, max(mode, channel / SLOWEST_MODE))
        self.steps = StepErrors(model.grid, model.speeds.max(), self.slowest)
        thin = model.frequencies(PER_DECADE, PER_RADIAN)
        self.thin = set(np.searchsorted(model.grid, thin).clip(max=len(model.grid) - 1).tolist())

    @property
    def made_from(self) -> tuple[object, ...]:
        return self.model, self.X, self.T

    @remembered
    def rounds(self, start: Structure) -> list[Tuned]:
        """The start, which stabilises the model, and what each round made of it; the best first."""
        model, structure, K = self.model, start, start.response(self.model.grid)
        noise, roll_off = noise_limits(model, self.X, self._noise_response(K)), self._roll_off(K)
        at, typical, results = set(self.thin), model.plants.draws(TYPICAL_PLANTS), list[Tuned]()
        known: list[Member] = []
        for count in range(MAX_ROUNDS + 1):
            K = structure.response(model.grid)
            case = WorstCase(model.responses, K * model.held)
            worst = case.tried([model.plants.nominal]) + case.each_source(starts=known, seed=count)
            gains, variances = noise.excesses(self._noise_response(K))
            tail = roll_off.excesses(K)[0]
            others = math.exp(np.r_[0, gains.ravel(), variances, tail].max())
            excess = max(others, *(min(found.peak / model.limit(found.member), FRAGILE) for found in worst))
            results.append(Tuned(structure, excess, self.errors(K, typical)))
            if count == MAX_ROUNDS or (count >= len(SHARPNESS) and _is_final(results)):
                break
            active = self._active(case, worst[1:], known)
            known = [found.member for found in active]
            at |= {found.at for found in (worst[0], *active)} | set(gains.argmax(axis=1).tolist())
            at |= set(np.flatnonzero(roll_off.beyond)[np.argsort(tail)[-1:]].tolist())
            tamed, indices = [self._tamed(case, one).member for one in typical], np.array(sorted(at))
            sharpness = SHARPNESS[min(count, len(SHARPNESS) - 1)]
            cost = self._cost(tamed, known, indices, noise, roll_off, sharpness)
            structure = self._improved(structure, cost, indices)
        return sorted(results, key=lambda tuned: tuned.rank)

    def errors(self, K: Array, plants: list[Member]) -> float:
        """The product of the mean IAEs after loads and after references, on these plants."""
        ((loads, references),) = self._integrals(K, plants, [1.0])
        return float(loads.sum() * (references.sum() or 1.0))

    def reference_errors(self, K: Array, plants: list[Member], changes: Sequence[Array]) -> list[Array]:
        """The mean IAE after each reference, with the decoupler's response times each of `changes`."""
        return [references for _, references in self._integrals(K, plants, changes)]

    def _integrals(
        self, K: Array, plants: list[Member], changes: Sequence[Array | float]
    ) -> Iterator[list[Array]]:
        model = self.model
        G = self._scaled(model.responses(plants).G)
        S = np.linalg.inv(np.eye(G.shape[2]) - G * model.held @ (K / np.outer(self.columns, self.rows)))
        for change in changes:
            drives, offset, loads = self._drives(G, slice(None), change)
            integrals = self.steps.integrals((offset + product(S, drives)).swapaxes(0, 1))[0]
            yield np.split(integrals.mean(axis=0).sum(axis=0), [loads])

    def _active(self, case: WorstCase, worst: list[Found], known: list[Member]) -> list[Found]:
        """The plants that come nearest to their limits, or pass them the most."""
        candidates = [self._tamed(case, found.member, found) for found in worst + case.tried(known)]
        distinct = {(found.member.model, found.member.errors.tobytes()): found for found in candidates}
        ranked = sorted(distinct.values(), key=lambda found: -found.peak / self.model.limit(found.member))
        return [found for found in ranked if math.isfinite(found.peak)][:MAX_WORST_PLANTS]

    def _tamed(self, case: WorstCase, member: Member, found: Found | None = None) -> Found:
        """The same plant, nearer to the model if the loop is unstable on it, or nearly."""
        found = found or case.tried([member])[0]
        most = STEEPEST * max(self.model.limit(member), case.nominal_peak)
        while found.peak > most and found.member.share > LEAST_SHARE:
            found = case.tried([found.member.shrunk(SHRINKING)])[0]
        return found

    def _roll_off(self, start: Array) -> RollOff:
        """From where the grid ends its resolution, or later if the start needs its gain further up."""
        model = self.model
        whole = RollOff(model.grid > 0, np.abs(model.G * model.held) / (1 - 1 / model.max_sensitivity))
        loud = model.grid[whole.excesses(start)[0] > 0].max(initial=0.0)
        return replace(whole, beyond=model.grid > max(model.resolved, loud))

    def _cost(
        self,
        typical: list[Member],
        worst: list[Member],
        at: Array,
        noise: NoiseLimits,
        roll_off: RollOff,
        sharpness: float,
    ) -> LoopCost:
        """In scaled units, at the frequencies `at`."""
        model, scale = self.model, np.outer(self.columns, self.rows)
        members = [model.plants.nominal, *typical, *worst]
        G = self._scaled(model.responses(members, at).G)
        # Each frequency that is kept stands for the noise of those nearest to it.
        variances = np.add.reduceat(noise.variances, np.r_[0, (at[1:] + at[:-1] + 1) // 2])
        return LoopCost(
            G * model.held[at],
            np.array([model.limit(member) for member in members]),
            *self._drives(G[1 : 1 + len(typical)], at),
            StepErrors(model.grid[at], model.speeds.max(), self.slowest),
            NoiseLimits([gain * scale for gain in noise.gains], variances * scale**2),
            RollOff(roll_off.beyond[at], self._scaled(roll_off.sizes[at])),
            sharpness,
        )

    def _drives(self, G: Array, at: Array | slice, change: Array | float = 1.0) -> tuple[Array, Array, int]:
        """What S multiplies to give the errors, what is added to that, and how many columns are loads."""
        model, problem, m = self.model, self.model.plants.problem, G.shape[3]
        drives = [G]
        if problem.disturbance and is_stable(problem.disturbance):
            Gd = self.rows[:, None] * model.loads[:, :, m:]
            drives.append(
                np.broadcast_to(Gd[at] / np.abs(Gd).max(axis=(0, 1)).clip(min=TINY), (len(G), *Gd[at].shape))
            )
        loads = sum(drive.shape[3] for drive in drives)
        offset = np.zeros((*G.shape[1:3], loads))
        if not problem.sensor:  # A sensor's errors say little about those of the outputs.
            T = self.rows[:, None] * (self.T * change)[at] / self.rows
            drives.append(T - product(G, (self.X * change)[at] / np.outer(self.columns, self.rows)))
            offset = np.concatenate([offset, np.eye(T.shape[1]) - T], axis=2)
        return np.concatenate(drives, axis=3), offset, loads

    def _improved(self, structure: Structure, cost: LoopCost, at: Array) -> Structure:
        grid = self.model.grid[at]
        s = structure.variable(grid)
        bank, gains = structure.bank(s) / self.rows, structure.gains / self.columns[:, None]
        filters = structure.filters(bank, structure.lag_responses(s)[0] / self.rows[: len(structure.lags)])
        S = np.linalg.inv(np.eye(bank.shape[2]) - cost.plants[0] @ gains @ filters)
        # S changes by S G ΔΘ Φ S. In these coordinates, every direction changes it about as much.
        shares = np.gradient(np.log(grid))
        left, right = _whitening((S @ cost.plants[0]).mT, shares), _whitening(filters @ S, shares)
        left *= self.model.used

        def moved(x: Array) -> Structure:
            step, lags = x[: gains.size], x[gains.size :]
            return structure.tuned(gains + left.T @ step.reshape(gains.shape) @ right, structure.lags + lags)

        def value(x: Array) -> tuple[float, Array]:
            trial = moved(x)
            lags, slopes = (part / self.rows[: len(trial.lags)] for part in trial.lag_responses(s))
            filters = trial.filters(bank, lags)
            found, K_bar = cost(np.tensordot(filters, trial.gains, (1, 1)).mT)
            gains_bar = np.tensordot(K_bar, filters, ([0, 2], [0, 2])).real
            on_lags = (K_bar[:, :, : lags.shape[1]] * trial.gains[:, bank.shape[1] :]).sum(axis=1) * slopes
            return found, np.append(left @ gains_bar @ right.T, on_lags.real.sum(axis=0))

        best = moved(
            minimized(value, np.zeros(gains.size + len(structure.lags)), STEPS_PER_ROUND, cost.accept)
        )
        return replace(best, gains=self.columns[:, None] * best.gains)

    def _scaled(self, G: Array) -> Array:
        return np.asarray(self.rows[:, None] * G * self.columns)

    def _noise_response(self, K: Array) -> Array:
        return np.asarray(K @ np.linalg.inv(np.eye(K.shape[2]) - self.model.G @ (K * self.model.held)))


def _is_final(results: list[Tuned]) -> bool:
    """Whether the last round has met the limits, or the last three have come no nearer to them."""
    excesses = [tuned.excess for tuned in results[1:]]
    return excesses[-1] <= MET or min(excesses[-3:]) > PROGRESS * min(
        excesses[len(SHARPNESS) - 2 : -3], default=math.inf
    )


def _whitening(responses: Array, shares: Array) -> Array:
    """W for which the rows of W · responses are orthonormal over frequency, but for the faintest."""
    gram = np.einsum("w,wik,wjk->ij", shares, responses, responses.conj()).real
    sizes = np.sqrt(np.diag(gram)).clip(min=1e-150)
    values, vectors = la.eigh(gram / np.outer(sizes, sizes))
    return np.asarray((vectors / np.sqrt(values.clip(min=0) + FAINTEST * values.max())).T / sizes)
