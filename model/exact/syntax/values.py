"""What an expression stands for: a matrix of numbers or of transfer functions, a text, cells or a struct."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.matrices import MAX_STATES
from unbraid.model.exact.rational import ONE, Exact, X, exact, to_float
from unbraid.model.exact.state_space import realize
from unbraid.model.exact.syntax.limits import MAX_POWER_OF_TEN
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti.delays import same_times
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System

DELAYS = ("InputDelay", "OutputDelay", "IODelay")
ZERO, UNIT = Entry(), Entry.of(1)


@dataclass(frozen=True, eq=False)
class Matrix:
    """Numbers, or a system.

    `body` is an array of entries, or a System where the author gave state space. `variable` is "s", "z",
    nothing for constants, or "i" for complex numbers, which are polynomials in i. A discrete value counts its
    delays in samples, as MATLAB does, so its System has a sample time of 1; the true one is `dt`, if known.
    The delays among MATLAB's `properties` are not in the body, since an assignment replaces them.
    """

    body: Array | System
    variable: str = ""
    dt: float | None = None
    is_system: bool = False
    properties: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, value: Any) -> Matrix:
        """From one real number, or rows of them."""
        rows = value if isinstance(value, list) else [[value]]
        return cls(objects([[Entry.of(number) for number in row] for row in rows]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.body.shape[0], self.body.shape[1]

    @property
    def size(self) -> str:
        return "×".join(map(str, self.shape))

    @property
    def is_scalar(self) -> bool:
        return self.shape == (1, 1)

    @property
    def is_empty(self) -> bool:
        return 0 in self.shape

    @property
    def has_states(self) -> bool:
        return isinstance(self.body, System)

    @cached_property
    def entries(self) -> Array:
        """With all their delays."""
        body = self.body
        if isinstance(body, System):
            _check_samples(body.delays.sum() if body.dt else 0)
            try:
                body = objects(body.exact_entries().rows)
            except UnsupportedError as error:
                raise InputError(str(error)) from None
        for name in DELAYS:
            if name in self.properties:
                body = each(lambda entry, time: entry * Entry.delayed_by(time), body, self.properties[name])
        return body

    @property
    def states(self) -> System | None:
        """State space with all the delays, unless the entries are improper or predict."""
        step = float(self.variable == "z")
        if isinstance(self.body, System) and "IODelay" not in self.properties:
            system = self.body
            if "InputDelay" in self.properties:
                system = system * System.delay(floats(self.properties["InputDelay"]).ravel(), dt=step)
            if "OutputDelay" in self.properties:
                system = System.delay(floats(self.properties["OutputDelay"]).ravel(), dt=step) * system
            return system
        return realize(self.transfer_matrix(step)) if self.is_physical else None

    @property
    def is_physical(self) -> bool:
        """Whether it is proper and causal."""
        return self.has_states or all(e.delay >= 0 <= e.relative_degree for e in self.entries.flat if e)

    def transfer_matrix(self, dt: float) -> TransferMatrix:
        entries = self.entries
        return TransferMatrix(
            (each(_in_powers_of_z, entries) if self.variable == "z" else entries).tolist(), dt
        )

    def numbers(self, what: str) -> Array:
        """The exact values of real constants."""
        if self.variable or self.has_states:
            fault = "real" if self.variable == "i" else f"finite numbers, with no {self.variable} in them"
            raise InputError(f"{what} must be {fault}.")
        return each(lambda entry: entry.rational.num[0], self.entries)

    def with_body(self, body: Array | System) -> Matrix:
        """A result of this kind. Of the properties, only the time unit outlasts arithmetic."""
        kept = {name: value for name, value in self.properties.items() if name == "TimeUnit"}
        if self.variable == "i" and not isinstance(body, System):
            body = each(_complex, body)
            if all(constant(entry) is not None for entry in body.flat):
                return Matrix(body)
        return replace(self, body=body, properties=kept)


class Truth(Entry):
    """1 or 0 as MATLAB's true or false. It stays one in an array, and arithmetic makes a number of it."""

    __slots__ = ()


def truth(holds: bool) -> Matrix:
    return Matrix.of(Truth(Entry.of(int(holds))))


