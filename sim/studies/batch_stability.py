"""Stability of many loops with their true delays, by the argument principle.

Each loop's characteristic function is divided by the nominal one. The quotient is smooth, and its winding on
the boundary counts the roots that have crossed. A run for which the grid is too coarse stays undecided.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import Array, spectral_radius
from unbraid.model.lti.stability import unstable_poles
from unbraid.sim.engine.caching import cached_njit
from unbraid.sim.loops import SAME_TIME
from unbraid.sim.scenarios.setup import Setup
from unbraid.sim.studies.held import Held

MAX_FREQUENCIES = 20_000  # It bounds the work and the memory. Beyond it, each run is decided by itself.
# Of the quotient's logarithm, from one frequency to the next. Well under π, so that no turn is miscounted.
MAX_TURN = 1.0
# The evenly spaced frequencies lie so close that the longest delay turns by this many radians between two.
DELAY_TURN = 0.8
# At rest the quotient is real. If the sine of its phase is still above this, a root is slower than the grid.
REAL_AT_REST = 0.5
# The coarse grid decides most runs, and one that is six times as fine takes the rest. Found by trial.
FINENESSES, PER_DECADE = (1, 6), 6
# Under a loop gain g, each of m eigenvalues turns det(I - KG) by at most asin(g). With g under the first
# bound, and m g under the second, their sum stays under π: the delays cannot add a round unseen.
SMALL_GAIN, SMALL_GAIN_SUM = 0.6, 2.4
# In continuous time the grid goes on by this factor, to where all runs' poles have done turning the phase.
FAR = 30


class Grid(NamedTuple):
    frequencies: Array
    feedback: Array  # Its response at them.
    dense: int  # How many of them lie closely enough to follow the delays.


@dataclass(frozen=True)
class Verdicts:
    setup: Setup
    nominal: Held
    longest: float  # The longest delay that the grids follow.
    states: int  # As `Held.feedback_part` takes them.

    def __call__(self, held: Held) -> tuple[Array, Array]:
        """Masks of the stable runs, and of the undecided ones."""
        stable, undecided = np.zeros(len(held.A), bool), np.ones(len(held.A), bool)
        for grid, nominal in self._grids:
            if not undecided.any():
                break
            logarithms, high_gain = self._logarithms(held.part(undecided), grid)
            steps = np.diff(logarithms - nominal, prepend=0)
            turns = steps.imag - 2 * np.pi * np.round(steps.imag / (2 * np.pi))
            smooth = (steps.real**2 + turns**2)[:, 1:].max(axis=1) < MAX_TURN**2
            decided = smooth & ~high_gain & (np.abs(np.sin(turns[:, 0])) < REAL_AT_REST)
            if not self.setup.sample_time:  # The quotient must have come to one, or a root is still ahead.
                decided &= np.hypot(steps.real.sum(axis=1), np.sin(turns.sum(axis=1))) < REAL_AT_REST
            count = self._nominal_count - np.round(turns[:, 1:].sum(axis=1) / np.pi)
            stable[undecided] = count == 0
            undecided[undecided] = ~decided | (count < 0)
        undecided |= held.lags.max(axis=1) * (self.setup.sample_time or 1) > self.longest * (1 + SAME_TIME)
        return stable & ~undecided, undecided

    @cached_property
    def _nominal_count(self) -> float:
        try:
            return unstable_poles(self.setup.closed())
        except UnsupportedError:
            return -np.inf

    @cached_property
    def _grids(self) -> list[tuple[Grid, Array]]:
        """Coarse, then fine, each with the nominal loop's logarithms."""
        setup, dt, grids = self.setup, self.setup.sample_time, []
        plant, feedback = setup.truth.measured_plant, setup.feedback
        longest = self.longest + 2 * feedback.delays.max(initial=0) + dt
        known = np.r_[loop.speeds(plant), 1 / np.array(setup.loop._response_times)]
        for fineness in FINENESSES:
            slow = np.r_[known, known / fineness**4] if not dt else known / fineness**4
            base = loop.frequencies(feedback, plant, per_decade=PER_DECADE * fineness, also=slow)
            base = np.union1d(base, [np.pi / dt] if dt else base[-1] * np.geomspace(1, FAR, 2 * fineness + 2))
            sizes = np.abs(feedback.frequency_response(base)) @ np.abs(plant.frequency_response(base))
            # Other runs have more gain than the nominal one. The fine grid leaves them a wider margin.
            margin = 1.5 + fineness / 2
            small = spectral_radius(np.nan_to_num(sizes)) < self._small_gain / margin
            top = base[min(np.flatnonzero(~small).max(initial=0) + 1, len(base) - 1)]
            count = int(top * longest * fineness / DELAY_TURN) + 2
            if count < MAX_FREQUENCIES and (dt or small[-2:].all()):
                points = np.union1d(base, np.linspace(0, top, count)[1:])
                grid = Grid(points, feedback.frequency_response(points), int((points <= top).sum()))
                if not dt:  # A loop with feedthrough never comes to rest, so its small gain is faded out.
                    grid.feedback[-1] = 0
                grids.append((grid, self._logarithms(self.nominal, grid)[0][0]))
        return grids

    @property
    def _small_gain(self) -> float:
        """Under this loop gain the delays cannot turn the phase by a whole round between two frequencies."""
        return min(SMALL_GAIN, SMALL_GAIN_SUM / self.setup.feedback.shape[0])

    def _logarithms(self, held: Held, grid: Grid) -> tuple[Array, Array]:
        """By run and frequency; and a mask of the runs whose gain is not small beyond the dense part."""
        held = held.feedback_part(*self.setup.feedback.shape, self.states)
        lags, which = np.unique(held.lags, return_inverse=True)
        arrays = held.A, held.C, held.inputs, lags, which, held.recent, held.older, held.direct, grid.feedback
        logarithms, gains = _characteristic(
            *(np.array(part, order="C") for part in arrays),
            grid.frequencies * (self.setup.sample_time or 1),
            bool(self.setup.sample_time),
            grid.dense,
        )
        return logarithms, ~(gains < self._small_gain)


