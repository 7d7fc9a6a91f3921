"""Checks of users' values, shared by the plant file and the Python API."""

import difflib
import math
import re
import reprlib
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Complex, Integral, Real
from typing import Any

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.lti.matrices import Array

Numbers = float | Sequence[float]


@contextmanager
def located(place: str) -> Iterator[None]:
    """Prefix the message of any InputError with where it arose."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def real_number(value: Any, what: str, *, least: float | None = None, above: float | None = None) -> float:
    is_real = type(value) is float or (isinstance(value, Real) and not isinstance(value, bool))
    try:
        number = float(value) if is_real else math.nan
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number; got {reprlib.repr(value)}.")
    if least is not None and number < least:
        raise InputError(f"{what} must be at least {least:g}; got {number:g}.")
    if above is not None and number <= above:
        raise InputError(f"{what} must be greater than {above:g}; got {number:g}.")
    return number


def whole_number(value: Any, what: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{what} must be a whole number from {least} to {most}; got {reprlib.repr(value)}.")
    return int(value)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def per_signal(
    value: Any, count: int, what: str, signal: str, *, least: float | None = None, above: float | None = None
) -> tuple[float, ...]:
    """One number for all signals, or one for each."""
    values = list(value) if is_list(value) else [value] * count
    if len(values) != count:
        raise InputError(f"{what} has {len(values)} values; give one number, or one per {signal} ({count}).")
    return tuple(real_number(item, what, least=least, above=above) for item in values)


def input_limits(owner: Any, count: int) -> Array:
    """Rows of the owner's u_min, u_max and rate_max, infinite where there is none."""
    lows, highs, rates = (
        _limits(getattr(owner, key), count, key, absent, above)
        for key, absent, above in (
            ("u_min", -math.inf, None),
            ("u_max", math.inf, None),
            ("rate_max", math.inf, 0),
        )
    )
    if any(low >= high for low, high in zip(lows, highs, strict=True)):
        raise InputError(f"Each u_min must be below its u_max; got {lows} and {highs}.")
    return np.array([lows, highs, rates])


def _limits(given: Any, count: int, key: str, absent: float, above: float | None) -> list[float]:
    """In a list, an infinite limit stands for none, so that some inputs can go without."""
    if given is None:
        return [absent] * count
    items = [None if item == absent else item for item in given] if is_list(given) else [given] * count
    checked = per_signal([1 if item is None else item for item in items], count, key, "input", above=above)
    return [absent if item is None else limit for item, limit in zip(items, checked, strict=True)]


def rectangular(rows: Any, what: str) -> list[list[Any]]:
    if not is_list(rows) or not len(rows) or not all(is_list(row) and len(row) for row in rows):
        raise InputError(f"{what} must be a list of rows, none of them empty, such as [[1, 2], [3, 4]].")
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{what} is ragged: row {number} has {len(row)} entries, but row 1 has {len(rows[0])}. "
                "Give every row the same length, with 0 where there is no effect."
            )
    return [list(row) for row in rows]


def refuse_coefficients(source: Any, what: str) -> None:
    """To scipy and python-control, a tuple is (num, den) or (zeros, poles, gain), and not a matrix's rows."""
    if not isinstance(source, tuple) or not 2 <= len(source) <= 4 or not _has_only_numbers(source):
        return
    lengths = [len(item) if is_list(item) else 1 for item in source]
    if not any(map(is_list, source)) or (len(source) > 2 and lengths[-1] != 1):
        return
    meaning, remedy = {
        2: ("(numerator, denominator)", "control.tf(numerator, denominator)"),
        3: ("(zeros, poles, gain)", "scipy.signal.ZerosPolesGain(zeros, poles, gain)"),
        4: ("(A, B, C, D)", "control.ss(A, B, C, D)"),
    }[len(source)]
    advice = f"For that, give {remedy}. For a constant matrix, give a list of rows."
    if len(set(lengths)) > 1 or not all(isinstance(item, tuple) for item in source):
        raise InputError(f"{what} is a tuple that may be {meaning}. {advice}")
    warnings.warn(f"{what} was read as a constant matrix, and not as {meaning}. {advice}", stacklevel=2)


def _has_only_numbers(value: Any) -> bool:
    return all(map(_has_only_numbers, value)) if is_list(value) else isinstance(value, Complex)


def real_array(value: Any, what: str, dimensions: int) -> Array:
    """A read-only float copy."""
    try:
        array = np.array(value, ndmin=dimensions)
    except ValueError:
        raise InputError(f"{what} is ragged; give every row the same length.") from None
    if array.dtype.kind not in "biuf" or array.ndim != dimensions or not np.isfinite(array).all():
        raise InputError(
            f"{what} must be a {'matrix' if dimensions == 2 else 'list'} of finite real numbers."
        )
    array = array.astype(float, copy=False)
    array.flags.writeable = False
    return array


def signal_names(names: Sequence[str] | None, count: int, what: str, prefix: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{k + 1}" for k in range(count))
    if not is_list(names) or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f'{what} must be a list of names, such as ["{prefix}1", "{prefix}2"].')
    if len(names) != count:
        raise InputError(f"{what} has {len(names)} names, but the system has {count} {what}. Name each once.")
    if len(set(names)) != count:
        twice = next(name for name in names if list(names).count(name) > 1)
        raise InputError(f"{what} has the name {twice!r} twice. Give each signal its own.")
    return tuple(names)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"Did you mean {by_lower[close[0]]!r}?" if close else f"Known are: {', '.join(by_lower.values())}."


def one_of(value: Any, choices: Sequence[str], what: str) -> str:
    """The choice that is meant, whatever its letter case."""
    meant = [choice for choice in choices if isinstance(value, str) and plain_key(value) == plain_key(choice)]
    if not meant:
        raise InputError(f"{what} cannot be {reprlib.repr(value)}. {suggestion(str(value), choices)}")
    return meant[0]


def plain_key(text: str) -> str:
    return re.sub(r"[-\s]", "_", text.strip().casefold())


def respelt(table: Mapping[Any, Any], known: Iterable[str]) -> dict[Any, Any]:
    """The table with its keys spelt as the known ones are. Other keys stay."""
    spellings, result = {plain_key(key): key for key in known}, {}
    for key, value in table.items():
        if (right := spellings.get(plain_key(str(key)), key)) in result:
            raise InputError(f"{right} is given twice, in different spellings. Keep one.")
        result[right] = value
    return result
