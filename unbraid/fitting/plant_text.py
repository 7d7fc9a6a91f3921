"""The plant file of a fitted model: its text, the problem that it loads as, and its place on disk."""

import hashlib
import itertools
import json
import re
import tempfile
import textwrap
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from unbraid.codegen.text import MARK, encoded, render
from unbraid.fitting.tables import WIDTH
from unbraid.ident.logs.reading import Logs
from unbraid.ident.result import Estimate
from unbraid.model.checks import is_list
from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.io.plantfile import read_plant_file
from unbraid.model.io.textfile import read_bytes
from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.showing.display import one_line

# The first line has a digest of the others, by which a file that the user has since edited is known.
_STAMP = f"# {MARK} fit ({{}}). You may edit it.\n"
# The operating point is written to so many digits of each signal's range, however large its level.
LEVEL_DIGITS = 5


def plant_text(estimate: Estimate, logs: Logs, name: str | None, warnings: Sequence[str]) -> str:
    first = logs.records[0]
    source = f"Fitted to {', '.join(logs.names)} by unbraid"
    plant: dict[str, Any] = {"inputs": first.inputs, "outputs": first.outputs, "time_unit": logs.time_unit}
    units = {"input_units": logs.input_units, "output_units": logs.output_units}
    plant |= {key: texts for key, texts in units.items() if any(texts)}
    plant["u0"] = _rounded(estimate.u0, np.vstack([record.u for record in logs.records]))
    plant["y0"] = _rounded(estimate.y0, np.vstack([record.y for record in logs.records]))
    uncertainty: dict[str, Any] = dict(estimate.uncertainty) | ({"noise": logs.noise} if logs.noise else {})
    models = uncertainty.pop("models", ())
    body = render(
        "fitted.toml",
        warnings=[line for text in warnings for line in _comment(f"Warning: {text}")],
        about=_pairs(
            ({"name": name} if name else {}) | {"source": source + (", with warnings" * bool(warnings))}
        ),
        plant=_pairs({**plant, **estimate.model}),
        uncertainty=_pairs(uncertainty),
        # The other models have the plant's dt, and may not repeat it.
        models=[_pairs({key: part for key, part in model.items() if key != "dt"}) for model in models],
    )
    return _stamp(body) + body


def loaded(text: str, name: str) -> Problem:
    """By the reader that `build` uses. `name` holds if the text gives none."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plant.toml")
        path.write_bytes(
            encoded(text if re.search("(?m)^name = ", text) else f"name = {_value(name)}\n{text}")
        )
        try:
            return read_plant_file(path)
        except InputError as error:
            fault = str(error).removeprefix(f"{path}: ")
            raise UnsupportedError(
                f"The fitted model is no valid plant: {fault} Try another --form."
            ) from None


def edited_copy(path: Path) -> dict[str, bytes]:
    """The name and the content of a copy of the plant file, if the user has changed it since the fit."""
    if not path.is_file() or not (content := read_bytes(path)):
        return {}
    if MARK.encode() not in content:
        raise InputError(
            f"{path} exists, and unbraid did not write it. Move it, or choose another name with -o."
        )
    stamp, _, body = content.decode("utf-8", "replace").partition("\n")
    if f"{stamp}\n" == _stamp(body):
        return {}
    names = (f"{path.name}.{number}.bak" for number in itertools.count(1))
    return {next(name for name in names if not path.with_name(name).exists()): content}


def _rounded(levels: Sequence[float], signals: Array) -> list[float]:
    powers = np.ceil(np.log10(np.nanmax(signals, axis=0) - np.nanmin(signals, axis=0)))
    return [round(level, LEVEL_DIGITS - int(power)) for level, power in zip(levels, powers, strict=True)]


def _stamp(body: str) -> str:
    return _STAMP.format(hashlib.sha256(encoded(body)).hexdigest()[:8])


def _comment(text: str) -> list[str]:
    return textwrap.wrap(one_line(text), WIDTH, initial_indent="# ", subsequent_indent="#   ")


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {_value(value)}" for key, value in table.items()]


def _value(value: Any) -> str:
    if isinstance(value, str):
        # TOML's escapes are those of JSON, but it has no surrogates and forbids a plain DEL.
        whole = value.encode("utf-8", "replace").decode()
        return json.dumps(whole, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_value(key)} = {_value(item)}" for key, item in value.items()) + "}"
    if is_list(value) and any(map(is_list, value)):
        return "[\n" + "".join(f"  {_value(row)},\n" for row in value) + "]"
    if is_list(value):
        return f"[{', '.join(map(_value, value))}]"
    return str(int(value)) if isinstance(value, Integral) else repr(float(value))