@njit(inline="always", error_model="numpy")  # type: ignore[untyped-decorator]
def _eliminate(M: Array, product: complex, scale: float) -> tuple[complex, float]:
    """Gauss-Jordan on [left | right], in place. Multiplies product·exp(scale) by the determinant."""
    rows, columns = M.shape
    for k in range(rows):
        best, size = k, 0.0
        for i in range(k, rows):
            if abs(M[i, k].real) + abs(M[i, k].imag) > size:
                best, size = i, abs(M[i, k].real) + abs(M[i, k].imag)
        if best != k:
            product = -product
            for j in range(k, columns):
                M[k, j], M[best, j] = M[best, j], M[k, j]
        product *= M[k, k]
        size = abs(product.real) + abs(product.imag)
        if not 1e-80 < size < 1e80:  # Far from the ends of float64, even when it is squared.
            product, scale = product * (1 / size), scale + np.log(size)
        inverse = M[k, k].conjugate() * (1 / (M[k, k].real ** 2 + M[k, k].imag ** 2))
        for j in range(k + 1, columns):
            M[k, j] *= inverse
        for i in range(rows):
            if i != k and M[i, k] != 0:
                for j in range(k + 1, columns):
                    M[i, j] -= M[i, k] * M[k, j]
    return product, scale


@cached_njit
def _characteristic(
    A: Array,
    C: Array,
    inputs: Array,
    lags: Array,
    which: Array,
    recent: Array,
    older: Array,
    direct: Array,
    K: Array,
    angles: Array,
    sampled: bool,
    dense: int,
) -> tuple[Array, Array]:
    """log(det(zI - A) det(I - K G)) by run and angle, and a bound on the loop gain past the dense ones."""
    (runs, n, _), (_, m, p) = A.shape, K.shape
    logarithms, gains = np.empty((runs, len(angles)), np.complex128), np.zeros(runs)
    M, G, L = (
        np.empty((n, n + m), np.complex128),
        np.empty((p, m), np.complex128),
        np.empty((m, m), np.complex128),
    )
    sizes, vector, image = np.empty((m, m)), np.empty(m), np.empty(m)
    for f, angle in enumerate(angles):
        z = complex(np.cos(angle), np.sin(angle)) if sampled else 1j * angle
        back, gain, delays = z.conjugate() if sampled else 1 + 0j, np.abs(K[f]), np.exp(-1j * angle * lags)
        for run in range(runs):
            for i in range(n):
                for j in range(n):
                    M[i, j] = -A[run, i, j]
                M[i, i] += z
                for j in range(m):
                    M[i, n + j] = 0
            G.fill(0)
            for path in range(len(inputs)):
                j, late = inputs[path], delays[which[run, path]]
                for i in range(n):
                    if recent[run, path, i]:
                        M[i, n + j] += late * (recent[run, path, i] + back * older[run, path, i])
                for i in range(p):
                    if direct[run, path, i]:
                        G[i, j] += late * back * direct[run, path, i]
            product, scale = _eliminate(M, 1 + 0j, 0.0)
            for i in range(p):
                for k in range(n):
                    if C[run, i, k]:
                        for j in range(m):
                            G[i, j] += C[run, i, k] * M[k, n + j]
            for i in range(m):
                for j in range(m):
                    L[i, j] = i == j
                    for k in range(p):
                        L[i, j] -= K[f, i, k] * G[k, j]
            product, scale = _eliminate(L, product, scale)
            size = scale + np.log(product.real**2 + product.imag**2) / 2
            logarithms[run, f] = complex(size, np.arctan2(product.imag, product.real))
            if f >= dense:
                sizes[:], vector[:], bound = 0, 1, 0.0
                for k, j in np.ndindex(p, m):
                    for i in range(m):
                        sizes[i, j] += gain[i, k] * np.sqrt(G[k, j].real ** 2 + G[k, j].imag ** 2)
                for _ in range(3):  # Power steps, which bound the spectral radius from above.
                    bound, image[:] = 0.0, 0
                    for i, j in np.ndindex(m, m):
                        image[i] += sizes[i, j] * vector[j]
                    for i in range(m):
                        bound, vector[i] = max(bound, image[i] / vector[i]), image[i] + 0.1 * vector[i]
                gains[run] = max(gains[run], bound)
    return logarithms, gains
