"""References and disturbances over time. A signal is a sum of terms, and each term a small table."""

import math
import os
import re
import reprlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unbraid.model.checks import is_list, plain_key, real_array, real_number, respelt, suggestion
from unbraid.model.errors import InputError
from unbraid.model.io.spreadsheet import Titles, read_table
from unbraid.model.lti.matrices import Array

Term = dict[str, Any]
Signal = tuple[Term, ...]
# The first key names the kind of term.
_KEYS = (
    ("step", "at"),
    ("ramp", "at", "until"),
    ("sine", "period", "phase", "at"),
    ("values", "t", "hold"),
    ("csv", "column", "hold"),
    ("function",),
)
# A run shows at least so many periods of a sine.
PERIODS_SHOWN = 3
# A jump's time, counted in steps, is rounded to so many decimals, so that round-off does not move it a step.
EDGE_DECIMALS = 6
# Where in a step a signal is read, as a share of the step. The first two lie either side of a jump.
_OFFSETS = {"before": -1e-9, "after": 1e-9, "mean": 0.5}


def signal(given: Any, folder: Path = Path()) -> Signal:
    """From a number, a table, a function of time, or a list of those. Files are read here."""
    terms = given if is_list(given) else [given]
    return tuple(term for item in terms if (term := _term(item, folder)).get("step") != 0)


def events(terms: Signal) -> list[float]:
    """Times that a run should reach."""
    times = []
    for term in terms:
        if "t" in term:
            times.append(term["t"][-1])
        else:
            times.append(term.get("until", term.get("at", 0.0)) + PERIODS_SHOWN * term.get("period", 0))
    return times


def rests(terms: Signal, first: int, count: int, step: float, side: str) -> bool:
    """Whether the signal is sure to keep one value over these steps, as `add_values` takes them."""
    return all("step" in term and not 0 < _jump(term, first, step, side)[1] <= count for term in terms)


def values_of(terms: Signal, first: int, count: int, step: float, side: str = "after") -> Array:
    """At so many steps, as `add_values` takes them."""
    values = np.zeros(count)
    add_values(values, terms, first, step, side)
    return values


def add_values(total: Array, terms: Signal, first: int, step: float, side: str = "after") -> None:
    """Add the signal at steps `first`, `first` + 1, ..: just "before" each, just "after", or its "mean".

    The mean is over the step that begins there. Before t = 0 every signal is zero.
    """
    for term in terms:
        if "step" in term:
            edge, whole = _jump(term, first, step, side)
            total[max(whole, 0) :] += term["step"]
            if side == "mean" and 0 < whole <= len(total):
                total[whole - 1] += term["step"] * (whole - edge)
        else:
            t = (first + _OFFSETS[side] + np.arange(len(total))) * step
            total[t > 0] += _smooth(term, t[t > 0])


def _jump(term: Term, first: int, step: float, side: str) -> tuple[float, int]:
    """When a step comes, in steps from `first`, and the first of those that has all of it."""
    edge = round(term["at"] / step, EDGE_DECIMALS) - first
    return edge, math.floor(edge) + 1 if side == "before" else math.ceil(edge)


def _smooth(term: Term, t: Array) -> Array:
    if "ramp" in term:
        return np.asarray(term["ramp"] * (t.clip(term["at"], term.get("until")) - term["at"]))
    if "sine" in term:
        angle = 2 * np.pi * (t - term["at"]) / term["period"] + math.radians(term["phase"])
        return np.asarray(term["sine"] * np.sin(angle) * (t > term["at"]))
    if "function" in term:
        return real_array([term["function"](time) for time in t.tolist()], "A signal's function values", 1)
    if term["hold"]:
        return np.asarray(np.r_[0.0, term["values"]][np.searchsorted(term["t"], t)])
    return np.asarray(np.interp(t, term["t"], term["values"], left=0.0))


def _term(item: Any, folder: Path) -> Term:
    if not isinstance(item, Mapping):
        item = {"function" if callable(item) else "step": item}
    item = respelt(item, (key for keys in _KEYS for key in keys))
    keys = next((keys for keys in _KEYS if keys[0] in item), None)
    if not keys or ("function" in item and not callable(item["function"])):
        raise InputError(
            f"{reprlib.repr(dict(item))} is no signal. Give step, ramp, sine, values or csv, as in "
            "{step = 1, at = 10}."
        )
    for key in item.keys() - set(keys):
        raise InputError(f"a {keys[0]} has no key {key!r}. {suggestion(str(key), keys)}")
    if keys[0] in ("values", "csv"):
        return _series(item, folder)
    if keys[0] == "function":
        return dict(item)
    term = {keys[0]: real_number(item[keys[0]], keys[0]), "at": real_number(item.get("at", 0), "at", least=0)}
    if "until" in item:
        term["until"] = real_number(item["until"], "until", above=term["at"])
    if keys[0] == "sine":
        term["period"] = real_number(item.get("period"), "The period of a sine", above=0)
        term["phase"] = real_number(item.get("phase", 0), "phase")
    return term


def _series(item: Mapping[str, Any], folder: Path) -> Term:
    if "csv" in item:
        if not isinstance(item["csv"], str | os.PathLike):
            raise InputError('csv must be a path in quotes, as in {csv = "feed.csv"}.')
        t, values = read_table(folder / item["csv"], partial(_columns, item.get("column"))).T
    else:
        t, values = real_array(item.get("t"), "t", 1), real_array(item["values"], "values", 1)
    if len(t) != len(values) or not len(t):
        raise InputError(f"there are {len(t)} times and {len(values)} values. Give one time per value.")
    if (np.diff(t) < 0).any():
        raise InputError(f"time runs backward after t = {t[np.argmax(np.diff(t) < 0)]:g}. Sort the rows.")
    if not isinstance(hold := item.get("hold", False), bool):
        raise InputError("hold must be true or false.")
    return {"values": values.tolist(), "t": t.tolist(), "hold": hold}


def _columns(column: Any, titles: list[Titles]) -> list[int]:
    """That of the times, which is the first unless another is so named, and that of the values."""
    timed = [
        k for k, names in enumerate(titles) if any(re.fullmatch(r"(?i:time)\b.*|t", name) for name in names)
    ]
    time = min(timed, default=0)
    others = [k for k in range(len(titles)) if k != time]
    if not others:
        raise InputError("there is one column. Give the times in the first, and the values in the second.")
    found = others if column is None else [k for k in others if column in (k + 1, *titles[k])]
    found = found or [k for k in others if plain_key(str(column)) in map(plain_key, titles[k])]
    if len(found) != 1:
        listed = ", ".join(repr(titles[k][-1]) if titles[k] else str(k + 1) for k in others)
        raise InputError(f"the times are in column {time + 1}. Set column to one of {listed}.")
    return [time, found[0]]
