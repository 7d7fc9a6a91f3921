"""Plant files: TOML on disk, and the same tables inside design.json."""

import codecs
import tomllib
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from unbraid.model.checks import located, real_number, rectangular, suggestion
from unbraid.model.convert import convert
from unbraid.model.errors import InputError
from unbraid.model.problem import Options, Problem, Target
from unbraid.model.system import System

MAX_FILE_BYTES = 64 * 2**20
Table = dict[str, Any]
_STATE_SPACE = ("A", "B", "C", "D")
_KEYS = {
    "": ("name", "source", "plant", "design", "target"),
    "plant": ("inputs", "outputs", "time_unit", "G", *_STATE_SPACE, "dt", "sensor", "Gd"),
    "design": tuple(item.name for item in fields(Options)),
    "target": tuple(item.name for item in fields(Target)),
}


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError("there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Give the path of a plant file.") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"the file is larger than {MAX_FILE_BYTES >> 20} MB. Reduce the model.")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8 text. Save the file as UTF-8.") from None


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
        return from_tables({"name": path.stem} | document)


def from_tables(document: Table) -> Problem:
    _check_keys(document, "")
    tables = {section: document.get(section, {}) for section in ("plant", "design", "target")}
    for section, table in tables.items():
        _check_keys(table, section)
    table = tables["plant"]
    with located("[plant]"):
        dt = real_number(table.get("dt", 0), "dt", least=0)
        plant = _plant(table, dt).named(table.get("inputs"), table.get("outputs"))
        sensor, load = (_part(table[key], key, dt) if key in table else None for key in ("sensor", "Gd"))
    return Problem(
        plant,
        name=document["name"],
        source=document.get("source", ""),
        time_unit=table.get("time_unit", "s"),
        sensor=sensor,
        disturbance=load,
        options=Options(**tables["design"]),
        target=Target(**tables["target"]),
    )


def to_tables(problem: Problem) -> Table:
    """What `from_tables` turns back into the same problem."""
    plant = problem.plant
    parts = {"G": plant, "sensor": problem.sensor, "Gd": problem.disturbance}
    return {
        "name": problem.name,
        "source": problem.source,
        "plant": {
            "inputs": plant.inputs,
            "outputs": plant.outputs,
            "time_unit": problem.time_unit,
            "dt": plant.dt,
        }
        | {
            key: part.exact.texts() if part.exact else system_table(part)
            for key, part in parts.items()
            if part
        },
        "design": {key: value for key, value in asdict(problem.options).items() if value is not None},
        "target": {key: value for key, value in asdict(problem.target).items() if value is not None},
    }


def system_table(system: System) -> Table:
    matrices = {key: (M + 0.0).tolist() for key, M in zip(_STATE_SPACE, system._matrices, strict=True)}
    return matrices | {"delays": system.delays.tolist(), "dt": system.dt}


def system_from_table(table: Table) -> System:
    A, B, C, D = (table[key] for key in _STATE_SPACE)
    return System(A, B, C, D, delays=table["delays"], dt=table["dt"])


def _part(value: Any, what: str, dt: float) -> System:
    stored = isinstance(value, dict) and value.keys() == {*_STATE_SPACE, "delays", "dt"}
    return convert(system_from_table(value) if stored else value, what, dt)


def _plant(table: Table, dt: float) -> System:
    given = [key for key in _STATE_SPACE if key in table]
    if "G" in table and given:
        raise InputError(f"both G and {given[0]} are given. Keep either G, or A, B, C and D.")
    if "G" in table:
        return _part(table["G"], "G", dt)
    if not given:
        raise InputError('the model is missing. Give G = [["1/(s+1)", ...], ...], or A, B and C.')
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
