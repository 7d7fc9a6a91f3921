"""A scheduled controller in many runs, each with the parameters standing at a point of its own."""

from dataclasses import dataclass, replace

import numpy as np

from unbraid.model.lti import matrices
from unbraid.model.lti.matrices import Array
from unbraid.model.program import Builder, Kind, Program, Value, as_target
from unbraid.sim.engine.jit import compiled
from unbraid.sim.engine.runner import Circuit


@dataclass(frozen=True)
class Feedbacks:
    """By run: the map from [x; taps; z] to [the next x; what the taps will read; u], and each tap's lag."""

    maps: Array
    lags: Array
    order: int

    @classmethod
    def of(cls, program: Program, points: Array, references: int) -> "Feedbacks":
        """As `Program.linear` at each point, without the references."""
        states, taps, inputs = (program.having(kind) for kind in (Kind.STATE, Kind.TAP, Kind.INPUT))
        unknowns, steering = states + taps + inputs, _steering(program, points)
        rows = dict(zip(unknowns, np.eye(len(unknowns)), strict=True))
        for k, value in enumerate(program.values):
            if value.kind is not Kind.TAP and rows.keys() & set(value.sources):
                pairs = zip(value.sources, _slopes(program, value, steering), strict=True)
                rows[k] = sum((slope[..., None] * rows[at] for at, slope in pairs if at in rows), np.zeros(1))
        pushes = {program.values[k].slot: k for k in program.having(Kind.PUSH)}
        made = [*(program.updates[k] for k in states), *(pushes[program.values[k].slot] for k in taps)]
        maps, lags = np.zeros((len(points), len(made) + len(program.outputs), len(unknowns))), []
        for row, k in enumerate([*made, *program.outputs]):
            maps[:, row] = rows.get(k, 0)
        for tap in (program.values[k] for k in taps):
            lags.append(sum((steering[k] for k in tap.sources), np.full(len(points), tap.numbers[0])))
        # What only the limits move, or only the status shows, is no part of the linear loop.
        links, inner = np.abs(maps).max(axis=0), len(made)
        driven, seen = links[:inner, inner:].any(axis=1), links[inner:, :inner].any(axis=0)
        kept = np.flatnonzero(matrices.on_path(links[:inner, :inner], driven, seen))
        maps = maps[
            :, np.r_[kept, inner : len(links)][:, None], np.r_[kept, inner + references : len(unknowns)]
        ]
        late = np.array(lags, float).reshape(-1, len(points)).T[:, kept[kept >= len(states)] - len(states)]
        return cls(maps, late, len(kept) - late.shape[1])

    def part(self, runs: Array) -> "Feedbacks":
        return self if runs.all() else replace(self, maps=self.maps[runs], lags=self.lags[runs])


def at_points(circuit: Circuit, points: Array) -> Circuit:
    """With a block before the others that gives each run its parameters."""
    builder = Builder()
    one = builder.number(Kind.CONSTANT, "", 1)
    program = builder.program([builder.sum("p", [one], column[:, None]) for column in points.T])
    return replace(circuit, blocks=[compiled(program, [], circuit.watched, len(points)), *circuit.blocks])


def _slopes(program: Program, value: Value, steering: dict[int, Array]) -> list[Array]:
    """As `Program.slopes`, for each source."""
    if value.kind is Kind.LOOKUP:
        return [np.zeros(()), *value.numbers[steering[value.sources[0]].astype(int) + value.slot].T]
    if value.kind is Kind.BLEND:
        share = steering[value.sources[2]]
        return [1 - share, share, np.zeros(())]
    return list(map(np.asarray, program.slopes(value)))


def _steering(program: Program, points: Array) -> dict[int, Array]:
    """As `Program.steering`, by run."""
    settings = program.settings["p"]
    units = program.units(settings)
    known = dict(zip(settings, (as_target(points / units, program.precision) * units).T, strict=True))
    known |= {k: np.full(len(points), program.values[k].numbers[0]) for k in program.having(Kind.CONSTANT)}
    for k in sorted(program.steering.keys() - known.keys()):
        value = program.values[k]
        given = [known[source] for source in value.sources]
        match value.kind:
            case Kind.FLOOR:
                known[k] = np.floor(given[0])
            case Kind.CLAMP:
                known[k] = np.minimum(np.maximum(given[0], given[1]), given[2])
            case Kind.MIN | Kind.MAX:
                known[k] = (np.minimum if value.kind is Kind.MIN else np.maximum)(*given)
            case Kind.BLEND:
                known[k] = given[0] + given[2] * (given[1] - given[0])
            case _:
                pairs = zip(_slopes(program, value, known), given, strict=True)
                known[k] = sum((slope * term for slope, term in pairs), np.zeros(len(points)))
    return known
