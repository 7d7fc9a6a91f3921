"""Plant files: TOML on disk, and the same tables inside design.json."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from unbraid.model.checks import is_list, located, plain_key, real_number, respelt, suggestion
from unbraid.model.errors import InputError
from unbraid.model.io.convert import convert
from unbraid.model.io.datafiles import SUFFIXES, with_files_read
from unbraid.model.io.ideal_pid import as_controller
from unbraid.model.io.model_table import (
    DISTURBANCE_MATRICES,
    MODEL_KEYS,
    Table,
    model,
    models,
    parameter_values,
    system_table,
)
from unbraid.model.io.saved_model import Clock
from unbraid.model.io.tomltext import read_toml
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.problem.tabulated import problem_of_table
from unbraid.model.scenario import Scenario, StudyPlan, courses, events_of, signals
from unbraid.model.schedule.table import LEVELS, Local, ModelTable, checked_ranges
from unbraid.model.settings import Options, Target
from unbraid.model.time_units import time_unit_named
from unbraid.model.uncertainty.description import Uncertainty

_PER_SIGNAL = (*LEVELS, "input_units", "output_units")
_PARTS = ("G", *MODEL_KEYS, "file", "sensor", "Gd", *DISTURBANCE_MATRICES)
_TABLES = ("plant", "uncertainty", "design", "target", "controller", "study")
_OF_TABLE = ("models", "same_states")  # The keys of [schedule] that are no parameters.
_KEYS = {
    "": ("name", "source", "parameters", "schedule", "scenario", *_TABLES),
    "plant": ("inputs", "outputs", "disturbances", "measured", "time_unit", "dt", *_PARTS, *_PER_SIGNAL),
    "design": tuple(item.name for item in fields(Options)),
    "target": tuple(item.name for item in fields(Target)),
    "controller": ("K", "dt", *MODEL_KEYS, "file"),
    "scenario.NAME": tuple(item.name for item in fields(Scenario))[1:],
    "study": tuple(item.name for item in fields(StudyPlan)),
    "scenario.NAME.plant": _PARTS,
    "uncertainty": tuple(item.name for item in fields(Uncertainty)),
    "uncertainty.models": ("G", *MODEL_KEYS, "file"),
    "schedule.models": (*_PARTS, *LEVELS, "dt", "uncertainty"),
}


def read_plant_file(path: Path, variable: str | None = None) -> Problem:
    """A .m, .mat or .npz file stands for a plant file that names nothing else.

    `variable` picks the plant among the variables of a MATLAB script, in place of the file's own key.
    """
    chosen = {} if variable is None else {"variable": variable}
    if path.suffix.lower() in SUFFIXES:
        table = with_files_read({"file": str(path)} | chosen, Path())
        return from_tables({"name": path.stem, "plant": table})
    with located(str(path)):
        document = {"name": path.stem} | _checked(read_toml(path), "")
        document["plant"] = _checked(document.get("plant", {}), "plant") | chosen
        return from_tables(document, path.parent)


def from_tables(document: Table, folder: Path = Path()) -> Problem:
    """Paths in the tables are relative to `folder`."""
    document = _checked(document, "")
    tables = {key: _checked(document.get(key, {}), key) for key in _TABLES}
    parameters = document.get("parameters", {})
    values = parameter_values(parameters)
    if not isinstance(schedule := document.get("schedule", {}), dict):
        raise InputError("schedule must be a table. Start it with the line [schedule].")
    ranges = {key: ends for key, ends in schedule.items() if plain_key(key) not in _OF_TABLE}
    make: Callable[..., Problem]
    if of_table := respelt({key: item for key, item in schedule.items() if key not in ranges}, _OF_TABLE):
        table, by_point = _model_table(of_table, ranges, tables["plant"], parameters, folder)
        plant = by_point.models[0].plant
        make = partial(problem_of_table, by_point, inputs=table.get("inputs"), outputs=table.get("outputs"))
    else:
        with located("[plant]"):
            table = with_files_read(tables["plant"], folder, values=values)
            plant, sensor, load = models(table, _sample_time(table, None), values)
            plant = plant.named(table.get("inputs"), table.get("outputs"))
        written = {key: table[key] for key in _PARTS if key in table and values}
        make = partial(Problem, plant, sensor=sensor, disturbance=load, _table=written)
    clock = Clock(plant.dt, table.get("time_unit", "s"))
    with located("[controller]"):
        own = with_files_read(tables["controller"], folder, "K", clock)
        controller = (
            model(own, "K", _sample_time(own, plant.dt or None), values, as_controller) if own else None
        )
    with located("[study]"):
        study = StudyPlan(**tables["study"])
    scenarios = document.get("scenario", {})
    if not isinstance(scenarios, dict) or not all(isinstance(item, dict) for item in scenarios.values()):
        raise InputError("a scenario needs a name. Start it with a line such as [scenario.startup].")
    return make(
        name=document["name"],
        source=document.get("source", ""),
        time_unit=clock.time_unit,
        disturbance_names=table.get("disturbances"),
        measured=table.get("measured", ()),
        **{key: table.get(key) for key in _PER_SIGNAL},
        parameters=parameters,
        schedule=ranges,
        controller=controller,
        scenarios=tuple(_scenario(name, item, clock, values, folder) for name, item in scenarios.items()),
        uncertainty=_uncertainty(tables["uncertainty"], clock, values, folder),
        study=study,
        options=Options(**tables["design"]),
        target=Target(**tables["target"]),
    )


def _model_table(
    schedule: Table, ranges: Table, shared: Table, parameters: Any, folder: Path
) -> tuple[Table, ModelTable]:
    """[plant], with what the models' own plant files add to it, and the table of [[schedule.models]]."""
    if not is_list(items := schedule.get("models", 0)) or not all(isinstance(item, dict) for item in items):
        raise InputError("[schedule]: start each of the models with the line [[schedule.models]].")
    with located("[schedule]"):
        names = list(checked_ranges(ranges or None))
    if given := [key for key in shared if key in _PARTS and key not in ("sensor", "Gd")]:
        raise InputError(
            f"[plant]: {given[0]} is given here and by [[schedule.models]]. Move it into a model there."
        )
    common = {key: shared[key] for key in ("sensor", "Gd", "dt", *LEVELS) if key in shared}
    about, found = {key: item for key, item in shared.items() if key not in common}, []
    for number, item in enumerate(items, 1):
        with located(f"[schedule]: model {number}"):
            if missing := [name for name in names if name not in item]:
                raise InputError(
                    f"it does not say at which {missing[0]} it holds. Add {missing[0]} = ... to it."
                )
            point = {name: real_number(item[name], name) for name in names}
            own = _checked({key: part for key, part in item.items() if key not in point}, "schedule.models")
            if str(own.get("file")).lower().endswith(".toml"):
                one = _model_from_file(own, about, folder)
            else:
                uncertainty = own.pop("uncertainty", {})
                plant = (
                    common
                    | {key: about[key] for key in ("time_unit", "inputs", "outputs") if key in about}
                    | own
                )
                document = {
                    "name": "",
                    "parameters": {**parameters, **point},
                    "plant": plant,
                    "uncertainty": uncertainty,
                }
                one = from_tables(document, folder)
            found.append((tuple(point.values()), one.local))
    with located("[schedule]"):
        return about, ModelTable.of(names, found, schedule.get("same_states") is True)


