"""The program that the target runs: offsets, the controller's sums, limits and anti-windup."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbraid.codegen.lowering import sparse
from unbraid.codegen.lowering.anti_windup import protected, scheme_named
from unbraid.codegen.lowering.fixed_point import in_fixed_point
from unbraid.codegen.lowering.governor import Governor
from unbraid.model.lti.loop import with_feedforward
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.program import WEIGHTED, Builder, Kind, Program, Role
from unbraid.model.schedule.controller import ScheduledController
from unbraid.model.schedule.grid import Point
from unbraid.model.schedule.position import Position
from unbraid.model.section import Section

# "plain" keeps the design's own sums, and is careful with round-off. The others share sums, and
# "sections" also makes A block diagonal.
FORMS = ("plain", "shared", "sections")
# A state that moves by less than this share per sample loses its increments in a plain 32-bit sum.
COMPENSATE_BELOW = {"float64": 0.0, "float32": 1e-3, "fixed": 5e-3}
# A state whose rate is under this share of the loop's bandwidth is an integrator. It has no rate of its own,
# and is taken to move at the second share, as the integral action of a PI controller commonly does.
INTEGRATOR_BELOW = 1e-6
INTEGRATOR_RATE = 0.1
# A feedforward whose gain at rest is under this share of that in motion comes back to rest, as a level's
# does.
RESTING_SHARE = 1e-3


@dataclass(frozen=True)
class Realization:
    """A discrete controller, and the choices by which it becomes a program."""

    problem: Problem
    controller: System  # Discrete, from [r; z] to u.
    time: float  # How long the loop takes to respond.
    form: str = "plain"
    anti_windup: str = ""  # One of `SCHEMES`. Without one, the program has no limits.
    governor: Governor | None = None
    feedforward: System | None = (
        None  # Discrete, from the measured disturbances to [u; the z that they leave].
    )
    schedule: ScheduledController | None = None  # Discrete. The two systems above are then one of its points.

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
        either = self.anti_windup and self.form != "plain" and not self.schedule
        ways = (self._built(arithmetic, slow, by_excess=way) for way in (True, False))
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
    def _systems(self) -> list[System]:
        """At each point, from [r; z; the measured disturbances; the excess] to u."""
        systems = []
        for problem, controller, forward in self._points:
            if self.anti_windup:
                controller = protected(problem, controller, scheme_named(self.anti_windup), self.time)
            systems.append(
                with_feedforward(controller, forward, problem.plant.shape[0]) if forward else controller
            )
        return systems

    def _built(self, precision: str, slow: float, *, by_excess: bool) -> Program:
        """The controller takes the excess, or else the applied input, which often needs fewer terms."""
        problem, builder, dt = self.problem, Builder(precision), self.controller.dt
        (p, m), (y0, z0, u0) = problem.plant.shape, problem.operating_point
        given = self.controller.shape[1] + (self.feedforward.shape[1] if self.feedforward else 0)
        systems = [system if by_excess else _on_applied(system, given) for system in self._systems]
        position = Position(builder, self.schedule.grid, problem.point) if self.schedule else None
        section = self._section(builder, systems, position, slow)
        signals = builder.inputs("r", p) + builder.inputs("y", len(z0))
        r_rest, y_rest, u_rest = builder.offsets("r", y0), builder.offsets("y", z0), builder.offsets("u", u0)
        names = [f"dr{k + 1}" for k in range(p)] + [f"dy{k + 1}" for k in range(len(z0))]
        with builder.block("Deviations of r and y from the operating point"):
            moves = [
                builder.sum(name, pair, [1, -1])
                for name, *pair in zip(names, signals, r_rest + y_rest, strict=True)
            ]
        d_rest, d_moves = self._disturbances(builder)
        levels = self._levels(position, r_rest + d_rest, u_rest) if position else u_rest
        if self.governor:
            moves[:p] = self.governor.applied(builder, moves[:p], levels, problem.input_limits, dt)
        section.give(moves + d_moves)
        pairs = list(zip(section.outputs(), levels, strict=True))
        with builder.block("The inputs that are asked for: the deviations plus the operating point"):
            u = asked = [builder.sum(f"asked{k + 1}", pair, [1, 1]) for k, pair in enumerate(pairs)]
        if self.anti_windup:
            with builder.block("Limits of the inputs"):
                u = self._limited(builder, asked)
            name, less = ("excess", asked) if by_excess else ("du", levels)
            signal = "minus those asked for" if by_excess else "as deviations"
            with builder.block(f"Anti-windup signal: the applied inputs {signal}"):
                section.give(
                    [builder.sum(f"{name}{k + 1}", [u[k], less[k]], [1, -1]) for k in range(m)], given
                )
        section.advance()
        return builder.program(u)

    def _disturbances(self, builder: Builder) -> tuple[list[int], list[int]]:
        """The measured ones at the last start, as deviations from the model's; and their moves since."""
        if not self.feedforward:
            return [], []
        levels = self.problem.measured_levels
        with builder.block("Measured disturbances, and their moves since the last start"):
            deviations = builder.shifted("d_off", builder.settings("d", levels), -levels)
            rests = [builder.at_start(f"d_rest{k}", value) for k, value in enumerate(deviations, 1)]
            pairs = enumerate(zip(deviations, rests, strict=True), 1)
            return rests, [builder.sum(f"dd{k}", pair, [1, -1]) for k, pair in pairs]

    def _levels(self, position: Position, rests: list[int], u_rest: list[int]) -> list[int]:
        """The inputs that hold the references and disturbances of the last start, as the parameters move.

        Each point's tangent is interpolated. Along a plant's own equilibria it then makes no difference, to
        first order, whether a level moves as a reference or as a parameter, so no hidden loop is closed.
        """
        assert self.schedule
        builder, gains, own = position.builder, self.schedule.steady_gains, self.problem
        needed = np.array([problem.operating_point[2] for problem, _, _ in self._points])
        held = [
            np.r_[problem.operating_point[0], problem.measured_levels - own.measured_levels]
            for problem, _, _ in self._points
        ]
        offsets = needed - own.at(own.point).operating_point[2] - np.einsum("kij,kj->ki", gains, held)
        one, levels = builder.number(Kind.CONSTANT, "", 1), []
        with builder.block("Schedule: the operating point of the inputs at these parameters"):
            for k, rest in enumerate(u_rest):
                weights = np.column_stack([gains[:, k], offsets[:, k]])
                level = position.sum(f"level{k + 1}", [*rests, one], weights)
                first = builder.at_start(f"first_level{k + 1}", level)
                levels.append(builder.sum(f"u_level{k + 1}", [level, first, rest], [1, -1, 1]))
        return levels

    def _limited(self, builder: Builder, asked: list[int]) -> list[int]:
        """The inputs that are applied: those that are asked for, within the limits of level and rate."""
        previous = [
            builder.give_role(builder.number(Kind.STATE, "u", level), Role.PREVIOUS, k)
            for k, level in enumerate(self.problem.operating_point[2])
        ]
        bounds = {
            k: builder.bounds(k, previous[k], low, high, rate * self.controller.dt)
            for k, (low, high, rate) in enumerate(self.problem.input_limits.T)
            if np.isfinite([low, high, rate]).any()
        }
        applied = list(asked)
        for k, (low, high) in bounds.items():
            clamped = builder.clamp(f"applied{k + 1}", asked[k], low, high)
            applied[k] = builder.give_role(clamped, Role.APPLIED, k)
        builder.updates |= dict(zip(previous, applied, strict=True))
        return applied

    def _section(
        self, builder: Builder, systems: list[System], position: Position | None, slow: float
    ) -> Section:
        dt = self.controller.dt
        if not position:  # Else the points must keep their common coordinates.
            systems = [systems[0].pruned()]
            if self.form != "plain":
                systems = [
                    sparse.with_unit_weights(
                        sparse.in_sections(systems[0]) if self.form == "sections" else systems[0]
                    )
                ]
        changes = np.array([system.A - np.eye(system.order) for system in systems])
        if self.form == "plain":
            longest = max(system.delays.max(initial=dt) for system in systems)
            slowest = min(np.abs(np.linalg.eigvals(changes)).min(initial=1.0), dt / longest)
            return Section(
                builder, systems, position=position, compensated=[slowest < slow] * changes.shape[1]
            )
        rates = np.sqrt(np.abs(changes * changes.mT).max(axis=2, initial=0))
        integrators = rates < INTEGRATOR_BELOW * dt / self.time
        rates = np.where(integrators, INTEGRATOR_RATE * dt / self.time, rates).min(axis=0)
        return Section(
            builder, systems, position=position, factor=sparse.shared, compensated=(rates < slow).tolist()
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


def _on_applied(controller: System, given: int) -> System:
    """The same controller with the applied input in place of the excess, which is applied - asked."""
    (m, width), n = controller.shape, controller.order
    whole = np.block([[controller.A - np.eye(n), controller.B], [controller.C, controller.D]])
    whole = sparse.difference(whole, whole[:, n + given : n + width] @ whole[n : n + m])
    parts = np.eye(n) + whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
    return System(*parts, delays=controller.delays, dt=controller.dt)
