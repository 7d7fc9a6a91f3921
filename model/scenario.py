"""What happens in a simulation, and what a study varies."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from unbraid.model.checks import (
    Numbers,
    is_list,
    located,
    one_of,
    plain_key,
    real_number,
    rectangular,
    respelt,
    suggestion,
    whole_number,
)
from unbraid.model.errors import InputError
from unbraid.model.signals import Signal, signal

MAX_RUNS = 1_000_000
VARIED = ("gain", "time_constant", "delay")
ACTUATOR_GAIN = "actuator_gain"
TUNED = ("time_constant", "max_sensitivity")
# What may happen to a signal for a time, and the side of the plant that the signal is on.
EVENTS = {"manual": "inputs", "stuck": "inputs", "sensor_faults": "outputs"}
Periods = tuple[dict[str, Any], ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """A [scenario.NAME] table of a plant file. Without any signal, it steps each of them in turn.

    Attributes
    ----------
    name
        Labels the results. Times below are in the plant's time unit, and signals in their own units.
    references, disturbances
        Signals by name, or a list with one for each. They add to the operating point. A signal is a number
        (a step at t = 0), ``{"step": 1, "at": 10}``, ``{"ramp": 0.1, "at": 0, "until": 5}``,
        ``{"sine": 1, "period": 30}``, ``{"csv": path, "column": name}``, ``{"t": [...], "values": [...]}``,
        a function of time, or a list of those, which add up.
    schedule
        The course of each scheduled parameter, by name, which both the plant and the controller follow. It is
        a signal whose values are the parameter's own, not deviations, and the run starts at rest at the first
        of them. It may also be the name of an output, whose measurement is then the parameter. One that is
        left out follows the output of its own name, or else keeps its value.
    manual
        By the name of an input, when it is in manual: ``{"at": 10, "until": 50, "value": 0.2}``, or a list of
        such periods. `value` is a signal that adds to the operating point; without one the input stays where
        it is. The design needs `manual`.
    stuck
        By the name of an input, the periods in which its actuator does not move. A design with `tracking` is
        told what the actuators get.
    sensor_faults
        By the name of an output, the periods in which its measurement is not valid. The design needs
        `manual`. The loop then drops to manual, and stays there until a period of `manual` ends.
    duration, step
        The step is that of the simulation. A sample time must be a multiple of it.
    noise, quantization, seed
        For each measurement: the standard deviation of its white noise, and its resolution.
    u_min, u_max, rate_max
        Of the actuators. The controller does not know of them.
    computation_delay
        From measuring to acting.
    plant
        The true plant, if it is not the model: a system, a Problem, or a NonlinearPlant.
    factors
        On the true plant's parameters, named as in a study: ``{"gain": 1.2, "delay[top, steam]": 0.8}``.
        "actuator_gain[steam]" is the gain of an input, and a named parameter goes by its name.
    parameters
        Other values, in the true plant, for some of the model's named parameters.
    continuous
        Run the controller as it was before sampling, with no limits of its own.

    Examples
    --------
    >>> import unbraid
    >>> loop = unbraid.Loop("1/(s+1)", "1 + 1/s")
    >>> ramp = unbraid.Scenario(name="ramp", references=[{"ramp": 0.1, "until": 20}], duration=40)
    >>> round(float(unbraid.simulate(loop, ramp)["ramp"].y[-1, 0]), 3)
    2.0
    """

    name: str = "scenario"
    references: Any = ()
    disturbances: Any = ()
    schedule: Mapping[str, Any] = field(default_factory=dict)
    manual: Mapping[str, Any] = field(default_factory=dict)
    stuck: Mapping[str, Any] = field(default_factory=dict)
    sensor_faults: Mapping[str, Any] = field(default_factory=dict)
    duration: float | None = None
    step: float | None = None
    noise: Numbers | None = None
    quantization: Numbers | None = None
    seed: int = 0
    u_min: Numbers | None = None
    u_max: Numbers | None = None
    rate_max: Numbers | None = None
    computation_delay: float = 0.0
    plant: Any = None
    factors: Mapping[str, float] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)
    continuous: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError("A scenario's name must be text, and not empty.")
        for key in ("references", "disturbances"):
            object.__setattr__(self, key, signals(getattr(self, key), key))
        object.__setattr__(self, "schedule", courses(self.schedule))
        for key in EVENTS:
            object.__setattr__(self, key, events_of(getattr(self, key), key))
        for key in ("duration", "step"):
            if getattr(self, key) is not None:
                real_number(getattr(self, key), key, above=0)
        real_number(self.computation_delay, "computation_delay", least=0)
        whole_number(self.seed, "seed", 0, 2**63 - 1)
        if not isinstance(self.continuous, bool):
            raise InputError("continuous must be true or false.")
        for key, factor in _table(self.factors, "factors", "{gain = 1.2}").items():
            if is_plant_factor(key):
                check_factor(factor, key)
            else:
                real_number(factor, f"The factor on {key}")
        for key, value in _table(self.parameters, "parameters", "{K = 10}").items():
            real_number(value, f"parameters.{key}")
        if self.parameters and self.plant is not None:
            raise InputError("parameters change the model, and plant replaces it. Give one of them.")


@dataclass(frozen=True, kw_only=True, eq=False)
class StudyPlan:
    """The [study] table of a plant file."""

    runs: int | None = None
    seed: int = 0
    distribution: str = "uniform"
    gain: Any = None
    time_constant: Any = None
    delay: Any = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    grid: Mapping[str, Sequence[float]] = field(default_factory=dict)
    tuning: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.runs is not None:
            whole_number(self.runs, "runs", 1, MAX_RUNS)
        whole_number(self.seed, "seed", 0, 2**63 - 1)
        object.__setattr__(
            self, "distribution", one_of(self.distribution, ("uniform", "normal"), "distribution")
        )
        object.__setattr__(
            self, "tuning", respelt(_table(self.tuning, "tuning", "{time_constant = [1, 2]}"), TUNED)
        )
        for name, given in _table(self.parameters, "parameters", "{K = 0.2, tau = [5, 10]}").items():
            for value in given if is_list(given) and len(given) else [given]:
                real_number(value, f"parameters.{name}", least=None if is_list(given) else 0)
        for key in VARIED:
            given = getattr(self, key)
            rows = rectangular(given, key) if is_list(given) else [[0 if given is None else given]]
            for spread in (item for row in rows for item in row):
                if real_number(spread, key, least=0) >= (math.inf if key == "gain" else 1) or spread > 10:
                    raise InputError(f"{key} = {spread:g} is too wide. It is a share: 0.2 stands for ±20%.")
        for name in ("grid", "tuning"):
            for key, values in _table(getattr(self, name), name, "{time_constant = [1, 2]}").items():
                if not is_list(values) or not len(values):
                    raise InputError(f"{name}.{key} must be a list of values, such as [0.8, 1, 1.2].")
                if name == "tuning":
                    one_of(key, TUNED, "A key of tuning")
                for value in values if name == "grid" else ():
                    check_factor(value, key)


def factor_name(name: str) -> tuple[str, str]:
    """The kind in its checked spelling, and the rest: "Gain [top, steam]" is gain and "[top, steam]"."""
    kind, bracket, place = name.partition("[")
    return one_of(kind, VARIED, "The name of a factor"), (bracket + place).strip()


def factor_kind(name: str) -> str:
    """The part before the bracket, in its plain spelling."""
    return plain_key(name.partition("[")[0])


def is_plant_factor(name: str) -> bool:
    """False for an actuator's gain, and for what may be a named parameter, which only the model can tell."""
    kind = factor_kind(name)
    return kind in VARIED or (kind != ACTUATOR_GAIN and not name.isidentifier())