def _model_from_file(table: Table, about: Table, folder: Path) -> Problem:
    """A plant file, as `unbraid fit` writes it. Its unit of time goes into `about`."""
    if len(table) > 1:
        raise InputError(
            "a plant file holds the whole model. Leave out the keys beside file, or move them into it."
        )
    path = folder / table["file"]
    with located(str(path)):
        document = {"name": path.stem} | _checked(read_toml(path), "")
        if "schedule" in document:
            raise InputError("this model has a schedule of its own. Name a plant file with one model.")
        one = from_tables(document, path.parent)
    unit = time_unit_named(about.setdefault("time_unit", one.time_unit))
    if one.time_unit != unit:
        raise InputError(
            f"its times are in {one.time_unit}, and the plant's in {unit}. Give all the same time_unit."
        )
    return one


def to_tables(problem: Problem) -> Table:
    """What `from_tables` turns back into the same problem."""
    plant, own = problem.plant, problem.controller
    about: Table = {
        "inputs": plant.inputs,
        "outputs": plant.outputs,
        "time_unit": problem.time_unit,
        "dt": plant.dt,
    }
    about |= {
        key: names
        for key, names in (("disturbances", problem.disturbance_names), ("measured", problem.measured))
        if names
    }
    systems, schedule = _systems(problem), dict[str, Any](problem.schedule)
    per_signal: tuple[str, ...] = _PER_SIGNAL
    if table := problem.table:
        systems, per_signal = {}, tuple(key for key in _PER_SIGNAL if key not in LEVELS)
        pairs = zip(table.grid.points, table.models, strict=True)
        schedule["models"] = [table.grid.named(point) | _local_table(local) for point, local in pairs]
        schedule["same_states"] = table.shares_states
    extras = {
        "schedule": schedule,
        "controller": {"K": _stored(own), "dt": own.dt} if own else {},
        "scenario": {scenario.name: _scenario_table(scenario, plant.dt) for scenario in problem.scenarios},
        "parameters": problem.parameters,
        "study": _settings(problem.study, StudyPlan()),
        "uncertainty": _uncertainty_table(problem.uncertainty),
    }
    return {
        "name": problem.name,
        "source": problem.source,
        "plant": about | systems | {key: at for key in per_signal if (at := getattr(problem, key))},
        "design": _settings(problem.options),
        "target": {key: value for key, value in _settings(problem.target).items() if value is not False},
    } | {key: table for key, table in extras.items() if table}


