"""What the user asks for: a plant, the wishes for its design, and the target that will run it."""

import math
import re
import reprlib
import unicodedata
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from unbraid.model.checks import is_list, one_of, per_signal, real_number, suggestion, whole_number
from unbraid.model.convert import convert
from unbraid.model.diagram import diagram
from unbraid.model.errors import InputError
from unbraid.model.matrices import Array, block_diag
from unbraid.model.realization import realize
from unbraid.model.stability import is_stable
from unbraid.model.system import System

PRACTICE_METHODS = ("ideal", "inverted", "simplified", "static", "multiloop")
METHODS = (
    "auto",
    "two-dof",
    "compensator",
    "interpolation",
    "state-feedback",
    "unity-feedback",
    *PRACTICE_METHODS,
)
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0}
Numbers = float | Sequence[float]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The [design] table of a plant file."""

    method: str = "auto"
    structure: str | Sequence[int] = "diagonal"
    dof: int = 2
    time_constant: Numbers | None = None
    max_sensitivity: float = 1.6
    pade: int | None = None
    decay_rate: float | None = None
    radius: float | None = None

    def _checked(self, plant: System) -> "Options":
        outputs = plant.shape[0]
        structure = self.structure
        if is_list(structure):
            structure = tuple(
                whole_number(size, "A block size in structure", 1, outputs) for size in structure
            )
            if sum(structure) != outputs:
                raise InputError(f"The block sizes in structure must add up to the {outputs} outputs.")
        else:
            one_of(structure, ("diagonal", "lower", "upper"), "structure")
        times, decay, radius = self.time_constant, self.decay_rate, self.radius
        if radius is not None and (
            decay is not None or not plant.dt or real_number(radius, "radius", above=0) > 1
        ):
            raise InputError("radius is for a discrete plant, at most 1, and in place of decay_rate.")
        return replace(
            self,
            method=one_of(self.method, METHODS, "method"),
            structure=structure,
            dof=whole_number(self.dof, "dof", 1, 2),
            time_constant=None
            if times is None
            else per_signal(times, outputs, "time_constant", "output", above=0),
            max_sensitivity=real_number(self.max_sensitivity, "max_sensitivity", above=1),
            pade=None if self.pade is None else whole_number(self.pade, "pade", 1, 20),
            decay_rate=None if decay is None else real_number(decay, "decay_rate", least=0),
            radius=None if radius is None else float(radius),
        )


@dataclass(frozen=True, kw_only=True)
class Target:
    """The [target] table of a plant file."""

    sample_time: float | None = None
    discretization: str = "auto"
    precision: str = "float32"
    u_min: Numbers | None = None
    u_max: Numbers | None = None
    y_max: Numbers | None = None

    def _checked(self, plant: System) -> "Target":
        outputs, inputs = plant.shape
        step = None if self.sample_time is None else real_number(self.sample_time, "sample_time", above=0)
        if step and plant.dt and not np.isclose(step, plant.dt, rtol=1e-9, atol=0):
            raise InputError(f"sample_time is {step:g}, but the plant has dt = {plant.dt:g}. Leave it out.")
        low = None if self.u_min is None else per_signal(self.u_min, inputs, "u_min", "input")
        high = None if self.u_max is None else per_signal(self.u_max, inputs, "u_max", "input")
        if low and high and any(a >= b for a, b in zip(low, high, strict=True)):
            raise InputError(f"Each u_min must be below its u_max; got {list(low)} and {list(high)}.")
        return Target(
            sample_time=step,
            discretization=one_of(self.discretization, ("auto", "tustin", "zoh", "exact"), "discretization"),
            precision=one_of(self.precision, ("float32", "float64", "fixed"), "precision"),
            u_min=low,
            u_max=high,
            y_max=None if self.y_max is None else per_signal(self.y_max, outputs, "y_max", "output", above=0),
        )


@dataclass(frozen=True)
class Problem:
    """The content of a plant file: y = plant u + disturbance d, and the controller measures sensor y.

    The three systems may be given as anything that `unbraid.system` takes.
    """

    plant: System
    _: KW_ONLY
    name: str = "controller"
    source: str = ""
    time_unit: str = "s"
    sensor: System | None = None
    disturbance: System | None = None
    options: Options = field(default_factory=Options)
    target: Target = field(default_factory=Target)

    def __post_init__(self) -> None:
        for key in ("name", "source"):
            if not isinstance(text := getattr(self, key), str):
                raise InputError(f"{key} must be text in quotes; got {reprlib.repr(text)}.")
        one_of(self.time_unit, tuple(SECONDS), "time_unit")
        plant = convert(self.plant, "G")
        if not all(plant.shape):
            raise InputError("The plant needs at least one input and one output.")
        checked: dict[str, Any] = {
            "plant": plant,
            "options": self.options._checked(plant),
            "target": self.target._checked(plant),
        }
        for key, label, axis in (("sensor", "sensor", 1), ("disturbance", "Gd", 0)):
            if (given := getattr(self, key)) is not None:
                checked[key] = part = convert(given, label, plant.dt)
                if part.shape[axis] != plant.shape[0]:
                    side = ("rows", "columns")[axis]
                    raise InputError(
                        f"{label} has {part.shape[axis]} {side}; give it one per output ({plant.shape[0]})."
                    )
        for key, value in checked.items():
            object.__setattr__(self, key, value)

    def updated(self, **settings: Any) -> "Problem":
        """A copy with other values for keys of [design] and [target]."""
        known = [[item.name for item in fields(table)] for table in (Options, Target)]
        for key in settings.keys() - {*known[0], *known[1]}:
            raise InputError(f"There is no setting {key!r}. {suggestion(key, known[0] + known[1])}")
        design, target = ({key: settings[key] for key in keys if key in settings} for keys in known)
        return replace(self, options=replace(self.options, **design), target=replace(self.target, **target))

    @property
    def identifier(self) -> str:
        """The name as it prefixes files and symbols: ASCII letters, digits and underscores."""
        letters = "".join(c for c in unicodedata.normalize("NFKD", self.name) if not unicodedata.combining(c))
        word = re.sub(r"[^A-Za-z0-9]+", "_", letters)[:64].strip("_")
        return word if word[:1].isalpha() else f"controller_{word}".rstrip("_")

    def __str__(self) -> str:
        (p, m), plant = self.plant.shape, self.plant
        time = f"sampled every {plant.dt:g} {self.time_unit}" if plant.dt else f"time in {self.time_unit}"
        return (
            f"{self.name}: {m} inputs ({', '.join(plant.inputs)}), {p} outputs ({', '.join(plant.outputs)}), "
            f"{plant.order} states, {len(plant.delays)} delays, {time}"
        )

    @cached_property
    def _sensing(self) -> System:
        """From y to [y; z], where z is what the controller measures."""
        p, dt = self.plant.shape[0], self.plant.dt
        return diagram({"y": p}, {"z": (self.sensor or System.gain(np.eye(p), dt=dt), "y")}, "y, z")

    @cached_property
    def _measured(self) -> System:
        """From u to z."""
        return self.plant if self.sensor is None else self.sensor * self.plant

    @cached_property
    def _process(self) -> System:
        """From [u; d] to [y; z]. Without Gd, the disturbances add to the inputs."""
        plant, load, m = self.plant, self.disturbance, self.plant.shape[1]
        if load is None:
            both = plant * np.tile(np.eye(m), 2)
        elif plant.exact and load.exact and not is_stable(load):
            both = realize(plant.exact.beside(load.exact))  # Feedback can only reach a pole that is shared.
        else:
            both = diagram({"u": m, "d": load.shape[1]}, {"a": (plant, "u"), "b": (load, "d")}, "a + b")
        return self._sensing * both

    @property
    def _decay(self) -> float:
        """How fast every mode of the loop must decay."""
        radius = self.options.radius
        return -math.log(radius) / self.plant.dt + 0.0 if radius else self.options.decay_rate or 0.0

    @property
    def _allowed(self) -> Array:
        """Mask of the entries, from references to outputs, that the structure leaves free."""
        structure, p = self.options.structure, self.plant.shape[0]
        if isinstance(structure, str):
            return {"diagonal": np.eye(p), "lower": np.tri(p), "upper": np.tri(p).T}[structure] > 0
        return block_diag(*(np.ones((size, size)) for size in structure)) > 0
