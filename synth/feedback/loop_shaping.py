"""Robust feedback with integral action, for any plant that feedback can stabilise.

The plant is scaled to cross over at a trial speed, and weighted with integrators. Two Riccati equations then
give either the H∞ controller of McFarlane and Glover, which never inverts the plant, or an LQG controller
that recovers its filter's margins at the cost of more gain. The fastest trial within the limits is
where the optimiser starts.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from unbraid.model.lti import loop, matrices
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.memory import remembered
from unbraid.model.lti.reduction import Balanced, modal
from unbraid.model.lti.sampling import from_w_plane, w_plane
from unbraid.model.lti.system import System, append
from unbraid.synth.feedback.robustness import FRAGILE, LOAD_WEIGHT, Score, TuningModel
from unbraid.synth.region import Region

# Where the integral action sets in, relative to the crossover.
INTEGRAL_SHARES = (0.3, 0.06, math.inf)
# Output weights for LQG, each with the factor by which it must beat the gentler ones. None is H∞.
RECOVERIES = ((None, 1.0), (30.0, 1.2), (3000.0, 1.8))
# Trial speeds lie this factor apart. A scan ends after so many trials that come no nearer to the limits.
STEP, PATIENCE = 1.6, 5
NEARER = 0.99  # A trial has come nearer if its excess is under this share of the least so far.
# The trials go down to this share of the plant's slowest mode, in at most so many steps; and up in so many.
SLOWEST_SHARE, SLOWER_TRIALS, FASTER_TRIALS = 1 / 30, 24, 13
# In radians per sample. A discrete loop cannot cross over much nearer to the Nyquist frequency, which is π.
MAX_CROSSOVER_ANGLE = 2
# A trial with this many times the best excess on the model alone is not worth trying on other plants.
HOPELESS = 1.5
# The Riccati equations are solved on a reduced model. Each choice is a Padé order, the Hankel singular value
# under which a state is dropped, and the most states. The finer one serves if no trial on the first is
# stable.
WITH_DELAYS = (3, 1e-4, 60), (10, 1e-9, None)
WITHOUT_DELAYS = (1, 1e-5, 60), (1, 1e-11, None)
SMALL_MODEL = 8  # With no more states than this, a model is not worth reducing.
# Each family's best trial is checked with the true delays, which is slow, so only the leading ones are.
MAX_CHECKED = 4
# A smaller controller may lose this much of its robustness, and this much of its load rejection.
EXCESS_ROOM, LOAD_ROOM = 1.01, 1.03


class _Family(NamedTuple):
    """Trials that differ only in their speed."""

    share: float
    recovery: float | None
    handicap: float


FAMILIES = [_Family(share, *recovery) for recovery in RECOVERIES for share in INTEGRAL_SHARES]


@dataclass(frozen=True)
class _Candidate:
    score: Score
    speed_factor: float
    weight: System
    core: System  # Stabilises the weighted, scaled model.
    rows: Array
    columns: Array

    def feedback(self) -> System:
        nz, m = len(self.rows), len(self.columns)
        whole = self.core * self.weight if nz <= m else self.weight * self.core
        return whole.mapped(np.diag(self.columns), np.diag(self.rows))


@remembered
def shaped_feedback(tuning: TuningModel, region: Region, most_effort: float) -> System | None:
    """u = K z. None if no trial is stable with the true delays."""
    delayed = len(tuning.plant.delays) and not tuning.plant.dt
    for reduction in WITH_DELAYS if delayed else WITHOUT_DELAYS:
        shaper = _Shaper(tuning, region, most_effort, reduction)
        for trial in itertools.islice(shaper.ranked(), MAX_CHECKED):
            for candidate in (shaper.reduced(trial), trial):
                feedback = replace(candidate, core=modal(candidate.core)).feedback()
                if not region.forbidden_poles(loop.closed(tuning.plant, feedback)):
                    return feedback
    return None


class _Shaper:
    def __init__(
        self,
        tuning: TuningModel,
        region: Region,
        most_effort: float,
        reduction: tuple[int, float, int | None],
    ) -> None:
        order, tolerance, most_states = reduction
        self.tuning, self.region, self.most_effort = tuning, region, most_effort
        steered = tuning.columns * tuning.used
        scaled = region.shifted(tuning.plant.pade(order).mapped(np.diag(tuning.rows), np.diag(steered)))
        self.slow = 1e-3 * float(tuning.speeds.min())
        model = scaled.minimal(1e-13)
        if model.order > SMALL_MODEL:
            balanced = Balanced(model, self.slow)
            # The scaled plant has gain one at the crossover, but slower trials see its largest gain.
            count = int((balanced.weights > tolerance * min(1, balanced.weights.max(initial=0))).sum())
            count = min(count, most_states or count)
            model = balanced.truncated(count) if count < len(balanced.weights) else model
        self.model = region.shifted(model, -1).mapped(np.diag(1 / tuning.rows), np.diag(1 / tuning.columns))
        self.response = self.model.frequency_response(tuning.grid)
        self._shaped: dict[tuple[float, float], _Shaped] = {}

    def ranked(self) -> Iterator[_Candidate]:
        """The best trial of each family, the best first. As a rule, only that one is asked for."""
        trials = self._ranked(only_leader=True)
        yield from trials[:1]
        if trials and trials[0].score.passes:  # Or else no scan was cut short.
            trials = self._ranked(only_leader=False)
        yield from trials[1:]

    def _ranked(self, *, only_leader: bool) -> list[_Candidate]:
        """With `only_leader`, a scan ends once it has fallen behind a trial that passes."""
        firsts = {family: self._trial(1.0, family, math.inf) for family in FAMILIES}
        found: dict[_Family, _Candidate] = {}
        to_beat = math.inf
        # The family that starts nearest to the limits is the likeliest to pass soon.
        for family in sorted(
            FAMILIES, key=lambda one: first.score.excess if (first := firsts[one]) else math.inf
        ):
            if trial := self._best(family, firsts[family], to_beat / family.handicap):
                found[family] = trial
                if only_leader and trial.score.passes:
                    to_beat = min(to_beat, trial.score.load * family.handicap)

        def rank(family: _Family) -> tuple[bool, float]:
            score = found[family].score
            return not score.passes, score.price * family.handicap**LOAD_WEIGHT

        return [found[family] for family in sorted(filter(found.__contains__, FAMILIES), key=rank)]

    def _best(self, family: _Family, first: _Candidate | None, to_beat: float) -> _Candidate | None:
        """The fastest trial that passes, or else the cheapest. `first` is the one at the channels' speeds."""
        best: _Candidate | None = None
        nearest = math.inf
        for factors in self._scans():
            worse, before = 0, first
            for speed_factor in factors:
                give_up = HOPELESS * best.score.excess if best else math.inf
                trial = first if speed_factor == 1 else self._trial(speed_factor, family, give_up)
                if trial and trial.score.passes:
                    return self._quickened(trial, family) if speed_factor < 1 else trial
                if trial and trial.score.price < (best.score.price if best else math.inf):
                    best = trial
                # Once the error after loads grows along a scan, it goes on growing.
                if trial and before and max(before.score.load, to_beat) < trial.score.load < math.inf:
                    break
                before = trial
                # The scan goes on while it comes nearer to the limits.
                if trial and trial.score.excess < NEARER * nearest:
                    nearest, worse = trial.score.excess, 0
                elif nearest < FRAGILE and (worse := worse + 1) > PATIENCE:
                    break
        return best

    def _quickened(self, trial: _Candidate, family: _Family) -> _Candidate:
        """By bisection towards the trial before it, which did not pass."""
        for factor in (STEP**0.5, STEP**0.25, STEP**0.125):
            faster = self._trial(trial.speed_factor * factor, family, 1)
            trial = faster if faster and faster.score < trial.score else trial
        return trial

    def _scans(self) -> Iterator[Array]:
        """Slower and slower; then, since an unstable plant may need it, faster and faster."""
        slowest = min(loop.speeds(self.tuning.plant).min() / self.tuning.speeds.max(), 1) * SLOWEST_SHARE
        yield STEP ** -np.arange(min(math.log(1 / slowest, STEP), SLOWER_TRIALS))
        yield STEP ** np.arange(1.0, FASTER_TRIALS + 1)

    def _trial(self, speed_factor: float, family: _Family, give_up: float) -> _Candidate | None:
        speeds, dt = speed_factor * self.tuning.speeds, self.tuning.plant.dt
        if dt and speeds.max() * dt > MAX_CROSSOVER_ANGLE:
            return None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # A poor solution shows in the poles and in the score.
                if (key := (speed_factor, family.share)) not in self._shaped:
                    self._shaped[key] = self._shape(speeds, family.share)
                shaped = self._shaped[key]
                core = shaped.stabiliser(family.recovery)
                if loop.closed(shaped.plant, core).poles().real.max() >= 0:
                    return None
                core = self.region.shifted(from_w_plane(core, dt), -1)
        except (np.linalg.LinAlgError, ValueError):
            return None
        trial = _Candidate(Score(math.inf), speed_factor, shaped.weight, core, shaped.rows, shaped.columns)
        return self._scored(trial, give_up)

    def _shape(self, speeds: Array, share: float) -> "_Shaped":
        tuning, dt, (nz, m) = self.tuning, self.tuning.plant.dt, self.tuning.plant.shape
        rows, columns = tuning.scales(speeds)
        # Integrators go on the side with fewer signals, where all of them can be steered.
        direct = not dt and bool(tuning.plant.D[:nz].any())
        parts = [_weight(speed, share, direct) for speed in (speeds if nz <= m else [speeds.min()] * m)]
        weight = from_w_plane(append(*parts), dt)
        columns = columns * tuning.used
        scaled = self.model.mapped(np.diag(rows), np.diag(columns))
        shaped = w_plane(self.region.shifted(weight * scaled if nz <= m else scaled * weight))
        return _Shaped(shaped, float(speeds.mean()), weight, rows, columns)

    def _scored(self, trial: _Candidate, give_up: float) -> _Candidate:
        K = trial.feedback().frequency_response(self.tuning.grid)
        score = self.tuning.score(K, self.response, give_up=give_up, search=False)
        # Effort counts for less than robustness: twice the gain weighs as 7% more sensitivity.
        strain = (self.tuning.effort(K) / self.most_effort) ** 0.1
        # Running ahead of the channels can only be justified by robustness, not by loads.
        return replace(
            trial, score=Score(max(score.excess, strain), score.load * max(trial.speed_factor, 1) ** 4)
        )

    def reduced(self, trial: _Candidate) -> _Candidate:
        """With as few states as keep the score."""
        limit = EXCESS_ROOM * trial.score.excess

        def acceptable(core: System) -> bool:
            smaller = replace(trial, core=core)
            if self.region.forbidden_poles(loop.closed(self.model, smaller.feedback())):
                return False
            score = self._scored(smaller, limit).score
            return score.excess <= limit and score.load <= LOAD_ROOM * trial.score.load

        # A direct term in the plant and in the feedback would close a loop that sampling cannot follow.
        core = Balanced(trial.core, self.slow).least(
            acceptable, keep_gain=not self.tuning.plant.D[: len(trial.rows)].any()
        )
        return replace(trial, core=core) if core else trial


