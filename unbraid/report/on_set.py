"""The report's tables and figures on plants that differ from the model."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from unbraid.model.lti import loop
from unbraid.model.lti.matrices import Array
from unbraid.model.uncertainty.plant_set import Member, PlantSet
from unbraid.report.cells import Table, number
from unbraid.results.design import Design
from unbraid.results.robustness import Robustness, WorstPlant
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios.results import Simulation
from unbraid.verify.steps_on_set import linear_loop, step_duration, steps_on
from unbraid.verify.worst_plants import WorstPlants

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each plant in a band of steps costs a simulation. The worst ones set its edges, so few others are needed.
EVERY_NTH_DRAW = 4
MAX_STEPS_SHOWN = 4  # More columns do not fit on the page.


@dataclass(frozen=True)
class OnSet:
    design: Design
    found: Robustness

    @property
    def headline(self) -> str:
        """What the first lines of the report say beside the figures on the model."""
        found = self.found
        if not found.worst_plant.stable:
            return "A plant within the uncertainty was found on which the loop is unstable."
        text = f"the worst peak sensitivity found is {found.worst_plant.sampled_sensitivity:.2f}"
        if found._exhibits.coupled:
            text = f"that move is typically {100 * found.typical_cross_coupling:.2g}%, and {text}"
        return f"On the plants of the uncertainty, {text}."

    @property
    def table(self) -> Table:
        design, found = self.design, self.found
        rows = [["figure", "on the model", "on the set", "how it is known"]]
        for errors, worst in self._worst_plants.items():
            rows.append(
                [
                    f"peak sensitivity, with errors of {errors}",
                    f"{design.sampled_sensitivity:.2f}",
                    worst._peak,
                    f"Found: the worst of a search. The tuning allows {worst.limit:.2g}.",
                ]
            )
        if found._exhibits.coupled:
            for name, value, how in (
                ("typical", found.typical_cross_coupling, "the median over random plants"),
                ("worst", found.worst_cross_coupling, "the worst of a search"),
            ):
                cells = f"{design.cross_coupling:.2g}", number(value, "unbounded", digits=2)
                rows.append([f"{name} cross-coupling", *cells, f"Found: {how}."])
        if found.proved_share is None:
            return [*rows, ["stability", "stable", "not proved", found.not_proved]]
        proof = f"Proved, for all errors at once; the true margin may be wider. {found.not_proved}"
        return [*rows, ["stability", "stable", f"up to {found.proved_share:.3g} times the spreads", proof]]

    @property
    def worst_factors(self) -> Table:
        """A row for each entry, input or parameter, and a column for each kind of error."""
        factors, kinds = self.found.worst_plant.factors, {}
        places: dict[str, dict[str, str]] = {}
        for item in self.plants.quantities:
            if item.name in factors:
                place = item.name.removeprefix(f"{item.kind}[").removesuffix("]")
                places.setdefault(place, {})[item.kind] = f"×{factors[item.name]:.3g}"
                kinds[item.kind] = item.kind.replace("_", " ")
        rows = ([place, *(cells.get(kind, "") for kind in kinds)] for place, cells in places.items())
        return [["factor on", *kinds.values()], *rows]

    @property
    def noise(self) -> Table:
        found, limits = self.found, self.design.problem.input_noise_limits
        rows = [
            ["input", *found.input_noise],
            ["standard deviation", *map(number, found.input_noise.values())],
        ]
        if found.noise_is_stated and np.isfinite(limits).any():
            rows.append(["limit", *(number(limit, "none") for limit in limits)])
        return rows

    def steps(self, member: Member) -> Simulation:
        """A unit step of each reference, without the limits. Each plant is simulated once."""
        if (key := member.key) not in self._steps:
            duration = step_duration(self._loop, self.design.margins.response_times)
            self._steps[key] = steps_on(self._loop, self.plants, member, duration)
        return self._steps[key]

    def plot_steps(self) -> "Figure":
        from unbraid.sim.plots.time_responses import plot_bands

        exhibits, plant = self.found._exhibits, self.design.problem.plant
        members = [*exhibits.draws[::EVERY_NTH_DRAW], *self._marked.values()]
        if math.isfinite(self.found.typical_cross_coupling):
            members += exhibits.coupled
        model, *others = (list(self.steps(one).cases.values()) for one in [self.plants.nominal, *members])
        marked = {label: list(self.steps(one).cases.values()) for label, one in self._marked.items()}
        titles = [f"step of reference {name}" for name in plant.outputs[:MAX_STEPS_SHOWN]]
        return plot_bands(self.design.problem, titles, model, others, marked)

    def plot_sensitivity(self) -> "Figure":
        from unbraid.sim.plots.frequency_responses import plot_sensitivities

        design = self.design
        search = WorstPlants(
            self.plants, design.controller, design.sampled_controller, design.margins.response_times
        )

        def curve(member: Member) -> Array:
            return loop.radii(np.abs(search.sampled_sensitivity(member)))

        return plot_sensitivities(
            design.problem,
            search.band,
            curve(self.plants.nominal),
            [curve(member) for member in self.found._exhibits.draws],
            {label: curve(member) for label, member in self._marked.items()},
        )

    @cached_property
    def plants(self) -> PlantSet:
        return PlantSet(self.design.problem)

    @cached_property
    def _steps(self) -> dict[Hashable, Simulation]:
        return {}

    @cached_property
    def _loop(self) -> Loop:
        return linear_loop(self.design)

    @property
    def _marked(self) -> dict[str, Member]:
        worst = self.found._exhibits.worst
        return {} if worst is None else {"worst plant found": worst}

    @property
    def _worst_plants(self) -> dict[str, WorstPlant]:
        found = self.found
        if not found.worst_model_error:
            return {"the actuators": found.worst_plant}
        return {
            "the model": found.worst_model_error,
            "the actuators": found.worst_actuator_error,
            "both": found.worst_plant,
        }
