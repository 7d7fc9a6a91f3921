"""A discrete controller, and the choices by which it becomes the program that the target runs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbraid.codegen.lowering.anti_windup import Method, companions, protected, scheme_named
from unbraid.codegen.lowering.assembly import AUTOMATIC, Operation, assembled
from unbraid.codegen.lowering.fixed_point import in_fixed_point
from unbraid.codegen.lowering.governor import Governor
from unbraid.codegen.lowering.part import Arithmetic, Blueprint
from unbraid.model.lti.loop import with_feedforward
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.program import WEIGHTED, Program
from unbraid.model.schedule.controller import ScheduledController
from unbraid.model.schedule.grid import Point

# "plain" keeps the design's own sums, and is careful with round-off. The others share sums, and
# "sections" also makes A block diagonal.
FORMS = ("plain", "shared", "sections")
# A state that moves by less than this share per sample loses its increments in a plain 32-bit sum.
COMPENSATE_BELOW = {"float64": 0.0, "float32": 1e-3, "fixed": 5e-3}
# A feedforward returns to rest, as a level's does, if its gain there is under this share of that in motion.
RESTING_SHARE = 1e-3


@dataclass(frozen=True)
class Realization:
    problem: Problem
    controller: System  # Discrete, from [r; z] to u.
    time: float  # How long the loop takes to respond.
    form: str = "plain"
    anti_windup: str = ""  # One of `SCHEMES`. Without one, the program has no limits.
    governor: Governor | None = None
    feedforward: System | None = None  # Discrete, from the measured disturbances to [u; what is left in z].
    schedule: ScheduledController | None = None  # Discrete. The two systems above are then one of its points.
    operation: Operation = AUTOMATIC

    @property
    def protection(self) -> str:
        """The anti-windup in words, without the last full stop. It is empty if there are no limits."""
        if not self.anti_windup:
            return ""
        words = str(scheme_named(self.anti_windup))
        if self.governor:
            words += ". A reference governor slows large steps so that the inputs stay within their limits"
        return words

    def program(self, precision: str) -> Program:
        arithmetic, slow = "float64" if precision == "fixed" else precision, COMPENSATE_BELOW[precision]
        # Between the points of a schedule, only the excess is exactly zero while no limit acts.
        either = (
            self.anti_windup and self.form != "plain" and not self.schedule and self.operation is AUTOMATIC
        )
        ways = (
            assembled(self.blueprint, self.operation, Arithmetic(arithmetic, slow, way))
            for way in (True, False)
        )
        made = min(ways, key=effort) if either else next(ways)
        if precision != "fixed":
            return made
        points = self.schedule.grid.points if self.schedule else ()
        return in_fixed_point(made, self.problem, self.controller.dt, self.largest_disturbances, points)

    @cached_property
    def largest_disturbances(self) -> Array:
        """For each measured one: the size at which its feedforward alone spans the range of an input."""
        forwards = [forward for _, _, forward in self._points if forward]
        if not forwards:
            return np.zeros(0)
        low, high, _ = self.problem.input_limits
        speeds = [0, min(1 / self.time, 1 / self.controller.dt)]
        shares = (
            np.abs([one.frequency_response(speeds)[:, : len(low)] for one in forwards])
            / (high - low)[:, None]
        )
        # One that the inputs can take up at rest is sized by that, since a transient may saturate them.
        at_rest, moving = shares.max(axis=2).swapaxes(0, 1)
        weakest = np.where(at_rest > RESTING_SHARE * moving, at_rest, moving)
        weakest = np.where(weakest > 0, weakest, np.inf).min(axis=0)
        return np.asarray(np.abs(self.problem.measured_levels) + np.where(np.isinf(weakest), 1, 1 / weakest))

    @cached_property
    def _points(self) -> list[tuple[Problem, System, System | None]]:
        """The problem, the controller and the feedforward at each point, of which there may be just one."""
        if not (schedule := self.schedule):
            return [(self.problem, self.controller, self.feedforward)]
        return [
            (self.problem.at(at), schedule.controller(at), schedule.feedforward(at))
            for at in schedule.grid.points
        ]

    @cached_property
    def blueprint(self) -> Blueprint:
        scheme, systems, beside = self.anti_windup and scheme_named(self.anti_windup), [], []
        for problem, controller, forward in self._points:
            if scheme and scheme.method is Method.PAIRED_CONDITIONING:
                found = companions(controller, problem)
                beside.append(np.zeros((controller.shape[0],) * 2) if found is None else found)
            system = protected(problem, controller, scheme, self.time) if scheme else controller
            systems.append(with_feedforward(system, forward, problem.plant.shape[0]) if forward else system)
        return Blueprint(
            problem=self.problem,
            systems=systems,
            time=self.time,
            form=self.form,
            told=self.feedforward.shape[1] if self.feedforward else 0,
            is_protected=bool(scheme),
            companions=np.array(beside),
            governor=self.governor,
            schedule=self.schedule,
        )


@dataclass(frozen=True, kw_only=True)
class Frozen(Realization):
    """A scheduled program, started at a point where it then stays. The other fields are that point's."""

    whole: Program
    point: Point

    def program(self, precision: str) -> Program:
        assert precision == self.whole.precision
        return self.whole.at_rest(self.point, self.problem.operating_point, self.problem.measured_levels)


def effort(program: Program) -> int:
    """About the instructions of a step on a core with an FPU."""
    sums = program.having(*WEIGHTED)
    weights = np.concatenate([np.atleast_2d(program.values[k].numbers)[0] for k in sums])
    additions, multiplications = len(weights) - len(sums), int((np.abs(weights) != 1).sum())
    return additions + multiplications + 2 * len(program.updates)  # A state is loaded, and stored.
