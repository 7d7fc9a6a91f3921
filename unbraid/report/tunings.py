"""What a faster and a gentler tuning would give: the same design with other time constants."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from unbraid.deploy.selection import without_advice
from unbraid.model.errors import DesignError, InputError
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import Array
from unbraid.model.uncertainty.plant_set import Member
from unbraid.report.cells import Table, number
from unbraid.report.on_set import OnSet
from unbraid.results.design import Design
from unbraid.sim.scenarios.results import Case

# Factors on the time constants. Smaller changes than these are hard to tell apart on a real plant.
TUNINGS = {"faster": 0.5, "as designed": 1.0, "gentler": 2.0}


class Figures(NamedTuple):
    response_time: float
    peak_input: float
    input_travel: float
    typical_cross_coupling: float
    worst_cross_coupling: float
    worst_sensitivity: float


@dataclass(frozen=True)
class Tunings:
    """`lag_orders` says how often each output's time constant appears in its response."""

    on_set: OnSet
    lag_orders: tuple[int, ...]
    sees_only_error: bool

    @property
    def table(self) -> Table:
        rows = [
            [
                "tuning",
                "time_constant",
                "longest mean response time",
                "peak input",
                "input travel",
                "typical cross-coupling",
                "worst cross-coupling",
                "worst peak sensitivity",
            ]
        ]
        for name, factor in TUNINGS.items():
            times = ", ".join(f"{factor * time:.3g}" for time in self._times)
            if (found := self.figures(factor)) is None:
                cells = ["refused", *[""] * (len(Figures._fields) - 1)]
            else:
                cells = [number(value, "unstable") for value in found]
            rows.append([name, times if self._design.time_constants or factor != 1 else "by rule", *cells])
        return rows

    def figures(self, factor: float) -> Figures | None:
        """None if a design with these time constants fails its checks."""
        if factor == 1 or not self.sees_only_error:
            return self._with_same_feedback(factor)
        try:
            made = without_advice(self._design.problem.updated(time_constant=list(factor * self._times)))
        except (DesignError, InputError):
            return None
        assert made.robustness
        return Tunings(OnSet(made, made.robustness), self.lag_orders, True).figures(1)

    def _with_same_feedback(self, factor: float) -> Figures:
        """Another lag on a reference only filters the signals of its step, so nothing is designed anew."""
        design, found, plants = self._design, self.on_set.found, self.on_set.plants

        def retimed(member: Member, signal: Callable[[Case], Array]) -> list[Array]:
            cases = zip(self.on_set.steps(member).cases.values(), self._times, self.lag_orders, strict=True)
            return [_with_lag(signal(case), case.grid[0], time, factor, order) for case, time, order in cases]

        def coupling(member: Member) -> float:
            peaks = np.column_stack([np.abs(y).max(axis=0) for y in retimed(member, lambda case: case.y)])
            scales = loop.output_scales(design.problem.plant, float(np.mean(design.margins.response_times)))
            return loop.largest_coupling(peaks * ~design.problem.allowed_entries, scales)

        couplings = [found.typical_cross_coupling, found.worst_cross_coupling]
        for k, member in enumerate(found._exhibits.coupled):
            if factor != 1 and math.isfinite(couplings[k]):
                couplings[k] = coupling(member)
        inputs = retimed(plants.nominal, lambda case: case.u)
        return Figures(
            float(max(design.margins.response_times + (factor - 1) * self._times * self.lag_orders)),
            max(float(np.abs(u).max()) for u in inputs),
            sum(float(np.abs(np.diff(u, axis=0, prepend=0)).sum()) for u in inputs),
            couplings[0],
            couplings[1],
            found.worst_plant.sampled_sensitivity,
        )

    @property
    def _design(self) -> Design:
        return self.on_set.design

    @property
    def _times(self) -> Array:
        """PID loops that a rule has tuned have no time constants, so their response times stand in."""
        return np.array(self._design.time_constants or self._design.margins.response_times)


def _with_lag(signals: Array, step: float, time: float, factor: float, order: int) -> Array:
    """Through ((1 + time s)/(1 + factor time s))^order, sampled with this step."""
    old, new = math.exp(-step / time), math.exp(-step / (factor * time))
    # The recursion is a banded system. scipy's filter would cost each command the long import of its package.
    bands = np.outer([1, -new], np.ones(len(signals)))
    for _ in range(order):
        earlier = np.vstack([0 * signals[:1], signals[:-1]])
        signals = solve_banded(
            (1, 0), bands, (signals - old * earlier) * (1 - new) / (1 - old), check_finite=False
        )
    return signals
