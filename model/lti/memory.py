"""Results that are kept, so that a design, its report and the next trial of a setting share their work.

They are found again by the content of the arguments, since each step builds its problem and systems anew.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, ParamSpec, TypeVar

import flint
import numpy as np
from threadpoolctl import ThreadpoolController

from unbraid.model.exact.entry import Entry
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti.system import System

# For each function. That covers the sub-plants and the candidates of a few plants.
MAX_KEPT = 32
_P = ParamSpec("_P")
_R = TypeVar("_R")
_KEPT: dict[Callable[..., Any], OrderedDict[Hashable, Any]] = {}
_LOCK = threading.Lock()
_LIBRARIES = ThreadpoolController()


def remembered(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """For a function whose result depends on its arguments alone, and is changed by no caller."""
    kept = _KEPT[function] = OrderedDict()

    @functools.wraps(function)
    def recalled(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        key = content((arguments, keywords))
        with _LOCK:
            if key in kept:
                kept.move_to_end(key)
                return kept[key]  # type: ignore[no-any-return]
        # The round-off of a threaded sum would make the result depend on who asked first.
        with single_threaded():
            result = function(*arguments, **keywords)
        with _LOCK:
            kept[key] = result
            if len(kept) > MAX_KEPT:
                kept.popitem(last=False)
        return result

    return recalled


def single_threaded() -> Any:
    """A context in which no sum's order depends on the number of cores. The optimiser magnifies round-off."""
    return _LIBRARIES.limit(limits=1, user_api="blas")


def forget() -> None:
    """Drop all that is kept, for instance before a time is measured."""
    with _LOCK:
        for kept in _KEPT.values():
            kept.clear()


def content(value: Any) -> Any:
    """A key that two values share only if they hold the same.

    A class that is no dataclass can name what it is made from in `made_from`. Anything else equals nothing.
    """
    if value is None or isinstance(value, str | bytes | int | float | complex | range | np.generic):
        return type(value), value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, tuple | list):
        return type(value), *map(content, value)
    if isinstance(value, Mapping):
        return Mapping, *map(content, value.items())
    if isinstance(value, flint.fmpq):
        return flint.fmpq, int(value.p), int(value.q)
    if isinstance(value, Entry):
        return Entry, *(f"{time} {part.num} / {part.den}" for time, part in value)
    if isinstance(value, TransferMatrix):
        return TransferMatrix, content((value.rows, value.dt))
    if isinstance(value, System):
        return System, content({name: part for name, part in vars(value).items() if name != "resolvent"})
    if hasattr(value, "made_from"):
        return type(value), content(value.made_from)
    if is_dataclass(value):
        return type(value), *(content(getattr(value, item.name)) for item in fields(value))
    return object()
