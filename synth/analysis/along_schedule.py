"""Where in the range of a schedule the limits change, and where decoupling is lost."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import rest_point
from unbraid.model.problem import Problem
from unbraid.model.schedule.grid import Grid, Point, in_words
from unbraid.model.showing.progress import counted, stage
from unbraid.model.uncertainty.singularity import NEAR_REST
from unbraid.synth.analysis.existence import Verdict, verdict
from unbraid.synth.decouplers.interface import Channel

# The values that are tried along each parameter, by the number of those. A change between two is then found
# by halving, to a ten-thousandth of the range.
SCANNED = {1: 17, 2: 9}
HALVINGS = 10
SINGULAR = (
    "The plant's gain at rest passes through a singular matrix, so no constant inputs hold all the outputs."
)


class Line(NamedTuple):
    """Values of parameter number `axis`, with the others as they are in `base`."""

    base: Point
    axis: int
    values: tuple[float, ...]

    def point(self, value: float) -> Point:
        return (*self.base[: self.axis], value, *self.base[self.axis + 1 :])


class Survey(NamedTuple):
    sentences: tuple[str, ...] = ()
    lost: tuple[tuple[dict[str, float], str], ...] = ()  # Each place, and the reason.


def survey(problem: Problem) -> Survey:
    """With two parameters, each is followed at the ends of the other's range and at its own value."""

    @cache
    def verdict_at(point: Point) -> Verdict:
        try:
            return verdict(problem.at(point))
        except InputError as error:
            return Verdict(False, f"There is no model. {error}")

    sentences, lost = [], [(problem.values_at(point), SINGULAR) for point in singular_points(problem)]
    for line in counted("Along the schedule", list(_lines(problem))):
        name = list(problem.schedule)[line.axis]
        others = {key: value for key, value in problem.values_at(line.base).items() if key != name}
        for first, last in _stretches(line, lambda point: _kind(verdict_at(point))):
            ends = [verdict_at(line.point(value)) for value in (first, last)]
            where = f"{name} = {first + 0:.4g}" + (
                f" to {last + 0:.4g}" if f"{first:.4g}" != f"{last:.4g}" else ""
            )
            where += f", with {in_words(others)}" if others else ""
            if ends[0].possible and ends[0].limits and ends[1].limits:
                pairs = zip(ends[0].limits.channels, ends[1].limits.channels, strict=True)
                sentences.append(f"{where}: {'; '.join(itertools.starmap(_channel_words, pairs))}")
            else:
                sentences.append(f"{where}: cannot be decoupled. {ends[0].reason}")
                lost.append((problem.values_at(line.point(first)), ends[0].reason))
    sentences += [f"{in_words(values)}: decoupling is lost. {why}" for values, why in lost if why == SINGULAR]
    return Survey(tuple(sentences), tuple(lost))


@stage("Seeking singular points")
def singular_points(problem: Problem) -> list[Point]:
    """Where the determinant of a square plant's gains changes its sign: there a zero passes through rest."""
    if problem.plant.shape[0] != problem.plant.shape[1]:
        return []
    found = []
    for line in _lines(problem):
        stretches = _stretches(line, partial(_sign, problem))
        found += [line.point((before[1] + after[0]) / 2) for before, after in itertools.pairwise(stretches)]
    return found


def _lines(problem: Problem) -> Iterator[Line]:
    table = problem.table.grid.points if problem.table else []
    grid = Grid.spanning(problem.schedule, SCANNED[len(problem.schedule)]).including(*table)
    bases = Grid.spanning(problem.schedule).including(problem.point).points
    for axis, values in enumerate(grid.axes):
        for base in dict.fromkeys((*base[:axis], 0.0, *base[axis + 1 :]) for base in bases):
            yield Line(base, axis, tuple(map(_short, values)))


def _short(value: float) -> float:
    """Without the round-off that would burden the exact algebra."""
    return float(f"{value:.12g}")


def _stretches(line: Line, kind: Callable[[Point], Hashable]) -> list[tuple[float, float]]:
    """The first and the last value of each part of the line on which `kind` stays the same."""
    kinds = [kind(line.point(value)) for value in counted("Value", line.values)]
    edges = [line.values[0]]
    for (low, high), (before, after) in zip(
        itertools.pairwise(line.values), itertools.pairwise(kinds), strict=True
    ):
        if before != after:
            for _ in range(HALVINGS):
                middle = _short((low + high) / 2)
                low, high = (middle, high) if kind(line.point(middle)) == before else (low, middle)
            edges += [low, high]
    edges.append(line.values[-1])
    return list(zip(edges[::2], edges[1::2], strict=True))


def _sign(problem: Problem, point: Point) -> bool:
    """Of the polynomial of the plant's zeros, just beside rest. A pole that passes there leaves it alone."""
    plant = problem.at(point).plant
    x = rest_point(plant.dt) + NEAR_REST * float(loop.speeds(plant).min()) * (plant.dt or 1)
    signs = (np.linalg.slogdet(M)[0] for M in (plant(x).real, x * np.eye(plant.order) - plant.A))
    return bool(np.prod(list(signs)) > 0)


def _kind(found: Verdict) -> Hashable:
    if not (found.possible and found.limits):
        return None
    return tuple(
        (one.relative_degree, one.chain or len(one.zeros), one.chain) for one in found.limits.channels
    )


def _channel_words(first: Channel, last: Channel) -> str:
    if first.chain:
        zeros = "infinitely many unstable zeros"
    elif first.zeros:
        sizes = [min(map(abs, channel.zeros)) for channel in (first, last)]
        zeros = f"unstable zeros, the slowest of size {_from_to(sizes)}"
    else:
        zeros = "no unstable zeros"
    delay = _from_to([first.delay, last.delay])
    return f"{first.output} has delay {delay}, relative degree {first.relative_degree}, {zeros}"


def _from_to(ends: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{end:.3g}" for end in ends))
