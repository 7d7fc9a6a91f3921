"""The outputs that a design controls and the inputs that it uses, as a part of a larger plant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unbraid.model.checks import is_list, suggestion, whole_number
from unbraid.model.errors import InputError
from unbraid.model.exact.state_space import realize
from unbraid.model.io.convert import convert
from unbraid.model.lti.diagram import added
from unbraid.model.lti.system import System
from unbraid.model.uncertainty.description import ENTRY_ERRORS, Uncertainty

# The keys of [design] and [target] that may have a value for each signal.
PER_SIGNAL = {
    "time_constant": "outputs",
    "y_max": "outputs",
    "max_input_noise": "inputs",
    "u_min": "inputs",
    "u_max": "inputs",
    "rate_max": "inputs",
}


def named_signals(given: Any, names: Sequence[str], what: str) -> tuple[str, ...]:
    """From a list of names, or of numbers from 1."""
    if not is_list(given):
        raise InputError(f'{what} must be a list of names, such as ["{names[0]}"].')
    chosen = []
    for item in given:
        if not isinstance(item, str):
            item = names[whole_number(item, f"A number in {what.split()[0]}", 1, len(names)) - 1]
        elif item not in names:
            raise InputError(f"{what} has the unknown name {item!r}. {suggestion(item, names)}")
        if item in chosen:
            raise InputError(f"{what} names {item!r} twice. Name each once.")
        chosen.append(str(item))
    return tuple(chosen)


def chosen_names(given: Any, names: Sequence[str], what: str) -> tuple[str, ...] | None:
    """From names, or numbers from 1. None stands for all the signals."""
    if given is None:
        return None
    chosen = named_signals(given if is_list(given) and len(given) else None, names, f"{what} under [design]")
    if len(chosen) < len(names):
        return chosen
    if chosen != tuple(names):  # A list of limits could then be meant in either order.
        raise InputError(
            f"{what} under [design] names all the plant's {what} in another order. Leave it out, and reorder "
            "the model if you need that order."
        )
    return None


def part_of(system: System, rows: Sequence[int], columns: Sequence[int]) -> System:
    """Typed entries stay typed, so that the exact algebra and the errors of single entries still apply."""
    part = convert(system.exact.part(rows, columns), "G") if system.exact else system[rows, columns]
    return part.named([system.inputs[j] for j in columns], [system.outputs[i] for i in rows])


def with_input_as_disturbance(
    plant: System, load: System | None, u0: Any, d0: Any, column: int
) -> dict[str, Any]:
    """The `disturbance` and `d0` of a problem, with a column of its plant after their own."""
    more, levels = part_of(plant, range(plant.shape[0]), [column]), np.zeros(load.shape[1] if load else 0)
    if load:
        more = realize(load.exact.beside(more.exact)) if load.exact and more.exact else added(load, more)
    inputs = np.zeros(plant.shape[1]) + (u0 or 0)
    return {"disturbance": more, "d0": [*(levels + (d0 or 0)).tolist(), float(inputs[column])]}


@dataclass(frozen=True)
class Selection:
    """The positions of the chosen signals in a plant of the given `shape`, in the order of their naming."""

    shape: tuple[int, int]
    outputs: list[int]
    inputs: list[int]

    @classmethod
    def of(cls, plant: System, outputs: Sequence[str] | None, inputs: Sequence[str] | None) -> "Selection":
        return cls(
            plant.shape,
            [plant.outputs.index(name) for name in outputs or plant.outputs],
            [plant.inputs.index(name) for name in inputs or plant.inputs],
        )

    @property
    def other_outputs(self) -> list[int]:
        return [i for i in range(self.shape[0]) if i not in self.outputs]

    def plant(self, whole: System) -> System:
        return part_of(whole, self.outputs, self.inputs)

    def disturbance(self, whole: System | None) -> System | None:
        return part_of(whole, self.outputs, range(whole.shape[1])) if whole else None

    def sensor(self, whole: System | None) -> System | None:
        return part_of(whole, self._measurements(whole), self.outputs) if whole else None

    def values(self, given: Any, side: str, what: str = "") -> Any:
        """Of a list for all the plant's signals on that side, those of the chosen ones."""
        kept, count = getattr(self, side), self.shape[side == "inputs"]
        if not is_list(given) or len(given) == len(kept):
            return given
        if len(given) != count:
            raise InputError(
                f"{what} has {len(given)} values; give one number, or one for each of the plant's {count} "
                f"{side}, or one for each of the {len(kept)} under [design]."
            )
        return tuple(given[k] for k in kept)

    def for_all_inputs(self, given: Any, fill: float) -> Any:
        """The reverse of `values`, with `fill` for the inputs that a list leaves out."""
        if not is_list(given) or len(given) == self.shape[1]:
            return given
        by_position = dict(zip(self.inputs, given, strict=True))
        return tuple(by_position.get(j, fill) for j in range(self.shape[1]))

    def settings(self, table: Any) -> dict[str, Any]:
        """The keys of a [design] or [target] table that have a value for each signal."""
        sides = {key: side for key, side in PER_SIGNAL.items() if hasattr(table, key)}
        return {key: self.values(getattr(table, key), side, key) for key, side in sides.items()}

    def uncertainty(self, whole: Uncertainty, sensor: System | None) -> Uncertainty:
        """`whole` has been checked against the whole plant."""
        spreads: dict[str, Any] = {
            kind: np.array(given)[np.ix_(self.outputs, self.inputs)].tolist()
            for kind in ENTRY_ERRORS
            if is_list(given := getattr(whole, kind))
        }
        measured = self._measurements(sensor) if sensor else self.outputs
        return replace(
            whole,
            **spreads,
            actuator_gain=self.values(whole.actuator_gain, "inputs"),
            noise=None if whole.noise is None else np.array(whole.noise)[measured].tolist(),
            models=[self.plant(model) for model in whole.models],
        )

    def _measurements(self, sensor: System) -> list[int]:
        """The sensor's rows that read the chosen outputs, in the order of those."""
        rows, outputs = sensor.shape
        reads = np.array([[_acts(sensor[i, j]) for j in range(outputs)] for i in range(rows)])
        kept = np.flatnonzero(reads[:, self.outputs].any(axis=1)).tolist()
        if not kept or reads[np.ix_(kept, self.other_outputs)].any():
            raise InputError(
                "The sensor must read the outputs under [design] apart from the others. Control all the "
                "outputs that one measurement mixes, or take that row out of the sensor."
            )
        return sorted(kept, key=lambda i: int(reads[i, self.outputs].argmax()))


def _acts(entry: System) -> bool:
    """For a system from which all that lies on no path has been pruned."""
    return bool(entry.order or entry.D.any())
