"""The files that a table of a plant file names: MATLAB's, numpy's and CSV."""

import warnings
from pathlib import Path
from typing import Any

from unbraid.model.checks import located
from unbraid.model.errors import InputError
from unbraid.model.exact.syntax.values import Matrix
from unbraid.model.io.matlab.script import is_same, read_script
from unbraid.model.io.model_table import Table, Values
from unbraid.model.io.saved_model import Clock, Variable, time_unit_from, with_saved_model
from unbraid.model.io.spreadsheet import read_table
from unbraid.model.io.textfile import read_text

SUFFIXES = (".m", ".mat", ".npz")
# The keys that may name a CSV file.
_MATRICES = ("G", "Gd", "K", "sensor", *"ABCDE", "Bd", "Dd", "gains", "time_constants", "delays")


def with_files_read(
    table: dict[str, Any],
    folder: Path,
    model: str = "G",
    plant: Clock | None = None,
    values: Values | None = None,
) -> dict[str, Any]:
    """The table with the numbers in place of each file that it names.

    `model` is the table's key for a whole system. `plant` is given for every table but the plant's own, and
    the parameters' `values` for that alone.
    """
    table, named = dict(table), [key for key in _MATRICES if str(table.get(key))[-4:].lower() == ".csv"]
    for key in named:
        table[key] = read_table(folder / table[key]).tolist()
    if "B" in named and len(table.get("C", ())) == 1 and _may_be_one_column(table["B"]):
        raise InputError(
            "B has two columns of whole numbers, or one with decimal commas. Write them with a point."
        )
    if (name := table.pop("file", None)) is None:
        return table
    if not isinstance(name, str) or Path(name).suffix.lower() not in SUFFIXES:
        raise InputError(
            'file must name a .m, .mat or .npz file. A CSV file holds one matrix, as in A = "a.csv".'
        )
    with located(str(folder / name)):
        if Path(name).suffix.lower() == ".m":
            return _with_script(table, folder / name, model, plant, values or {})
        return with_saved_model(table, folder / name, model, plant)


def _with_script(table: Table, path: Path, model: str, plant: Clock | None, values: Values) -> Table:
    """With parameters, the table keeps the script itself, so that it can be read again with other values."""
    if model in table or "script" in table:
        raise InputError(f"{model} is given both here and in the plant file. Keep one.")
    text = read_text(path, is_script=True)
    found = read_script(text, table.pop("variable", None), values)
    for name, (line, own) in found.replaced.items():
        given = values[name] if isinstance(values[name], Matrix | tuple) else Matrix.of(values[name])
        if isinstance(own, Matrix) and not is_same(own, given):
            raise InputError(
                f"line {line} gives {name} another value than [parameters] does. Make them agree."
            )
    warnings.warn(f"{path}: {found.note}", stacklevel=2)
    if unit := found.value.properties.get("TimeUnit"):
        table |= time_unit_from(Variable("TimeUnit", unit), table, plant)
    return table | ({"script": text, "variable": found.variable} if values else {model: found.value})


def _may_be_one_column(rows: list[list[float]]) -> bool:
    return (
        len(rows[0]) == 2
        and all(value.is_integer() for row in rows for value in row)
        and min(r[1] for r in rows) >= 0
    )
