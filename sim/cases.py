"""From scenarios to the runs that they ask for: which signals, how long, and at what step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from unbraid.model.checks import located
from unbraid.model.errors import InputError
from unbraid.model.scenario import Scenario
from unbraid.model.signals import Signal, events, signal
from unbraid.sim.loops import Loop
from unbraid.sim.setup import Setup, Signals

MAX_STEPS = 20_000_000
UNIT_STEPS = "*"  # The name of a scenario that the user did not give.
AIMED_STEPS = 4000
LEAST_SUBSTEPS = 4


@dataclass(frozen=True)
class Plan:
    name: str
    title: str
    setup: Setup
    signals: Signals
    is_unit_step: bool = False

    @property
    def duration(self) -> float:
        """The scenario's, or a guess at how long the loop takes."""
        setup = self.setup
        if setup.scenario.duration:
            return float(setup.scenario.duration)
        slowest, delays = max(setup.loop._response_times), setup.truth._process.delays
        span = max(8 * slowest, 2 * delays.max(initial=0), 20 * setup.sample_time)
        times = [time for group in self.signals for terms in group for time in events(terms)]
        return span if self.is_unit_step else max(times) + 3 * span

    def step(self, duration: float, *, between: bool) -> float:
        """With `between`, a sampled loop shows what happens between its samples."""
        setup, sample_time = self.setup, self.setup.sample_time
        if setup.scenario.step:
            return sample_time / setup.substeps(setup.scenario.step) if sample_time else setup.scenario.step
        if not sample_time:
            power = 10.0 ** math.floor(math.log10(duration / AIMED_STEPS))
            return max(
                digit * power for digit in (1, 2, 5) if digit == 1 or digit * power <= duration / AIMED_STEPS
            )
        if not between or setup.truth.plant.dt or duration / sample_time > 50 * AIMED_STEPS:
            return sample_time
        return sample_time / max(min(math.ceil(AIMED_STEPS * sample_time / duration), 100), LEAST_SUBSTEPS)

    def steps(self, duration: float, step: float) -> int:
        if duration / step > MAX_STEPS:
            raise InputError(
                f"A run of {duration:.3g} {self.setup.loop.problem.time_unit} at a step of {step:g} takes "
                "more "
                f"than {MAX_STEPS:,} steps. Raise sample_time or the step, or shorten the duration."
            )
        return max(round(duration / step), 1)


def plans(
    loop: Loop, scenarios: Sequence[Scenario], *, loads: bool = True, pade: int | None = None
) -> list[Plan]:
    problem, found = loop.problem, []
    plant = problem.plant
    for scenario in scenarios:
        problem._check(scenario)
        references, disturbances = problem._signals(scenario)
        scripted = any(references + disturbances)
        used = [k for k, terms in enumerate(disturbances) if (terms if scripted else loads)]
        setup = Setup(loop, scenario, used, pade)
        with located(f"scenario {scenario.name!r}"):
            _ = setup.truth, setup.limits
        if scripted:
            found.append(Plan(scenario.name, "", setup, (references, disturbances)))
            continue
        prefix = f"{scenario.name} " * (len(scenarios) > 1)
        for k, name in enumerate(plant.outputs):
            found.append(
                Plan(
                    f"{prefix}r{k + 1}",
                    f"reference of {name}",
                    setup,
                    (_unit(k, references), disturbances),
                    True,
                )
            )
        for k in used:
            title = f"disturbance {k + 1}" if problem.disturbance else f"load at {plant.inputs[k]}"
            found.append(Plan(f"{prefix}d{k + 1}", title, setup, (references, _unit(k, disturbances)), True))
    if len({plan.name for plan in found}) < len(found):
        raise InputError("Two scenarios have the same name. Give each its own.")
    return found


def _unit(k: int, signals: list[Signal]) -> list[Signal]:
    return [signal(1) if i == k else () for i in range(len(signals))]
