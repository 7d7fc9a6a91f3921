"""A scenario's signals and events, matched to the signals of a plant."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from unbraid.model.checks import per_signal, suggestion
from unbraid.model.errors import InputError
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.scenario import EVENTS, Periods, Scenario
from unbraid.model.signals import Signal


def scenario_signals(
    scenario: Scenario, plant: System, disturbance: System | None
) -> tuple[list[Signal], list[Signal]]:
    """The references and the disturbances, one signal for each."""
    entry = disturbance or plant
    numbered = _numbered("d", entry.inputs)
    names = (numbered, entry.inputs) if disturbance else (entry.inputs, numbered)
    return (
        _in_order(scenario.references, "references", plant.outputs, _numbered("r", plant.outputs)),
        _in_order(scenario.disturbances, "disturbances", *names),
    )


def scenario_events(scenario: Scenario, plant: System) -> dict[str, list[Periods]]:
    """For each of `EVENTS` that the scenario has, the periods of each input or output."""
    found = {}
    for key, side in EVENTS.items():
        if given := getattr(scenario, key):
            names = getattr(plant, side)
            found[key] = _in_order(given, key, names, _numbered("u" if side == "inputs" else "y", names))
    return found


def sensor_errors(scenario: Scenario, measurements: int) -> tuple[Array, Array]:
    """The noise and the resolution of each measurement."""
    noise, resolution = (
        np.zeros(measurements)
        if given is None
        else np.array(per_signal(given, measurements, key, "measurement", least=0))
        for key, given in (("noise", scenario.noise), ("quantization", scenario.quantization))
    )
    return noise, resolution


def check_courses(scenario: Scenario, scheduled: Collection[str], outputs: Sequence[str]) -> None:
    """Refuse a course for what is not scheduled, or one that follows no output."""
    for name, course in scenario.schedule.items():
        if name not in scheduled:
            advice = suggestion(name, scheduled) if scheduled else "Give its range under [schedule]."
            raise InputError(f"schedule has {name!r}, which is not scheduled. {advice}")
        if name in scenario.parameters:
            raise InputError(f"{name} is under both schedule and parameters. Keep the one under schedule.")
        if isinstance(course, str) and course not in outputs:
            raise InputError(
                f"schedule has {name} follow {course!r}, which is no output. {suggestion(course, outputs)}"
            )


def _numbered(prefix: str, names: Sequence[str]) -> list[str]:
    return [f"{prefix}{k + 1}" for k in range(len(names))]


def _in_order(given: Any, what: str, *namings: Sequence[str]) -> list[Signal]:
    """One signal for each name. Each naming is another way to call them."""
    count = len(namings[0])
    if not isinstance(given, Mapping):
        if len(given) not in (0, count):
            raise InputError(
                f"{what} has {len(given)} signals; give one for each of {', '.join(namings[0])}."
            )
        return list(given) or [()] * count
    positions = {name: k for names in reversed(namings) for k, name in enumerate(names)}
    found: list[Signal] = [()] * count
    for name, terms in given.items():
        if name not in positions:
            raise InputError(f"{what} has no signal {name!r}. {suggestion(str(name), positions)}")
        found[positions[name]] += terms
    return found
