"""The program that the target runs: offsets, the controller's sums, limits and anti-windup."""

import math
from dataclasses import dataclass

import numpy as np

from unbraid.codegen import sparse
from unbraid.codegen.anti_windup import GOVERNED, protected
from unbraid.codegen.fixed_point import in_fixed_point
from unbraid.model.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.program import Builder, Kind, Program
from unbraid.model.section import Section
from unbraid.model.system import System

# "plain" keeps the design's own sums, and is careful with round-off. The others share sums, and
# "sections" also makes A block diagonal.
FORMS = ("plain", "shared", "sections")
# A state that moves by less than this share per sample loses its increments in a plain 32-bit sum.
COMPENSATE_BELOW = 1e-3
# A reference that finds no room still arrives, within about this many response times.
PATIENCE = 30


@dataclass(frozen=True)
class Realization:
    problem: Problem
    controller: System  # Discrete, from [r; z] to u.
    time: float  # How long the loop takes to respond.
    form: str = "plain"
    anti_windup: str = ""  # Without one, the program has no limits.

    def program(self, precision: str) -> Program:
        controller, arithmetic = self.controller, "float64" if precision == "fixed" else precision
        if self.anti_windup:
            controller = protected(self.problem, controller, self.anti_windup, self.time)
        compensated = precision != "float64"
        if self.form == "plain" or not self.anti_windup or self._is_governed:
            made = self._built(controller, arithmetic, compensated, by_excess=True)
        else:
            both = (self._built(controller, arithmetic, compensated, by_excess=way) for way in (True, False))
            made = min(both, key=effort)
        return in_fixed_point(made, self.problem, self.controller.dt) if precision == "fixed" else made

    @property
    def _is_governed(self) -> bool:
        return self.anti_windup.startswith(GOVERNED)

    def _built(self, controller: System, precision: str, compensated: bool, *, by_excess: bool) -> Program:
        """The controller takes the excess, or else the applied input, which often needs fewer terms."""
        problem, builder, given = self.problem, Builder(precision), self.controller.shape[1]
        (p, m), (y0, z0, u0) = problem.plant.shape, problem._rest
        controller = controller if by_excess else _on_applied(controller, given)
        direct = np.zeros(controller.shape)
        if self._is_governed:
            direct[:, :p] = controller.D[:m, :p]
            controller = controller - direct
        section = self._section(builder, controller._pruned(), compensated)
        signals = builder.inputs("r", p) + builder.inputs("y", len(z0))
        r_rest, y_rest, u_rest = (
            [builder.number(Kind.OFFSET, f"{name}_rest{k}", level) for k, level in enumerate(levels)]
            for name, levels in (("r", y0), ("y", z0), ("u", u0))
        )
        names = [f"dr{k}" for k in range(p)] + [f"dy{k}" for k in range(len(z0))]
        moves = [
            builder.sum(name, pair, [1, -1])
            for name, *pair in zip(names, signals, r_rest + y_rest, strict=True)
        ]
        section.give(moves)
        u = [
            builder.sum(f"asked{k}", pair, [1, 1])
            for k, pair in enumerate(zip(section.outputs(), u_rest, strict=True))
        ]
        if self.anti_windup:
            previous = [builder.number(Kind.STATE, f"u{k}", level) for k, level in enumerate(u0)]
            bounds = [
                builder.bounds(k, previous[k], low, high, rate * controller.dt)
                if np.isfinite([low, high, rate]).any()
                else None
                for k, (low, high, rate) in enumerate(problem._limits.T)
            ]
            if self._is_governed:
                granted, u = self._governed(builder, moves[:p], u, bounds, direct[:, :p])
                section.give(granted)
            asked, u = (
                u,
                [
                    builder.clamp(f"applied{k}", u[k], *ends) if ends else u[k]
                    for k, ends in enumerate(bounds)
                ],
            )
            builder.updates |= dict(zip(previous, u, strict=True))
            name, less = ("excess", asked) if by_excess else ("du", u_rest)
            section.give([builder.sum(f"{name}{k}", [u[k], less[k]], [1, -1]) for k in range(m)], given)
        section.advance()
        return builder.program(u)

    def _section(self, builder: Builder, system: System, compensated: bool) -> Section:
        if self.form == "plain":
            rates = np.abs(np.linalg.eigvals(system.A - np.eye(system.order)))
            slowest = min(rates.min(initial=1.0), system.dt / system.delays.max(initial=system.dt))
            return Section(
                builder, system, compensated=[compensated and slowest < COMPENSATE_BELOW] * system.order
            )
        system = sparse.with_unit_weights(sparse.in_sections(system) if self.form == "sections" else system)
        change = system.A - np.eye(system.order)
        rates = np.sqrt(np.abs(change * change.T).max(axis=1, initial=0))
        # An integrator has no rate of its own. It moves at the pace of the loop.
        rates = np.where(rates < 1e-6 * system.dt / self.time, 0.1 * system.dt / self.time, rates)
        return Section(
            builder,
            system,
            factor=sparse.shared,
            compensated=(compensated & (rates < COMPENSATE_BELOW)).tolist(),
        )

    def _governed(
        self,
        builder: Builder,
        wanted: list[int],
        u: list[int],
        bounds: list[tuple[int, int] | None],
        direct: Array,
    ) -> tuple[list[int], list[int]]:
        """Move each reference toward its target as far as the inputs have room.

        The loop then stays linear.
        """
        granted = [builder.number(Kind.STATE, f"granted{j}") for j in range(len(wanted))]
        u = [builder.sum(f"before{i}", [value, *granted], [1, *direct[i]]) for i, value in enumerate(u)]
        low, high, _ = self.problem._limits
        strain = np.abs(direct) / np.where(np.isfinite(high - low), high - low, 1)[:, None]
        creep = self.controller.dt / (PATIENCE * self.time)
        for j, (target, old) in enumerate(zip(wanted, granted, strict=True)):
            new = target
            for i in np.argsort(strain[:, j]):
                if (ends := bounds[i]) and strain[i, j] > 1e-3 * strain[:, j].max():
                    room = [
                        builder.sum(
                            f"room{j}_{i}_{side}",
                            [old, builder.sum(f"gap{j}_{i}_{side}", [end, u[i]], [1, -1])],
                            [1, 1 / direct[i, j]],
                        )
                        for side, end in zip(
                            ("low", "high"), ends[:: int(math.copysign(1, direct[i, j]))], strict=True
                        )
                    ]
                    new = builder.clamp(f"reference{j}_{i}", new, *room)
            least = builder.sum(
                f"least{j}", [old, builder.sum(f"wait{j}", [target, old], [1, -1])], [1, creep]
            )
            # The median of the three: never past the target, and never behind the least move.
            smaller = builder.clamp(f"reference{j}_low", target, target, least)
            larger = builder.clamp(
                f"reference{j}_high", target, least, builder.number(Kind.CONSTANT, "far", 1e30)
            )
            granted[j] = builder.updates[old] = builder.clamp(f"reference{j}", new, smaller, larger)
            move = builder.sum(f"move{j}", [granted[j], old], [1, -1])
            u = [builder.sum(f"asked{i}_{j}", [value, move], [1, direct[i, j]]) for i, value in enumerate(u)]
        return granted, u


def effort(program: Program) -> int:
    """About the instructions of a step on a core with an FPU."""
    weights = np.concatenate([program.values[k].numbers for k in program.having(Kind.SUM)])
    return int(
        len(weights) + (np.abs(weights) != 1).sum() - len(program.having(Kind.SUM)) + 2 * len(program.updates)
    )


def _on_applied(controller: System, given: int) -> System:
    """With excess = applied - asked put in."""
    (m, width), n = controller.shape, controller.order
    whole = np.block([[controller.A - np.eye(n), controller.B], [controller.C, controller.D]])
    whole = sparse.difference(whole, whole[:, n + given : n + width] @ whole[n : n + m])
    parts = np.eye(n) + whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
    return System(*parts, delays=controller.delays, dt=controller.dt)