def _sample_time(table: Table, default: float | None) -> float | None:
    return real_number(table["dt"], "dt", least=0) if "dt" in table else default


def _settings(given: Any, defaults: Any = None) -> Table:
    table = {item.name: getattr(given, item.name) for item in fields(given)}
    return {
        key: value
        for key, value in table.items()
        if value is not None and (is_list(value) or value != getattr(defaults, key, None))
    }


def _systems(problem: Problem) -> Table:
    parts = problem.written or {"G": problem.plant, "sensor": problem.sensor, "Gd": problem.disturbance}
    return {
        key: _stored(part) if isinstance(part, System) else part
        for key, part in parts.items()
        if part is not None
    }


def _local_table(local: Local) -> Table:
    systems = {"G": local.plant, "sensor": local.sensor, "Gd": local.disturbance}
    parts = {key: part and _stored(part) for key, part in systems.items()}
    parts |= {key: getattr(local, key) for key in LEVELS} | {
        "uncertainty": _uncertainty_table(local.uncertainty)
    }
    return {key: part for key, part in parts.items() if part}


def _stored(system: System) -> Any:
    entries = system.ideal or system.exact
    return entries.texts() if entries else system_table(system)


def _other_model(table: Any, section: str, clock: Clock, folder: Path) -> Table:
    """The table of a model that stands in for the plant, with its file read."""
    written = with_files_read(_checked(table, section), folder, "G", clock)
    if not math.isclose(own := written.get("dt", clock.dt), clock.dt):
        raise InputError(
            f"the true plant's file has the sample time (Ts or dt) {own:g}, but the model has "
            f"dt = {clock.dt:g}, where 0 is continuous. Convert one of them, so that both agree."
        )
    return written


def _uncertainty(table: Table, clock: Clock, values: Table, folder: Path) -> Uncertainty:
    if not is_list(given := table.get("models", ())):
        return Uncertainty(**table)  # The Problem refuses it.
    others = []
    for number, item in enumerate(given, 1):
        with located(f"[uncertainty]: model {number}"):
            written = item if isinstance(item, dict) else {"G": item}
            others.append(
                model(_other_model(written, "uncertainty.models", clock, folder), "G", clock.dt, values)
            )
    return replace(Uncertainty(**table), models=others)


def _uncertainty_table(given: Uncertainty) -> Table:
    table = _settings(given, Uncertainty()) | {"models": [{"G": _stored(other)} for other in given.models]}
    return {key: value for key, value in table.items() if key != "models" or value}


def _scenario(name: str, table: Table, clock: Clock, values: Table, folder: Path) -> Scenario:
    with located(f"[scenario.{name}]"):
        table = _checked(table, "scenario.NAME")
        table |= {key: signals(table.get(key, ()), key, folder) for key in ("references", "disturbances")}
        table["schedule"] = courses(table.get("schedule", {}), folder)
        table["manual"] = events_of(table.get("manual", {}), "manual", folder)
        if "plant" in table:
            written = _other_model(table["plant"], "scenario.NAME.plant", clock, folder)
            plant, sensor, load = models(written, clock.dt, values)
            table["plant"] = Problem(plant, sensor=sensor, disturbance=load)
        return Scenario(name=name, **table)


def _scenario_table(scenario: Scenario, dt: float) -> Table:
    table = _settings(scenario, Scenario(name=scenario.name))
    if (plant := scenario.plant) is not None:
        true = (
            plant if isinstance(plant, Problem) else Problem(convert(plant, "A stored scenario's plant", dt))
        )
        table["plant"] = _systems(true)
    return table


def _checked(table: Any, section: str) -> Table:
    if not isinstance(table, dict):
        raise InputError(f"{section} must be a table. Start it with the line [{section}].")
    for key in (spelt := respelt(table, _KEYS[section])):
        if key not in _KEYS[section]:
            homes = [name for name, keys in _KEYS.items() if plain_key(key) in map(plain_key, keys)]
            advice = suggestion(key, _KEYS[section])
            if homes and f"{key}s" not in _KEYS[section]:
                advice = f"It belongs {_place(homes[0])}."
            raise InputError(f"the key {key!r} is unknown {_place(section)}. {advice}")
    return spelt


def _place(section: str) -> str:
    return f"under [{section}]" if section else "at the top of the file"
