"""Plant files: TOML on disk, and the same tables inside design.json."""

import tomllib
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from unbraid.model.checks import is_list, located, real_number, rectangular, suggestion
from unbraid.model.convert import convert
from unbraid.model.errors import InputError
from unbraid.model.problem import Options, Problem, Target
from unbraid.model.scenario import Scenario, StudyPlan, signals
from unbraid.model.system import System
from unbraid.model.textfile import read_text

Table = dict[str, Any]
_STATE_SPACE = ("A", "B", "C", "D")
_MODEL = ("G", *_STATE_SPACE, "dt")
_PER_SIGNAL = ("u0", "y0", "input_units", "output_units")
_KEYS = {
    "": ("name", "source", "plant", "design", "target", "controller", "scenario", "study"),
    "plant": ("inputs", "outputs", "time_unit", *_MODEL, "sensor", "Gd", *_PER_SIGNAL),
    "design": tuple(item.name for item in fields(Options)),
    "target": tuple(item.name for item in fields(Target)),
    "controller": ("K", *_MODEL[1:]),
    "scenario.NAME": tuple(item.name for item in fields(Scenario))[1:],
    "study": tuple(item.name for item in fields(StudyPlan)),
    "scenario.NAME.plant": (*_MODEL[:-1], "sensor", "Gd"),
}


def read_plant_file(path: Path) -> Problem:
    with located(str(path)):
        try:
            document = tomllib.loads(read_text(path))
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"this is not valid TOML: {error}. Check the brackets, and put each expression in quotes."
            ) from None
        return from_tables({"name": path.stem} | document, path.parent)


def from_tables(document: Table, folder: Path = Path()) -> Problem:
    """Paths in the tables are relative to `folder`."""
    _check_keys(document, "")
    tables = {
        section: document.get(section, {}) for section in ("plant", "design", "target", "controller", "study")
    }
    for section, table in tables.items():
        _check_keys(table, section)
    table = tables["plant"]
    with located("[plant]"):
        dt = real_number(table.get("dt", 0), "dt", least=0)
        plant = _model(table, "G", dt).named(table.get("inputs"), table.get("outputs"))
        parts = _sensor_and_load(table, dt)
    with located("[controller]"):
        own = tables["controller"]
        controller = _model(own, "K", real_number(own.get("dt", dt), "dt", least=0)) if own else None
    with located("[study]"):
        study = StudyPlan(**tables["study"])
    scenarios = document.get("scenario", {})
    if not isinstance(scenarios, dict) or not all(isinstance(item, dict) for item in scenarios.values()):
        raise InputError("a scenario needs a name. Start it with a line such as [scenario.startup].")
    return Problem(
        plant,
        name=document["name"],
        source=document.get("source", ""),
        time_unit=table.get("time_unit", "s"),
        **parts,
        **{key: table.get(key) for key in _PER_SIGNAL},
        controller=controller,
        scenarios=tuple(_scenario(name, item, dt, folder) for name, item in scenarios.items()),
        study=study,
        options=Options(**tables["design"]),
        target=Target(**tables["target"]),
    )


def to_tables(problem: Problem) -> Table:
    """What `from_tables` turns back into the same problem."""
    plant, own = problem.plant, problem.controller
    about = {"inputs": plant.inputs, "outputs": plant.outputs, "time_unit": problem.time_unit, "dt": plant.dt}
    extras = {
        "controller": {"K": _stored(own), "dt": own.dt} if own else {},
        "scenario": {scenario.name: _scenario_table(scenario, plant.dt) for scenario in problem.scenarios},
        "study": _settings(problem.study, StudyPlan()),
    }
    return {
        "name": problem.name,
        "source": problem.source,
        "plant": about
        | _systems(problem)
        | {key: at for key in _PER_SIGNAL if (at := getattr(problem, key))},
        "design": _settings(problem.options),
        "target": _settings(problem.target),
    } | {key: table for key, table in extras.items() if table}