class Cells(NamedTuple):
    """MATLAB's cell array."""

    items: Array


Value = Matrix | Cells | str | dict[str, Any]


def objects(rows: Sequence[Sequence[Any]]) -> Array:
    """numpy itself would look into the items."""
    array = np.empty((len(rows), len(rows[0]) if rows else 0), object)
    for i, row in enumerate(rows):
        for j, item in enumerate(row):
            array[i, j] = item
    return array


def filled(shape: tuple[int, ...], item: Any) -> Array:
    array = np.empty(shape, object)
    array.fill(item)
    return array


def each(function: Callable[..., Any], *arrays: Array) -> Array:
    """The function of the items in each place. An array with one row or column is repeated to fit."""
    if len(arrays) > 1 and arrays[0].shape != arrays[1].shape:
        arrays = tuple(np.broadcast_arrays(*arrays))
    result = np.empty(arrays[0].size, object)
    for k, items in enumerate(zip(*(array.flat for array in arrays), strict=True)):
        result[k] = function(*items)
    return result.reshape(arrays[0].shape)


def floats(numbers: Array) -> Array:
    if any(abs(number) > 10**MAX_POWER_OF_TEN for number in numbers.flat):
        raise InputError("a number is out of range. Use other units.")
    return each(to_float, numbers).astype(float)


def constant(value: Entry) -> Exact | None:
    return value.num[0] if value.is_rational and value.den == ONE and value.num.degree() < 1 else None


def matrix(value: Value, what: str) -> Matrix:
    if not isinstance(value, Matrix):
        kind = "a text" if isinstance(value, str) else "cells" if isinstance(value, Cells) else "a struct"
        raise InputError(f"{what} must be a number, a matrix or a system, but is {kind}.")
    return value


def number(value: Value, what: str) -> Exact:
    if not (found := matrix(value, what)).is_scalar:
        raise InputError(f"{what} must be one number, but is {found.size}.")
    return found.numbers(what)[0, 0]


def whole(value: Exact, what: str, least: int = 0) -> int:
    if value.q != 1 or value < least:
        raise InputError(f"{what} must be a whole number, and at least {least}.")
    return int(value.p)


def common_kind(*values: Matrix) -> Matrix:
    """An empty matrix with the variable, sample time and time unit of a result of these values."""
    variables = {value.variable for value in values} - {""}
    is_system = any(value.is_system for value in values)
    if "i" in variables and is_system:
        raise InputError("a system cannot have complex coefficients. Give complex roots to zpk, in pairs.")
    if len(variables) > 1:
        raise InputError("this joins a continuous system with a discrete one. Give both in s, or both in z.")
    times = [value.dt for value in values if value.dt]
    if times and not same_times(times, times[0]):
        raise InputError(f"this joins the sample times {min(times):g} and {max(times):g}. Give one.")
    units = {value.properties["TimeUnit"] for value in values if "TimeUnit" in value.properties}
    if len(units) > 1:
        raise InputError(f"this joins systems in {' and '.join(sorted(units))}. Give them one TimeUnit.")
    properties = {"TimeUnit": units.pop()} if units else {}
    return Matrix(_NOTHING, "".join(variables), times[0] if times else None, is_system, properties)


def _complex(entry: Entry) -> Entry:
    """With i² = -1, and a real divisor."""
    top, bottom = entry.rational.num % _I_SQUARED_PLUS_ONE, entry.rational.den % _I_SQUARED_PLUS_ONE
    return Entry.of(top * bottom(-X) % _I_SQUARED_PLUS_ONE / (bottom[0] ** 2 + bottom[1] ** 2))


def _check_samples(count: Any) -> None:
    if count > MAX_STATES:
        raise InputError(f"the delay is over {MAX_STATES} samples. Give it as input_delays in a plant file.")


def _in_powers_of_z(entry: Entry) -> Entry:
    _check_samples(max(map(abs, entry.terms), default=0))
    return sum((Entry.of(part) * VARIABLE ** -int(exact(samples).p) for samples, part in entry), ZERO)


_I_SQUARED_PLUS_ONE = X * X + 1
_NOTHING = objects([])
EMPTY = Matrix(_NOTHING)
