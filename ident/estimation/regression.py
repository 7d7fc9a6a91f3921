"""Weighted least squares on the simulation error, by variable projection.

Every model here is a sum of filtered inputs. The filters' parameters are searched by Levenberg and
Marquardt's method. The coefficients of the sum, and each record's offset, drift and initial state, enter
linearly and are solved for at each step (Golub and Pereyra's method, with Kaufman's Jacobian).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.signal import lfilter

from unbraid.ident.estimation.data import Data, Mask, Rows
from unbraid.ident.estimation.noise import JOINT_AR_ORDER, LEAST_VARIANCE, Noise, Whitener, fit_noise
from unbraid.model.lti.matrices import Array

# This share is added to the diagonal of normal equations, so that regressors may be equal or zero.
RIDGE = 1e-10
# The search ends when a step gains less than this in χ², far below what could be significant.
SETTLED = 0.05
MAX_STEPS = 40
# A trial needs only to show whether it is worth more, so it ends sooner.
TRIAL_SETTLED, TRIAL_STEPS = 0.5, 8
# Marquardt's damping, as a share of the cost: its start and its floor, and the factors by which it falls
# after a step that gains and rises after one that does not.
FIRST_DAMPING, LEAST_DAMPING, EASING, STIFFENING = 1e-3, 1e-9, 5, 6
LONGEST_STEP = 2  # In large changes of a parameter. The linear model says nothing of what lies farther.


class Columns(NamedTuple):
    """Signals × rows: the answers to the inputs, and the transients that an initial state can add."""

    responses: Array
    transients: Array


class Structure(Protocol):
    """Filters with parameters. Times are in rows, and signals are scaled."""

    @property
    def parameters(self) -> Array: ...

    @property
    def ranges(self) -> Array:
        """For each parameter: its least and greatest value, and the size of a large change."""

    def at(self, parameters: Array) -> Self: ...

    def columns(self, data: Data, transients: bool) -> Columns: ...

    def sensitivities(self, data: Data, columns: Columns, weights: Sequence[Columns]) -> list[Array]:
        """For each output's weights on the columns, the derivatives of their sum, parameters × rows."""

    def gains(self, coefficients: Array) -> Array:
        """The gain from each input to the output with these coefficients."""

    def steps(self, coefficients: Array, times: Array) -> Array:
        """That output's step responses, times × inputs."""


S = TypeVar("S", bound=Structure)