def _weight(speed: float, share: float, roll_off: bool) -> System:
    if math.isinf(share):
        return System(0.0, speed, 1.0)
    weight = System(0.0, share * speed, 1.0, 1.0)
    return System(-3 * speed, 3 * speed, 1.0) * weight if roll_off else weight


@dataclass(frozen=True)
class _Shaped:
    """The weighted and scaled model at one speed. All its stabilisers share the filter's Riccati equation."""

    plant: System
    speed: float
    weight: System
    rows: Array
    columns: Array

    def stabiliser(self, recovery: float | None) -> System:
        """For positive feedback."""
        (A, B, C, R, Z), D, speed, q = self._filter, self.plant.D, self.speed, recovery or 1.0
        S = np.eye(D.shape[1]) + q * D.T @ D
        X = _riccati(A, B, q * C.T @ C, S, q * C.T @ D)
        F = -la.solve(S, q * D.T @ C + B.T @ X)
        if recovery:
            L = la.solve(R, C @ Z + D @ B.T).T
            return System(speed * (A + B @ F - L @ (C + D @ F)), speed * L, F)
        squared = 1.1**2 * (1 + matrices.spectral_radius(X @ Z))  # Of γ, a tenth above its least value.
        gain = squared * la.solve((1 - squared) * np.eye(len(A)) + Z @ X, Z @ C.T)
        return System(speed * (A + B @ F + gain @ (C + D @ F)), speed * gain, B.T @ X, -D.T)

    @cached_property
    def _filter(self) -> tuple[Array, Array, Array, Array, Array]:
        """A, B and C in the time of the crossover, the weight of the outputs, and the filter's solution."""
        plant, D = self.plant, self.plant.D
        A, B, C = matrices.balance(plant.A / self.speed, plant.B / self.speed, plant.C)
        R = np.eye(len(D)) + D @ D.T
        return A, B, C, R, _riccati(A.T, C.T, B @ B.T, R, B @ D.T)


def _riccati(A: Array, B: Array, Q: Array, R: Array, N: Array) -> Array:
    return np.asarray(la.solve_continuous_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=N))
