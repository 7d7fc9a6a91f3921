"""The whole program: the signals, the part of each mode, the choice among them, and the limits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.codegen.lowering.limits import Limits
from unbraid.codegen.lowering.part import Arithmetic, Blueprint, Part, Signals
from unbraid.codegen.lowering.switching import Gate, Modes, Switchboard, faded
from unbraid.model.lti.matrices import rest_point
from unbraid.model.program import Program, Role


class Mode(NamedTuple):
    """Of one input in manual. Without a plan, the other inputs are held."""

    let_go: int | None  # The output that is paired with it.
    plan: Blueprint | None


@dataclass(frozen=True)
class Operation:
    tracking: bool = False
    modes: tuple[Mode, ...] = ()  # One for each input, if they can be put in manual.


AUTOMATIC = Operation()


def assembled(plan: Blueprint, operation: Operation, arithmetic: Arithmetic) -> Program:
    assembly = _Assembly(plan, operation, arithmetic)
    return assembly.with_modes() if operation.modes else assembly.automatic()


class _Assembly:
    def __init__(self, plan: Blueprint, operation: Operation, arithmetic: Arithmetic) -> None:
        self.plan, self.operation, self.arithmetic = plan, operation, arithmetic
        self.board = board = Switchboard(arithmetic.precision)
        problem, (y0, z0, u0) = plan.problem, plan.problem.operating_point
        self.r, self.z = board.inputs("r", len(y0)), board.inputs("y", len(z0))
        self.r_rest, self.z_rest, self.u_rest = (
            board.offsets("r", y0),
            board.offsets("y", z0),
            board.offsets("u", u0),
        )
        board.settings("p", problem.point if plan.schedule else [])  # The settings stand in this order.
        levels = problem.measured_levels[: plan.told]
        with board.block("Measured disturbances, as deviations from the model's"):
            self.disturbances = board.shifted("d_off", board.settings("d", levels), -levels)
        self.limits = None
        if plan.is_protected or operation.modes:
            self.limits = Limits(board, problem, plan.systems[0].dt, tracking=operation.tracking)

    def automatic(self) -> Program:
        part, limits = Part(self.board, self.plan, self.arithmetic), self.limits
        moves = self._deviations("dr", self.r, self.r_rest) + self._deviations("dy", self.z, self.z_rest)
        missed = list(zip(limits.got, limits.sent, strict=True)) if limits and self.operation.tracking else []
        u = part.asked(Signals(moves, self.r_rest, self.u_rest, self.disturbances, self.disturbances), missed)
        if limits:
            u = limits.applied(part.redirected(limits.bounds))
        part.finish(u)
        return self.board.program(u)

    def with_modes(self) -> Program:
        board, limits, (p, m) = self.board, self.limits, self.plan.problem.plant.shape
        assert limits
        let_go, u0 = [mode.let_go for mode in self.operation.modes], self.plan.problem.operating_point[2]
        modes = Modes(board, self.z, self.z_rest, let_go, u0)
        moves = self._deviations("dr", self.r, self.r_rest), list(modes.moves)
        with board.block("Inputs out of automatic: the operator's value, or else the last one"):
            chosen = zip(modes.manual, modes.values, limits.sent, strict=True)
            by_hand = [
                limits.within("by_hand", k, board.select(f"set{k + 1}", *both), Role.TRIED)
                for k, both in enumerate(chosen)
            ]
        sides = [("Automatic", self.plan, None, range(p), range(m))] + [
            (
                f"With u{j + 1} in manual",
                mode.plan,
                j,
                [i for i in range(p) if i != mode.let_go],
                [k for k in range(m) if k != j],
            )
            for j, mode in enumerate(self.operation.modes)
            if mode.plan
        ]
        asked, running, offers = list(by_hand), [], []
        for heading, plan, j, outputs, inputs in sides:
            with board.block(heading):
                samples = max(system.delays.max(initial=0) / system.dt for system in plan.systems)
                longest = math.ceil(samples) + 1
                gate = board.opened(modes.any if j is None else modes.idle(j), longest, at_first=j is None)
                hand = [] if j is None else [(j, by_hand[j])]
                part, wanted = self._part(plan, gate, moves, list(outputs), list(inputs), hand)
                offers += [(k, gate.idle, value) for k, value in zip(inputs, wanted, strict=True)]
            running.append((heading, part, gate, inputs))
        with board.block("The inputs of the part that is in charge"):
            for k, idle, value in reversed(offers):  # A program's linear system follows the last selection.
                asked[k] = board.select(f"chosen{k + 1}", idle, asked[k], value)
        u = limits.applied(asked)
        for heading, part, gate, inputs in running:
            with board.block(heading), board.behind(gate):
                part.finish([u[k] for k in inputs])
                board.close(gate)
        with board.block("Status: whether inputs in automatic are held, since no mode covers them"):
            holding = modes.holding([gate.idle for _, _, gate, _ in running])
        return board.program(u, [holding, *modes.dropped])

    def _part(
        self,
        plan: Blueprint,
        gate: Gate,
        moves: tuple[list[int], list[int]],
        outputs: list[int],
        inputs: list[int],
        by_hand: list[tuple[int, int]],
    ) -> tuple[Part, list[int]]:
        """A part on these signals, and what it asks for. `by_hand` has the manual input and its value."""
        board, limits, u0 = self.board, self.limits, self.plan.problem.operating_point[2]
        assert limits
        dr, dz = ([signals[i] for i in outputs] for signals in moves)
        sensor = plan.problem.sensor
        to_outputs = np.linalg.pinv(sensor(rest_point(sensor.dt)).real) if sensor else np.eye(len(dz))
        with board.block("Bumpless transfer: begin from the signals as they are, and ease the references in"):
            z_entry = [
                board.latched(f"y_entry{i + 1}", gate.entering, move)
                for i, move in zip(outputs, dz, strict=True)
            ]
            z_moves = [
                board.sum(f"y_since{i + 1}", pair, [1, -1])
                for i, *pair in zip(outputs, dz, z_entry, strict=True)
            ]
            r_moves, r_rest, u_rest = [], [], []
            for i, move, weights in zip(outputs, dr, to_outputs, strict=True):
                entry = board.sum(f"r_entry{i + 1}", z_entry, weights)
                gap = board.sum(f"gap{i + 1}", [move, entry], [1, -1])
                left = faded(board, f"gap{i + 1}", gate.entering, gap, plan.time / plan.systems[0].dt)
                r_moves.append(board.sum(f"r_since{i + 1}", [gap, left], [1, -1]))
                r_rest.append(board.sum(f"r_level{i + 1}", [self.r_rest[i], entry], [1, 1]))
            for k in inputs:
                away = board.sum(f"u_away{k + 1}", [limits.got[k], self.u_rest[k]], [1, -1])
                entry = board.latched(f"u_entry{k + 1}", gate.entering, away)
                u_rest.append(
                    board.select(
                        f"u_begin{k + 1}",
                        gate.entering,
                        limits.got[k],
                        board.sum(f"u_base{k + 1}", [entry, self.u_rest[k]], [1, 1]),
                    )
                )
            now, before = list(self.disturbances), list(self.disturbances)
            for j, value in by_hand:
                now += board.shifted("moved_by_hand", [value], -u0[[j]])
                before += board.shifted("before_manual", [limits.got[j]], -u0[[j]])
            # What an actuator missed before this part took charge is in the level that it begins from.
            missed = [
                (board.select(f"since{k + 1}", gate.entering, limits.sent[k], limits.got[k]), limits.sent[k])
                for k in (inputs if self.operation.tracking else ())
            ]
        with board.behind(gate):
            part = Part(board, plan, self.arithmetic)
            part.asked(Signals(r_moves + z_moves, r_rest, u_rest, now, before), missed)
            return part, part.redirected([limits.bounds[k] for k in inputs])

    def _deviations(self, name: str, signals: list[int], rests: list[int]) -> list[int]:
        with self.board.block("Deviations of r and y from the operating point"):
            pairs = enumerate(zip(signals, rests, strict=True), 1)
            return [self.board.sum(f"{name}{k}", pair, [1, -1]) for k, pair in pairs]