def _settings(given: Any, defaults: Any = None) -> Table:
    table = {item.name: getattr(given, item.name) for item in fields(given)}
    return {
        key: value
        for key, value in table.items()
        if value is not None and (is_list(value) or value != getattr(defaults, key, None))
    }


def _systems(problem: Problem) -> Table:
    parts = {"G": problem.plant, "sensor": problem.sensor, "Gd": problem.disturbance}
    return {key: _stored(part) for key, part in parts.items() if part}


def _stored(system: System) -> Any:
    return system.exact.texts() if system.exact else system_table(system)


def _scenario(name: str, table: Table, dt: float, folder: Path) -> Scenario:
    with located(f"[scenario.{name}]"):
        _check_keys(table, "scenario.NAME")
        table = table | {
            key: signals(table.get(key, ()), key, folder) for key in ("references", "disturbances")
        }
        if "plant" in table:
            _check_keys(table["plant"], "scenario.NAME.plant")
            table["plant"] = Problem(_model(table["plant"], "G", dt), **_sensor_and_load(table["plant"], dt))
        return Scenario(name=name, **table)


def _scenario_table(scenario: Scenario, dt: float) -> Table:
    table = _settings(scenario, Scenario(name=scenario.name))
    if (plant := scenario.plant) is not None:
        true = (
            plant if isinstance(plant, Problem) else Problem(convert(plant, "A stored scenario's plant", dt))
        )
        table["plant"] = _systems(true)
    return table


def system_table(system: System) -> Table:
    matrices = {key: (M + 0.0).tolist() for key, M in zip(_STATE_SPACE, system._matrices, strict=True)}
    return matrices | {"delays": system.delays.tolist(), "dt": system.dt}


def system_from_table(table: Table) -> System:
    A, B, C, D = (table[key] for key in _STATE_SPACE)
    return System(A, B, C, D, delays=table["delays"], dt=table["dt"])


def _part(value: Any, what: str, dt: float) -> System:
    stored = isinstance(value, dict) and value.keys() == {*_STATE_SPACE, "delays", "dt"}
    return convert(system_from_table(value) if stored else value, what, dt)


def _sensor_and_load(table: Table, dt: float) -> Table:
    return {
        name: _part(table[key], key, dt)
        for name, key in (("sensor", "sensor"), ("disturbance", "Gd"))
        if key in table
    }


def _model(table: Table, name: str, dt: float) -> System:
    given = [key for key in _STATE_SPACE if key in table]
    if name in table and given:
        raise InputError(f"both {name} and {given[0]} are given. Keep either {name}, or A, B, C and D.")
    if name in table:
        return _part(table[name], name, dt)
    if not given:
        raise InputError(f'the model is missing. Give {name} = [["1/(s+1)", ...], ...], or A, B and C.')
    for key in "ABC":
        if key not in table:
            raise InputError(f"{key} is missing. State space needs A, B and C.")
    A, B, C, D = (_numbers(table[key], key) if key in table else None for key in _STATE_SPACE)
    return System(A or [], B or [], C or [], D, dt=dt)


def _numbers(rows: Any, what: str) -> Sequence[Sequence[float]]:
    return [
        [real_number(value, f"{what}, row {i}, column {j},") for j, value in enumerate(row, 1)]
        for i, row in enumerate(rectangular(rows, what), 1)
    ]


def _check_keys(table: Any, section: str) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{section} must be a table. Start it with the line [{section}].")
    for key in table:
        if key not in _KEYS[section]:
            home = next((name for name, keys in _KEYS.items() if key in keys), None)
            advice = suggestion(key, _KEYS[section]) if home is None else f"It belongs {_place(home)}."
            raise InputError(f"the key {key!r} is unknown {_place(section)}. {advice}")


def _place(section: str) -> str:
    return f"under [{section}]" if section else "at the top of the file"
