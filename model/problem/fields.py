"""The fields of a problem as it holds them, each checked against the plant."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from unbraid.model.checks import is_list, per_signal, signal_names
from unbraid.model.errors import InputError
from unbraid.model.exact.expression import Parameters
from unbraid.model.io.convert import convert
from unbraid.model.lti.system import System
from unbraid.model.selection import PER_SIGNAL, Selection, chosen_names, named_signals
from unbraid.model.settings import Options, Target


def at_outputs(given: Any, key: str, side: str, plant: System, values: Parameters) -> System | None:
    """A system whose `side`, "rows" or "columns", belongs to the plant's outputs."""
    if given is None:
        return None
    system = convert(given, key, plant.dt, values)
    if (count := system.shape[side == "columns"]) != plant.shape[0]:
        raise InputError(f"{key} has {count} {side}; give it one per output ({plant.shape[0]}).")
    return system


def levels(given: Any, count: int, key: str, signal: str) -> tuple[float, ...] | None:
    return None if given is None else per_signal(given, count, key, signal)


def units(given: Any, count: int, key: str) -> tuple[str, ...] | None:
    if given is None:
        return None
    if not is_list(given) or [type(unit) for unit in given] != [str] * count:
        raise InputError(f'{key} must be a list of {count} texts, such as "kg/h". Use "" for none.')
    return tuple(given)


def disturbance_fields(
    load: System | None, given_names: Sequence[str] | None, measured: Sequence[str | int], d0: Any
) -> dict[str, Any]:
    """`disturbance`, `disturbance_names`, `measured` and `d0`."""
    if load is None:
        if given_names is None and d0 is None and not measured:
            return {}
        raise InputError(
            "disturbances, measured and d0 need a model of how the disturbances act. Give Gd, or Bd beside B."
        )
    count = load.shape[1]
    if given_names is None and load.inputs != signal_names(None, count, "inputs", "u"):
        given_names = load.inputs
    names = signal_names(given_names, count, "disturbances", "d")
    return {
        "disturbance": load if given_names is None else load.named(names),
        "disturbance_names": None if given_names is None else names,
        "measured": named_signals(measured, names, "measured"),
        "d0": levels(d0, count, "d0", "disturbance"),
    }


def checked_settings(options: Options, target: Target, plant: System) -> tuple[Options, Target]:
    outputs = chosen_names(options.outputs, plant.outputs, "outputs")
    inputs = chosen_names(options.inputs, plant.inputs, "inputs")
    options = replace(options, outputs=outputs, inputs=inputs)
    if not (outputs or inputs):
        return options._checked(plant), target._checked(plant)
    # They are checked on the selected part. A list stays as it is given, for either set of signals.
    chosen = Selection.of(plant, outputs, inputs)
    part = plant[chosen.outputs, chosen.inputs]
    return (
        replace(replace(options, **chosen.settings(options))._checked(part), **_per_signal(options)),
        replace(replace(target, **chosen.settings(target))._checked(part), **_per_signal(target)),
    )


def check_new_selection(settings: Mapping[str, Any], options: Options, target: Target, plant: System) -> None:
    """A list for the signals that were selected so far must not pass on to those that `settings` select."""
    for key, given in (_per_signal(options) | _per_signal(target)).items():
        names = getattr(plant, side := PER_SIGNAL[key])
        if side not in settings or key in settings or not is_list(given) or len(given) == len(names):
            continue
        if chosen_names(settings[side], names, side) != getattr(options, side):
            raise InputError(f"{key} is given for the {side} that were selected before. Give it anew.")


def _per_signal(table: Options | Target) -> dict[str, Any]:
    given = {key: getattr(table, key) for key in PER_SIGNAL if hasattr(table, key)}
    return {key: tuple(value) if is_list(value) else value for key, value in given.items()}
