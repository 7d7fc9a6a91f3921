"""One controller's sums as a part of a program. With manual loops, a program has a part for each mode."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.codegen.lowering import sparse
from unbraid.codegen.lowering.governor import Governor
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.program import Builder, Kind, Role
from unbraid.model.schedule.controller import ScheduledController
from unbraid.model.schedule.position import Position
from unbraid.model.section import Section

# A state whose rate is under this share of the loop's bandwidth is an integrator. It has no rate of its own,
# and is taken to move at the second share, as the integral action of a PI controller commonly does.
INTEGRATOR_BELOW = 1e-6
INTEGRATOR_RATE = 0.1


class Arithmetic(NamedTuple):
    precision: str
    slow: float  # A state that moves by less than this share per sample carries its round-off along.
    # The controller takes the excess, or else the applied input, which often needs fewer terms.
    by_excess: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Blueprint:
    """What a part is made from. The fields that it shares with `Realization` mean the same."""

    problem: Problem
    systems: list[System]  # At each point, from [r; z; the measured disturbances; the excess] to u.
    time: float
    form: str
    told: int  # The number of those disturbances.
    is_protected: bool  # Whether the systems take an excess.
    companions: Array  # At each point, under paired conditioning; else empty.
    governor: Governor | None
    schedule: ScheduledController | None


class Signals(NamedTuple):
    """The values that a part works on in this sample."""

    moves: list[int]  # [r; z], as deviations from the levels at which it began.
    r_rest: list[int]  # Those levels of the references,
    u_rest: list[int]  # and of the inputs.
    disturbances: list[int]  # The measured ones, as deviations from the model's,
    before: list[int]  # and what they were just before, should the part begin in this sample.


class Part:
    """Call `asked`, then `finish`. With `missed`, what the actuators did not get counts as excess too.

    That is only known a sample late, so such a part leaves the end of each sample to the start of the next.
    """

    def __init__(self, builder: Builder, plan: Blueprint, arithmetic: Arithmetic) -> None:
        self.builder, self.plan, self.by_excess = builder, plan, arithmetic.by_excess
        m, width = plan.systems[0].shape
        self.given = width - m * plan.is_protected
        systems = [system if self.by_excess else _on_applied(system, self.given) for system in plan.systems]
        self.section = self._section(systems, arithmetic.slow)
        self._levels: list[int] = []
        self._asked: list[int] = []
        self._last_excess: list[int] = []

    def asked(self, signals: Signals, missed: Sequence[tuple[int, int]] = ()) -> list[int]:
        """The inputs. `missed` has what each actuator got in the last sample, and what it was sent."""
        builder, plan, p, moves = self.builder, self.plan, len(signals.r_rest), list(signals.moves)
        with builder.block("Measured disturbances: their moves since the last start"):
            rests = [builder.at_start(f"d_rest{k}", value) for k, value in enumerate(signals.before, 1)]
            pairs = enumerate(zip(signals.disturbances, rests, strict=True), 1)
            moves += [builder.sum(f"dd{k}", pair, [1, -1]) for k, pair in pairs]
        levels = self._operating_point(signals.r_rest + rests, signals.u_rest)
        if plan.governor:
            limits, dt = plan.problem.input_limits, plan.systems[0].dt
            moves[:p] = plan.governor.applied(builder, moves[:p], levels, limits, dt)
        if missed:
            self._catch_up(moves, missed)
        self.section.give(moves)
        both = list(zip(self.section.outputs(), levels, strict=True))
        with builder.block("The inputs that are asked for: the deviations plus the operating point"):
            self._asked = [builder.sum(f"asked{k}", pair, [1, 1]) for k, pair in enumerate(both, 1)]
        self._levels = levels
        return self._asked

    def redirected(self, bounds: Sequence[tuple[int, int] | None]) -> list[int]:
        """What is asked, with each input giving way as far as those beside it that will meet their bounds."""
        builder, asked, beside = self.builder, self._asked, self.plan.companions
        if not beside.any():
            return asked
        with builder.block("Paired conditioning: an input at its limit holds back its own channel alone"):
            cuts = {}
            for k, ends in enumerate(bounds):
                if ends:
                    tried = builder.give_role(builder.clamp(f"tried{k + 1}", asked[k], *ends), Role.TRIED, k)
                    cuts[k] = builder.sum(f"cut{k + 1}", [tried, asked[k]], [1, -1])
            weights = np.concatenate([np.ones((*beside.shape[:2], 1)), beside[:, :, list(cuts)]], axis=2)
            return [
                self.section.sum(f"yielded{k + 1}", [own, *cuts.values()], weights[:, k])
                for k, own in enumerate(asked)
            ]

    def finish(self, applied: Sequence[int]) -> None:
        builder = self.builder
        if self.plan.is_protected:
            name, less = ("excess", self._asked) if self.by_excess else ("du", self._levels)
            signal = "minus those asked for" if self.by_excess else "as deviations"
            with builder.block(f"Anti-windup signal: the applied inputs {signal}"):
                excess = [
                    builder.sum(f"{name}{k}", pair, [1, -1])
                    for k, pair in enumerate(zip(applied, less, strict=True), 1)
                ]
            if self._last_excess:
                builder.updates |= dict(zip(self._last_excess, excess, strict=True))
                return
            self.section.give(excess, self.given)
        self.section.advance()

    def _catch_up(self, moves: list[int], missed: Sequence[tuple[int, int]]) -> None:
        builder = self.builder
        last = [builder.number(Kind.STATE, "last") for _ in moves]
        builder.updates |= dict(zip(last, moves, strict=True))
        self._last_excess = [builder.number(Kind.STATE, "last_excess") for _ in missed]
        with builder.block("Tracking: the last sample's excess, with what the actuators did not get"):
            terms = enumerate(zip(self._last_excess, missed, strict=True), 1)
            excess = [builder.sum(f"missed{k}", [own, *pair], [1, 1, -1]) for k, (own, pair) in terms]
        self.section.give(last + excess)
        self.section.advance()

    def _operating_point(self, rests: list[int], u_rest: list[int]) -> list[int]:
        """The inputs that hold the references and disturbances of the last start, as the parameters move.

        Each point's tangent is interpolated. Along a plant's own equilibria it then makes no difference, to
        first order, whether a level moves as a reference or as a parameter, so no hidden loop is closed.
        """
        builder, schedule, own = self.builder, self.plan.schedule, self.plan.problem
        if not schedule:
            return u_rest
        gains, problems = schedule.steady_gains, [own.at(point) for point in schedule.grid.points]
        needed = np.array([problem.operating_point[2] for problem in problems])
        held = [
            np.r_[problem.operating_point[0], problem.measured_levels - own.measured_levels]
            for problem in problems
        ]
        offsets = needed - own.at(own.point).operating_point[2] - np.einsum("kij,kj->ki", gains, held)
        one, levels = builder.number(Kind.CONSTANT, "", 1), []
        with builder.block("Schedule: the operating point of the inputs at these parameters"):
            for k, rest in enumerate(u_rest):
                weights = np.column_stack([gains[:, k], offsets[:, k]])
                level = self.section.sum(f"level{k + 1}", [*rests, one], weights)
                first = builder.at_start(f"first_level{k + 1}", level)
                levels.append(builder.sum(f"u_level{k + 1}", [level, first, rest], [1, -1, 1]))
        return levels

    def _section(self, systems: list[System], slow: float) -> Section:
        builder, plan, dt = self.builder, self.plan, systems[0].dt
        position = Position(builder, plan.schedule.grid, plan.problem.point) if plan.schedule else None
        if not position:  # Else the points must keep their common coordinates.
            systems = [_in_form(systems[0].pruned(), plan.form)]
        changes = np.array([system.A - np.eye(system.order) for system in systems])
        if plan.form == "plain":
            longest = max(system.delays.max(initial=dt) for system in systems)
            slowest = min(np.abs(np.linalg.eigvals(changes)).min(initial=1.0), dt / longest)
            compensated = [slowest < slow] * changes.shape[1]
            return Section(builder, systems, position=position, compensated=compensated)
        # A state's share per sample: its own entry, or the frequency of a pair that it forms with another.
        rates = np.sqrt(np.abs(changes * changes.mT).max(axis=2, initial=0))
        integrators = rates < INTEGRATOR_BELOW * dt / plan.time
        rates = np.where(integrators, INTEGRATOR_RATE * dt / plan.time, rates).min(axis=0)
        compensated = (rates < slow).tolist()
        return Section(builder, systems, position=position, factor=sparse.shared, compensated=compensated)


def _in_form(system: System, form: str) -> System:
    if form == "plain":
        return system
    return sparse.with_unit_weights(sparse.in_sections(system) if form == "sections" else system)


def _on_applied(controller: System, given: int) -> System:
    """The same controller with the applied input in place of the excess, which is applied - asked."""
    (m, width), n = controller.shape, controller.order
    whole = np.block([[controller.A - np.eye(n), controller.B], [controller.C, controller.D]])
    whole = sparse.difference(whole, whole[:, n + given : n + width] @ whole[n : n + m])
    parts = np.eye(n) + whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
    return System(*parts, delays=controller.delays, dt=controller.dt)