def parameter_factors(factors: Mapping[str, float], parameters: Collection[str]) -> dict[str, float]:
    """The factors on a model's named `parameters`. A name that stands for nothing is refused."""
    named = {
        name: factor
        for name, factor in factors.items()
        if not is_plant_factor(name) and factor_kind(name) != ACTUATOR_GAIN
    }
    for name in named:
        if name not in parameters:
            advice = suggestion(name, [*VARIED, ACTUATOR_GAIN, *parameters])
            raise InputError(f"The name of a factor cannot be {name!r}. {advice}")
    return named


def check_factor(factor: Any, name: str) -> None:
    kind, _ = factor_name(name)
    what = f"The factor on {name}"
    real_number(
        factor, what, above=0 if kind == "time_constant" else None, least=0 if kind == "delay" else None
    )


def signals(given: Any, what: str, folder: Path = Path()) -> dict[str, Signal] | tuple[Signal, ...]:
    if not isinstance(given, Mapping) and not is_list(given):
        raise InputError(f"{what} must be a table of signals by name, or a list such as [1, 0].")
    found: dict[Any, Signal] = {}
    for key, item in given.items() if isinstance(given, Mapping) else enumerate(given, 1):
        with located(f"{what}, {key}"):
            found[key] = signal(item, folder)
    return found if isinstance(given, Mapping) else tuple(found.values())


def courses(given: Any, folder: Path = Path()) -> dict[str, Signal | str]:
    """A scenario's `schedule`."""
    found: dict[str, Signal | str] = {}
    for name, item in _table(given, "schedule", "{speed = 100}").items():
        with located(f"schedule, {name}"):
            found[name] = item if isinstance(item, str) else signal(item, folder)
    return found


def events_of(given: Any, what: str, folder: Path = Path()) -> dict[str, Periods]:
    """One of a scenario's `EVENTS`."""
    found, keys = {}, ("at", "until", "value") if what == "manual" else ("at", "until")
    for name, items in _table(given, what, "{steam = {at = 10, until = 50}}").items():
        periods: list[dict[str, Any]] = []
        with located(f"{what}, {name}"):
            for item in items if is_list(items) else [items]:
                period = respelt(_table(item, "A period", "{at = 10, until = 50}"), keys)
                for key in period.keys() - set(keys):
                    raise InputError(f"a period has no key {key!r}. {suggestion(key, keys)}")
                period["at"] = real_number(period.get("at", 0), "at", least=0)
                if "until" in period:
                    period["until"] = real_number(period["until"], "until", above=period["at"])
                if "value" in period:
                    period["value"] = signal(period["value"], folder)
                if periods and period["at"] < periods[-1].get("until", math.inf):
                    raise InputError("a period begins before the last one has ended. Give them in order.")
                periods.append(period)
        found[name] = tuple(periods)
    return found


def _table(given: Any, what: str, example: str) -> Mapping[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise InputError(f"{what} must be a table, such as {example}.")
    return given