@dataclass(frozen=True, eq=False)
class Target:
    """An output as it is fitted.

    Attributes
    ----------
    chosen
        The rows that are fitted, if they have a value.
    noise
        The errors are weighted by its inverse.
    earlier
        Earlier values of the residual, signals × rows, which make the target `thorough`: the remainder of the
        noise is whitened too. They are fitted along, which corrects the noise's model to first order. Under
        feedback the inputs carry earlier noise, so an error of that model would pass for the plant's.
    free_start, drifts
        Whether each record has an initial state other than rest, and a linear drift.
    skipped
        The rows at the start of each record that answer inputs from before it, and so are not fitted.
    """

    data: Data
    output: int
    chosen: Mask
    noise: Noise
    earlier: Array | None = None
    free_start: bool = False
    drifts: bool = False
    skipped: int = 0

    @property
    def thorough(self) -> bool:
        return self.earlier is not None

    @cached_property
    def usable(self) -> Mask:
        data = self.data
        skipped = np.repeat(np.minimum(self.skipped, np.array(data.lengths) // 4), data.lengths)
        return np.asarray(np.isfinite(data.y[self.output]) & (data.age >= skipped))

    @cached_property
    def rows(self) -> Rows:
        return np.flatnonzero(self.chosen & self.usable)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each record lies among `rows`."""
        ends = np.searchsorted(self.rows, [0, *(span.stop for span in self.data.spans)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def gaps(self) -> Array:
        gaps = np.diff(self.rows, prepend=0).astype(float)
        gaps[[span.start for span in self.spans if span.start < span.stop]] = np.inf
        return gaps

    @cached_property
    def whitener(self) -> Whitener:
        return Whitener(self.noise, self.gaps, self.thorough)

    @cached_property
    def floor(self) -> float:
        """The cost below which errors count as none."""
        return float(LEAST_VARIANCE * np.sum(self.whitener.deviations**-2.0))

    def whitened(self, signals: Array) -> Array:
        return self.whitener(signals.take(self.rows, axis=1))

    def background(self, columns: Columns) -> Array:
        """The signals of which each record has its own share: offset, drift and transients."""
        trend = self.data.trend[: 1 + self.drifts]
        return np.concatenate([trend, columns.transients]) if self.free_start else trend

    def on_all_rows(self) -> "Target":
        return replace(self, chosen=np.ones(self.data.rows, bool))


class OutputFit:
    """The linear part of a fit to one output, of which the part `known` needs no explaining."""

    def __init__(self, target: Target, columns: Columns, known: Array | float = 0.0) -> None:
        self.target, self.columns, self.known = target, columns, known
        background = target.background(columns)
        self._count = len(background)
        if target.earlier is not None:
            background = np.concatenate([background, target.earlier])
        measured = target.data.y[target.output, None] - known
        white = target.whitened(np.concatenate([background, columns.responses, measured]))
        self._background, signals = white[: len(background)], white[len(background) :]
        self._inverses = [inverse_gram(self._background[:, span]) for span in target.spans]
        self._shares = self._remove_background(signals)
        self.regressors = signals[:-1]
        self._inverse = inverse_gram(self.regressors)
        self.coefficients: Array = self._inverse @ (self.regressors @ signals[-1])
        self.errors: Array = signals[-1] - self.coefficients @ self.regressors
        self.cost = float(self.errors @ self.errors) + target.floor

    @cached_property
    def levels(self) -> Array:
        """The coefficients of the background, records × signals."""
        return np.array([shares[-1] - self.coefficients @ shares[:-1] for shares in self._shares])[
            :, : self._count
        ]

    @property
    def weights(self) -> Columns:
        """The coefficients, and those of the transients in each row."""
        of_transients = self.levels[:, 1 + self.target.drifts :].T
        return Columns(self.coefficients, np.repeat(of_transients, self.target.data.lengths, axis=1))

    @cached_property
    def background(self) -> Array:
        """What the offset, the drift and the initial state add to each row."""
        signals, spans = self.target.background(self.columns), self.target.data.spans
        return np.concatenate([own @ signals[:, span] for own, span in zip(self.levels, spans, strict=True)])

    @cached_property
    def simulated(self) -> Array:
        return np.asarray(self.coefficients @ self.columns.responses + self.background + self.known)

    @cached_property
    def residual(self) -> Array:
        """The simulation error in every row, fitted or not."""
        return np.asarray(self.target.data.y[self.target.output] - self.simulated)

    @cached_property
    def free_run(self) -> "OutputFit":
        """The same answer to the inputs, on the background that gives the least simulation error."""
        responses, transients = self.columns
        plain = replace(self.target, noise=Noise(), earlier=None)
        return OutputFit(plain, Columns(responses[:0], transients), self.coefficients @ responses)

    def beside_background(self, signals: Array) -> Array:
        """Signals over all rows, whitened, and without what the background could explain."""
        white = self.target.whitened(signals)
        self._remove_background(white)
        return white

    def beside_model(self, signals: Array) -> Array:
        """The same, and without what other coefficients could explain."""
        white = self.beside_background(signals)
        return np.asarray(white - (white @ self.regressors.T) @ self._inverse @ self.regressors)

    def noise(self, fitted: Array | None = None) -> Noise:
        """The noise that the residual shows. `fitted` has further signals that the fit could absorb."""
        target = self.target
        absorbed = target.data.trend[: 1 + target.drifts]
        if fitted is not None:
            absorbed = np.concatenate([target.background(self.columns), self.columns.responses, fitted])
        jointly, rows = target.thorough or fitted is not None, target.rows
        return fit_noise(self.residual[rows], target.gaps, absorbed[:, rows], target.noise, jointly=jointly)

    def reweighted(self) -> Target:
        """The target with the noise that this fit shows."""
        target, noise = self.target, self.noise()
        if not target.thorough:
            return replace(target, noise=noise)
        data, known = target.data, np.flatnonzero(target.usable)
        residual = np.interp(np.arange(data.rows), known, self.residual[known])
        slow = data.by_record(partial(lfilter, [0, 1], [1, -math.exp(-1 / noise.memory)]), residual)
        earlier = [data.delayed(residual, lag + 1) for lag in range(JOINT_AR_ORDER)]
        return replace(target, noise=noise, earlier=np.array([slow, *earlier]))

    def _remove_background(self, white: Array) -> list[Array]:
        """Works in place, and returns for each record the shares that it took away."""
        taken = []
        for span, inverse in zip(self.target.spans, self._inverses, strict=True):
            background = self._background[:, span]
            taken.append(white[:, span] @ background.T @ inverse)
            white[:, span] -= np.dot(taken[-1], background)  # For one signal, @ is three times slower.
        return taken


class Fit(Generic[S]):
    """A structure at given parameters, with the best coefficients for each of its targets."""

    def __init__(self, structure: S, targets: Sequence[Target]) -> None:
        self.structure, self.targets, self.data = structure, tuple(targets), targets[0].data
        self.columns = structure.columns(self.data, any(target.free_start for target in targets))
        self.outputs = [OutputFit(target, self.columns) for target in targets]
        self.cost = sum(output.cost for output in self.outputs)
        self.count = sum(len(target.rows) for target in targets)

    @property
    def sensitivities(self) -> list[Array]:
        return self.structure.sensitivities(self.data, self.columns, [own.weights for own in self.outputs])

    @property
    def penalty(self) -> float:
        """The `evidence` that one more parameter must bring, by the Bayesian information criterion."""
        return math.log(self.count)

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood, but for a constant. It compares fits that differ in their noise."""
        volume = sum(np.log(target.whitener.deviations).sum() for target in self.targets)
        return float(self.count * math.log(self.cost) + 2 * volume)

    def evidence(self, other: "Fit[S]") -> float:
        """How much better this fit is than another to the same rows and noise, as a χ²."""
        inflation = np.mean([1.0 if own.thorough else own.noise.inflation for own in self.targets])
        # Errors that are largest where the two fits differ, as at the steps, make chance gains larger too.
        new, old = (np.concatenate([own.errors for own in fit.outputs]) for fit in (self, other))
        left, change = min(new, old, key=np.linalg.norm) ** 2, (new - old) ** 2
        even = change.sum() * min(self.cost, other.cost) / self.count
        inflation *= max(1.0, change @ left / even) if even else 1.0
        return float(self.count * math.log(other.cost / self.cost) / inflation)

    def refined(self, steps: int = MAX_STEPS, settled: float = SETTLED) -> "Fit[S]":
        """The fit at the nearest minimum of the cost, or as near to it as so many steps lead."""
        fit, damping = self, FIRST_DAMPING
        for _ in range(steps if len(self.structure.parameters) else 0):
            better, damping = fit._step(damping, settled)
            gain, fit = fit.count * (1 - better.cost / fit.cost), better
            if gain < settled:
                break
        return fit

    def tried(self) -> "Fit[S]":
        return self.refined(TRIAL_STEPS, TRIAL_SETTLED)

    def whitened(self) -> "Fit[S]":
        """The same model, weighted by the noise that its residuals show."""
        return Fit(self.structure, [own.reweighted() for own in self.outputs])

    def thorough(self) -> "Fit[S]":
        """The same, and with the remainder of that noise whitened too."""
        targets = [replace(target, earlier=np.zeros((0, self.data.rows))) for target in self.targets]
        return Fit(self.structure, targets).whitened()

    def unweighted(self) -> "Fit[S]":
        """The same model, with the same weight on all rows of an output."""
        variances = [np.mean(own.residual[own.target.rows] ** 2) + LEAST_VARIANCE for own in self.outputs]
        pairs = zip(self.targets, variances, strict=True)
        return Fit(self.structure, [replace(own, noise=Noise(float(size))) for own, size in pairs])

    def _step(self, damping: float, settled: float) -> tuple["Fit[S]", float]:
        now, (low, high, scale) = self.structure.parameters, self.structure.ranges.T
        curvature, slope = np.zeros((len(now), len(now))), np.zeros(len(now))
        for output, sensitivities in zip(self.outputs, self.sensitivities, strict=True):
            jacobian = output.beside_model(sensitivities) * scale[:, None]
            curvature += jacobian @ jacobian.T
            slope += jacobian @ output.errors
        free = ~(((now <= low) & (slope < 0)) | ((now >= high) & (slope > 0)))
        values, vectors = np.linalg.eigh(curvature * np.outer(free, free))
        values, along = np.maximum(values, 0), (slope * free) @ vectors
        while True:
            move = along / (values + damping * self.cost)
            if (2 * along - values * move) @ move < settled * self.cost / self.count / 2:
                return self, damping
            step = vectors @ move
            if np.abs(step).max() <= LONGEST_STEP:
                trial = Fit(self.structure.at(np.clip(now + step * scale, low, high)), self.targets)
                if trial.cost < self.cost:
                    return trial, max(damping / EASING, LEAST_DAMPING)
            damping *= STIFFENING
            if not np.isfinite(damping * move).all():
                return self, damping


def inverse_gram(signals: Array) -> Array:
    gram = signals @ signals.T
    gram.flat[:: len(gram) + 1] += RIDGE * gram.diagonal() + RIDGE**2
    return np.asarray(lapack.dgesv(gram, np.eye(len(gram)))[2]) if len(gram) > 1 else 1 / gram
