"""What a design says of its schedule."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from unbraid.model.checks import real_number, suggestion
from unbraid.model.errors import InputError
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.schedule.controller import ScheduledController


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Schedule:
    """The points of a scheduled design, and how its generated code does along the range.

    The figures come from checks with the parameters standing still, and from simulations in which they move.
    Neither proves that the loop is stable for every course of the parameters.

    Attributes
    ----------
    points
        For each parameter, the values at which the controller was designed. It is interpolated between them.
    checked
        A row for each place that was checked, with a column for each parameter: the points, and the middle of
        each cell between them. The next four have a number for each row.
    cross_coupling, peak_sensitivity
        As `Design.cross_coupling` and `Design.sampled_sensitivity`.
    worst_sensitivity
        The peak sensitivity on the worst plant of the uncertainty that was found. It is NaN where none was
        sought; that is done at the ends of the range and at the places with the least margin, twelve in all.
    response_time
        The mean response time of the slowest channel.
    moves
        For each simulation with a moving parameter, by its description: the largest error of each output,
        in its own unit. It is infinite if the loop does not settle afterwards.

    Examples
    --------
    >>> import unbraid
    >>> problem = unbraid.Problem("k/(5*s+1)", parameters={"k": 2}, schedule={"k": (1.8, 2.2)})
    >>> schedule = unbraid.design(problem, time_constant=1).schedule
    >>> schedule.points
    {'k': (1.8, 2.0, 2.2)}
    >>> schedule.controller(k=1.9).shape
    (1, 2)
    """

    points: Mapping[str, tuple[float, ...]]
    checked: Array
    cross_coupling: Array
    peak_sensitivity: Array
    worst_sensitivity: Array
    response_time: Array
    moves: Mapping[str, Array]
    _problem: Problem = field(repr=False)
    _scheduled: ScheduledController = field(repr=False)

    def controller(self, **values: float) -> System:
        """The controller before sampling, as `Design.controller` is, at other values of the parameters.

        Parameters
        ----------
        **values
            By name. One that is left out has its own value, and one outside its range counts as at its end.

        Returns
        -------
        System
            From [references; measurements] to the plant's inputs.
        """
        point = dict(zip(self.points, self._problem.point, strict=True))
        for name, value in values.items():
            if name not in point:
                raise InputError(f"The schedule has no parameter {name!r}. {suggestion(name, point)}")
            point[name] = real_number(value, name)
        return self._scheduled.controller(tuple(point.values()))

    def __str__(self) -> str:
        ranges = ", ".join(
            f"{name} from {axis[0]:g} to {axis[-1]:g} in {len(axis)} points"
            for name, axis in self.points.items()
        )
        worst = np.nan_to_num(self.worst_sensitivity, nan=0, posinf=math.inf).max()
        found = f"{worst:.2f}" if math.isfinite(worst) else "unstable"
        lines = [
            f"{ranges}; checked at {len(self.checked)} places:",
            f"cross-coupling at most {self.cross_coupling.max():.2g}, peak sensitivity at most "
            f"{self.peak_sensitivity.max():.2f} ({found} on the worst plant found)",
        ]
        if self.moves:
            settles = all(np.isfinite(errors).all() for errors in self.moves.values())
            outcome = "settles after" if settles else "does NOT settle after some of the"
            lines.append(f"{outcome} ramps and jumps across the range; that is simulation, not proof")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return (
            f"<Schedule over {' and '.join(self.points)}: {math.prod(map(len, self.points.values()))} points>"
        )
