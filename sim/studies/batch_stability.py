"""Stability of many loops with their true delays, by the argument principle.

Each loop's characteristic function is divided by the nominal one. The quotient is smooth, and its winding on
the boundary counts the roots that have crossed. The grid follows the nominal function, so a root of a run
that lies between two frequencies shows as a jump. Such a run stays undecided.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.stability import followed_phase, unstable_poles
from unbraid.sim.engine.stack import Stack
from unbraid.sim.loops import SAME_TIME
from unbraid.sim.scenarios.setup import Setup
from unbraid.sim.studies.characteristic import Product, multiply_by_feedbacks, multiply_by_loops, quotients
from unbraid.sim.studies.held import Held

MAX_FREQUENCIES = 20_000  # It bounds the work and the memory. Beyond it, each run is decided by itself.
# Of the quotient from one frequency to the next, as `quotients` measures it. That is a turn of at most 0.93
# radians, well under π, so that no turn is miscounted.
MAX_STEP = 0.5
# The nominal function turns by less than this between two frequencies, and by one smooth step more. If it
# turned by π, a root that has crossed the boundary there would turn the quotient by a whole round, unseen.
NOMINAL_TURN = 0.9
# The evenly spaced frequencies lie so close that the longest delay turns by this many radians between two.
DELAY_TURN = 0.8
# At rest the quotient is real. If the sine of its phase is still above this, a root is slower than the grid.
REAL_AT_REST = 0.5
# The coarse grid decides most runs, and finer ones take the rest. With each stands the least number of runs
# for which making it is quicker than deciding them one by one. Found by trial.
FINENESSES, PER_DECADE = {1: 1, 6: 1, 24: 20}, 6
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
    nominal: Held  # From u to z.
    longest: float  # The longest delay that the grids follow.
    scheduled: Stack | None = None  # The nominal controller, if each run has its own.
    _grids: dict[int, tuple[Grid, Product] | None] = field(default_factory=dict)

    def __call__(self, held: Held, scheduled: Stack | None = None) -> tuple[Array, Array]:
        """Masks of the stable runs, and of the undecided ones."""
        stable, undecided = np.zeros(len(held.A), bool), np.ones(len(held.A), bool)
        for fineness, least in FINENESSES.items():
            if not (undecided.sum() >= least and (made := self._grid(fineness))):
                break
            grid, nominal = made
            own, high_gain = self._functions(
                held.part(undecided), scheduled and scheduled.part(undecided), grid
            )
            ends, turns, steps = quotients(*own, nominal.values[0], nominal.powers[0])
            with np.errstate(divide="ignore", invalid="ignore"):
                first, last = np.log(ends.T)
            decided = (steps < MAX_STEP) & ~high_gain & (np.abs(np.sin(first.imag)) < REAL_AT_REST)
            if not self.setup.sample_time:  # The quotient must have come to one, or a root is still ahead.
                decided &= np.hypot(last.real, np.sin(last.imag)) < REAL_AT_REST
            count = self._nominal_count - np.round(turns / np.pi)
            stable[undecided] = count == 0
            undecided[undecided] = ~decided | (count < 0)
        undecided |= longest_delays(held, self.setup) > self.longest * (1 + SAME_TIME)
        if scheduled:
            undecided |= scheduled.delays.max(axis=1, initial=0) > self._controller_delay * (1 + SAME_TIME)
        return stable & ~undecided, undecided

    @cached_property
    def _nominal_count(self) -> float:
        try:
            return unstable_poles(self.setup.closed())
        except UnsupportedError:
            return -np.inf

    def _grid(self, fineness: int) -> tuple[Grid, Product] | None:
        """With the nominal loop's function. It is made when a run first needs it; many studies need one."""
        if fineness not in self._grids:
            grid = self._new_grid(fineness)
            self._grids[fineness] = grid and (grid, self._functions(self.nominal, self.scheduled, grid)[0])
        return self._grids[fineness]

    def _new_grid(self, fineness: int) -> Grid | None:
        """None if it would be too large, if the loop's gain never gets small, or if it rings for ever."""
        setup, dt = self.setup, self.setup.sample_time
        plant, feedback = setup.truth.measured_plant, setup.feedback
        known = np.r_[loop.speeds(plant), 1 / np.array(setup.loop._response_times)]
        also = np.r_[known / fineness**4, known]
        base = loop.frequencies(feedback, plant, per_decade=PER_DECADE * fineness, also=also)
        base = np.union1d(base, [np.pi / dt] if dt else base[-1] * np.geomspace(1, FAR, 2 * fineness + 2))
        responses = feedback.frequency_response(base)
        K, angles = _angles_last(responses), base * (dt or 1)
        (gains,) = multiply_by_loops(Product.ones(1, len(base)), self.nominal, K, angles, bool(dt), 0)
        # Other runs have more gain than the nominal one. The fine grid leaves them a wider margin.
        margin = 1.5 + fineness / 2
        small = np.nan_to_num(gains) < self._small_gain / margin
        top = base[min(np.flatnonzero(~small).max(initial=0) + 1, len(base) - 1)]
        longest = self.longest + self._controller_delay + dt
        top = top if longest else base[-3]  # With no delay to follow, only the end needs a small gain.
        count = int(top * longest * fineness / DELAY_TURN) + 2
        if count >= MAX_FREQUENCIES or not (dt or small[-3:].all()):
            return None
        even = np.linspace(0, top, count)[1:]
        if (ringing := self._where_it_turns(np.union1d(base[base <= top], even))) is None:
            return None
        added = np.r_[even, ringing]
        points, order = np.unique(np.r_[base, added], return_index=True)
        responses = np.concatenate([responses, feedback.frequency_response(added)])[order]
        if not dt:  # A loop with feedthrough never comes to rest, so its small gain is faded out.
            responses[-1] = 0
        return Grid(points, responses, int((points <= top).sum()))

    def _where_it_turns(self, points: Array) -> Array | None:
        """More frequencies between these, at the nominal loop's resonances. None if one is undamped."""

        def logarithm(frequencies: Array) -> Array:
            padded = np.append(frequencies, frequencies[-1])  # The last one's feedback may be faded out.
            grid = Grid(padded, self.setup.feedback.frequency_response(padded), len(padded))
            return self._functions(self.nominal, self.scheduled, grid)[0].logarithm()[0, :-1]

        if not (found := followed_phase(logarithm, points)):
            return None
        fine, turned = found[0], np.r_[0, np.abs(found[1]).cumsum()]
        too_wide = np.diff(turned[np.searchsorted(fine, points)]) > NOMINAL_TURN
        marks = fine[1:][np.diff(turned // NOMINAL_TURN) > 0]
        return np.asarray(marks[too_wide[np.searchsorted(points, marks) - 1]])

    @property
    def _controller_delay(self) -> float:
        """The longest that the grids follow. A signal may pass two delays in a row."""
        own = 2 * self.setup.feedback.delays.max(initial=0)
        if not (self.scheduled and (schedule := self.setup.loop._schedule)):
            return float(own)
        if not (dt := self.setup.sample_time):
            return float(2 * max(one.delays.max(initial=0) for one in schedule.controllers))
        return float(max(own, max(self.setup.loop.program.line_lengths.values(), default=0) * dt))

    @property
    def _small_gain(self) -> float:
        """Under this loop gain the delays cannot turn the phase by a whole round between two frequencies."""
        return min(SMALL_GAIN, SMALL_GAIN_SUM / self.setup.feedback.shape[0])

    def _functions(self, held: Held, scheduled: Stack | None, grid: Grid) -> tuple[Product, Array]:
        """The characteristic ones, and a mask of the runs whose gain is not small beyond the dense part."""
        dt, product = self.setup.sample_time, Product.ones(len(held.A), len(grid.frequencies))
        angles, K = grid.frequencies * (dt or 1), _angles_last(grid.feedback)
        if scheduled:
            K = multiply_by_feedbacks(product, scheduled, angles)
            K[..., -1] *= bool(dt)  # It is faded out as the nominal one is.
        gains = multiply_by_loops(product, held, K, angles, bool(dt), grid.dense)
        return product, ~(gains.max(axis=1, initial=0) < self._small_gain)


def _angles_last(responses: Array) -> Array:
    return responses.transpose(1, 2, 0)[None]


def longest_delays(held: Held, setup: Setup) -> Array:
    """By run. A signal may pass one at an input, and then two that come from states."""
    inner = held.sources >= setup.truth.plant.shape[1]
    first, later = (held.lags[:, chosen].max(axis=1, initial=0) for chosen in (~inner, inner))
    return np.asarray((first + 2 * later) * (setup.sample_time or 1))
