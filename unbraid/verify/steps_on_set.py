"""Steps of the references on plants that differ from the model, and the plants that couple the most."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from unbraid.model.lti import loop
from unbraid.model.lti.matrices import SWEEP_ELEMENTS, Array
from unbraid.model.problem import Problem
from unbraid.model.scenario import Scenario
from unbraid.model.uncertainty.plant_set import Member, PlantSet
from unbraid.model.uncertainty.worst_case import Found
from unbraid.results.design import Design
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios.plan import DELAYS, LEAST_SAMPLES, RESPONSE_TIMES, UNIT_STEPS
from unbraid.sim.scenarios.results import Simulation
from unbraid.sim.scenarios.simulate import simulate
from unbraid.verify.grid import step_weights
from unbraid.verify.sampled_loop import SampledLoopCheck
from unbraid.verify.worst_plants import WorstPlants

# The median of this many is typically within a tenth of the true one.
TYPICAL_PLANTS = 31
# Steps are estimated at so many times, from about so many frequencies.
TIMES, FREQUENCIES = 60, 400
COUPLED_PAIRS = 2  # Of an output and a reference. Each gives a corner, and the opposite one.
SIMULATED_WORST = 2  # The estimates may swap two plants that couple about alike.


class Couplings(NamedTuple):
    """Each is infinite where the loop is unstable. `plants` are the typical one and the worst stable one."""

    typical: float
    worst: float
    plants: tuple[Member, ...]


def typical_plants(plants: PlantSet) -> list[Member]:
    """Seeded draws. Of each mirrored pair only one is kept, since the two couple alike."""
    drawn = plants.draws(2 * TYPICAL_PLANTS)
    return [member for k, member in enumerate(drawn) if member.model or k % 2 == 0]


def linear_loop(design: Design) -> Loop:
    """The design's sampled controller without its limits."""
    checks = SampledLoopCheck(design.problem, design.controller, design.margins)
    return checks.linear_loop(design._realization.controller)


def step_duration(closed: Loop, response_times: tuple[float, ...]) -> float:
    """As long as the first guess for the model: every output has passed its peak by then."""
    longest = float(closed.problem.measured_plant.delays.max(initial=0))
    return max(RESPONSE_TIMES * max(response_times) + DELAYS * longest, LEAST_SAMPLES * closed.sample_time)


def steps_on(
    closed: Loop, plants: PlantSet, member: Member, duration: float | None, *, loads: bool = False
) -> Simulation:
    """A step of each reference, and with `loads` of each disturbance. With no duration, until settled."""
    model = closed.problem
    disturbance = plants.at_parameters(member.errors)[0].disturbance if loads else None
    truth = Problem(
        plants.plant(member), sensor=plants.sensor(member), disturbance=disturbance, u0=model.u0, y0=model.y0
    )
    return simulate(closed, [Scenario(name=UNIT_STEPS, plant=truth, duration=duration)], loads=loads)


def couplings(search: WorstPlants, closed: Loop, draws: list[Found], worst: Member) -> Couplings:
    """Estimates rank the plants, and the figures are from simulations of those that stand out."""
    plants, problem = search.plants, search.plants.problem
    if problem.allowed_entries.all():
        return Couplings(0.0, 0.0, ())
    duration = step_duration(closed, search.response_times)
    steps = _Estimates(search, duration)
    found = draws + search.screened([*steps.corners(), worst])

    @cache
    def simulated(k: int) -> float:
        if not math.isfinite(found[k].peak):
            return math.inf
        return steps_on(closed, plants, found[k].member, duration).cross_coupling

    # The estimates are of the measurements, which a sensor makes differ from the outputs.
    sizes, stable = (
        np.full(len(found), math.inf),
        [k for k, one in enumerate(found) if math.isfinite(one.peak)],
    )
    if problem.sensor:
        sizes[stable] = [simulated(k) for k in stable]
    else:
        sizes[stable] = steps.couplings([found[k].member for k in stable])
    median = int(np.argsort(sizes[: len(draws)], kind="stable")[len(draws) // 2])
    ranked = [k for k in np.argsort(-sizes, kind="stable").tolist() if math.isfinite(sizes[k])]
    most = max(ranked[:SIMULATED_WORST], key=simulated, default=median)
    largest = max(simulated(most), simulated(median)) if len(ranked) == len(found) else math.inf
    return Couplings(simulated(median), largest, (found[median].member, found[most].member))


class _Estimates:
    """Steps of the designed loop, from its frequency response: far quicker than simulations."""

    def __init__(self, search: WorstPlants, duration: float) -> None:
        self._search, self._plants = search, search.plants
        self._problem = problem = search.plants.problem
        self._at = np.arange(0, len(search.grid), len(search.grid) // FREQUENCIES + 1)
        grid, p = search.grid[self._at], problem.plant.shape[0]
        self._K, self._ahead = search.K[self._at], search.controller.frequency_response(grid)[:, :, :p]
        self._weights = step_weights(grid, duration * np.linspace(0, 1, TIMES + 1)[1:] ** 2)
        self._scales = loop.output_scales(problem.plant, float(np.mean(search.response_times)))

    def couplings(self, members: list[Member]) -> list[float]:
        sizes, forbidden = [], ~self._problem.allowed_entries
        for G in self._responses(members):
            T = np.linalg.solve(np.eye(G.shape[2]) - G @ self._K, G @ self._ahead)
            peaks = np.abs(self._in_time(T)).max(axis=1)
            sizes += [loop.largest_coupling(one * forbidden, self._scales) for one in peaks]
        return sizes

    def corners(self) -> list[Member]:
        """Those at which, to first order, a step moves an output that should stay still the furthest."""
        problem, spreads, scales = self._problem, self._plants.spreads, self._scales
        if problem.measured_plant.shape != problem.plant.shape:  # The measurements cannot stand for y.
            return []
        effects = self._effects()
        promise = np.abs(effects).sum(axis=0) * ~problem.allowed_entries
        pairs = [
            np.unravel_index(k, problem.allowed_entries.shape)
            for sizes in (promise.max(axis=0), promise.max(axis=0) * scales / scales[:, None])
            for k in np.argsort(-sizes, axis=None, kind="stable")[:COUPLED_PAIRS]
        ]
        corners = []
        for i, j in dict.fromkeys(pairs):
            signs = np.where(effects[:, promise[:, i, j].argmax(), i, j] < 0, -1.0, 1.0)
            corners += [Member(signs * spreads), Member(-signs * spreads)]
        return corners

    def _effects(self) -> Array:
        """S ΔG u in time, where u answers a step on the model: by error, time, output and reference."""
        responses, K, (p, m) = self._search.responses, self._K, self._problem.plant.shape
        G = responses([self._plants.nominal], self._at).G[0]
        S = np.linalg.inv(np.eye(p) - G @ K)
        inputs = (np.eye(m) + K @ S @ G) @ self._ahead
        singles = [Member(row) for row in np.diag(self._plants.spreads)]
        return np.concatenate([self._in_time(S @ (moved - G) @ inputs) for moved in self._responses(singles)])

    def _responses(self, members: list[Member]) -> Iterator[Array]:
        """In stacks of a size that bounds the memory."""
        batch = max(SWEEP_ELEMENTS // self._K.size, 1)
        for start in range(0, len(members), batch):
            yield self._search.responses(members[start : start + batch], self._at).G

    def _in_time(self, T: Array) -> Array:
        """The step responses of a stack of frequency responses."""
        return np.reshape(self._weights @ T.real.reshape(*T.shape[:2], -1), (len(T), TIMES, *T.shape[2:]))
