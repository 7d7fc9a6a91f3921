"""Matrices from other files: MATLAB's, numpy's and CSV."""

import io
import math
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from unbraid.model.checks import located, plain_key
from unbraid.model.errors import InputError
from unbraid.model.reading.spreadsheet import read_table
from unbraid.model.reading.textfile import MAX_FILE_BYTES, read_bytes

SUFFIXES = (".mat", ".npz")
_NAMES = {key.lower(): key for key in ("A", "B", "C", "D", "dt", "input_delays", "output_delays")}
_NAMES |= {"ts": "dt", "inputdelay": "input_delays", "outputdelay": "output_delays"}
_MATRICES = ("G", "Gd", "K", "sensor", "A", "B", "C", "D", "gains", "time_constants", "delays")
_HOW_TO_SAVE = {
    ".mat": "In MATLAB, run: [A,B,C,D] = ssdata(sys); save('plant.mat','A','B','C','D','-v7')",
    ".npz": "Save it with numpy.savez('plant.npz', A=A, B=B, C=C, D=D).",
}


def with_files_read(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The table with the numbers in place of each file that it names."""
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
            'file must name a .mat or .npz file. A CSV file holds one matrix, as in A = "a.csv".'
        )
    with located(str(folder / name)):
        found = _read(folder / name)
    for key in found.keys() & table.keys():
        if found[key] and found[key] != table[key]:
            raise InputError(f"{key} is given both here and in {name}. Keep one.")
    return found | table


def _may_be_one_column(rows: list[list[float]]) -> bool:
    return (
        len(rows[0]) == 2
        and all(value.is_integer() for row in rows for value in row)
        and min(r[1] for r in rows) >= 0
    )


def _read(path: Path) -> dict[str, Any]:
    data, suffix = io.BytesIO(read_bytes(path)), path.suffix.lower()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            arrays = _from_matlab(data) if suffix == ".mat" else _from_numpy(data)
    except InputError:
        raise
    except Exception as error:  # The readers fail on a damaged file in many ways.
        cause = (
            "it is in the format of -v7.3"
            if isinstance(error, NotImplementedError)
            else "it is damaged or of another kind"
        )
        raise InputError(f"cannot be read: {cause}. {_HOW_TO_SAVE[suffix]}") from None
    found: dict[str, Any] = {}
    for name in sorted(arrays, key=str.islower, reverse=True):  # Of a and A, the second counts.
        if key := _NAMES.get(plain_key(name)):
            found[key] = _numbers(arrays[name], name, key)
    if missing := [key for key in "ABC" if key not in found]:
        raise InputError(f"it has no matrix {missing[0]}. {_HOW_TO_SAVE[suffix]}")
    if np.shape(found["B"]) == (1, len(found["A"])):  # A vector.
        found["B"] = np.transpose(found["B"]).tolist()
    return {key: value for key, value in found.items() if value != []}


def _from_matlab(data: io.BytesIO) -> dict[str, Any]:
    from scipy import io as matlab

    listed = matlab.whosmat(data)
    wanted = [(name, shape) for name, shape, kind in listed if plain_key(name) in _NAMES or kind == "struct"]
    _check_size(8 * sum(math.prod(shape) for _, shape in wanted))
    arrays = matlab.loadmat(data, variable_names=[name for name, _ in wanted])
    structs = [item for item in arrays.values() if getattr(item, "size", 0) == 1 and item.dtype.names]
    if len(structs) == 1 and not {"A", "a"} & arrays.keys():
        return {name: structs[0][name].item() for name in structs[0].dtype.names}
    return dict(arrays)


def _from_numpy(data: io.BytesIO) -> dict[str, Any]:
    _check_size(sum(item.file_size for item in zipfile.ZipFile(data).infolist()))
    data.seek(0)
    archive = np.load(data, allow_pickle=False)
    return {name: archive[name] for name in archive.files if plain_key(name) in _NAMES}


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"it unpacks to more than {MAX_FILE_BYTES >> 20} MB. Save only the model, and reduce it."
        )


def _numbers(array: Any, name: str, key: str) -> Any:
    array = array.toarray() if hasattr(array, "toarray") else np.asarray(array)
    if array.dtype.kind not in "biuf" or array.ndim > 2 or (key == "dt" and array.size != 1):
        raise InputError(
            f"{name} is no {'number' if key == 'dt' else 'matrix of real numbers'}. Save it as one."
        )
    if key == "dt":
        return float(array.item())
    return (np.atleast_2d(array) if len(key) == 1 and array.size else array.ravel()).astype(float).tolist()
