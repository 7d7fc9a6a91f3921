"""The checks of what a system is made from, and of the signals that are picked from it."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from unbraid.model.checks import real_array, signal_names
from unbraid.model.errors import InputError
from unbraid.model.lti.matrices import Array, Matrices

Signals = int | str | slice | Sequence[int | str]


def finite_array(value: ArrayLike, what: str, dimensions: int) -> Array:
    """As `real_array`, but quick for the arrays that the algebra of systems passes on by the thousand."""
    if type(value) is np.ndarray and value.dtype == float and value.ndim == dimensions:
        array = value.copy("K")
        if np.count_nonzero(np.isfinite(array)) == array.size:
            array.setflags(write=False)
            return array
    elif isinstance(value, list | tuple) and not value:
        return _nothing(dimensions)
    return real_array(value, what, dimensions)


@cache
def _nothing(dimensions: int) -> Array:
    return real_array([], "", dimensions)


def names_or_numbers(names: Sequence[str] | None, count: int, what: str, prefix: str) -> tuple[str, ...]:
    return _numbered(count, what, prefix) if names is None else signal_names(names, count, what, prefix)


@cache
def _numbered(count: int, what: str, prefix: str) -> tuple[str, ...]:
    return signal_names(None, count, what, prefix)


def direct_term(D: Array) -> Array | None:
    """As `System` takes it. In MATLAB and in files, a single 0 stands for a D of any size."""
    return D if D.size > 1 or D.any() else None


def fitting_matrices(A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike | None) -> Matrices:
    a, b, c = finite_array(A, "A", 2), finite_array(B, "B", 2), finite_array(C, "C", 2)
    d = np.zeros((len(c), b.shape[1])) if D is None else finite_array(D, "D", 2)
    if not a.size and not b.size and not c.size:
        return np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0)), d
    n, p, m = len(a), len(c), b.shape[1]
    for name, matrix, shape, rule in (
        ("A", a, (n, n), "be square"),
        ("B", b, (n, m), "have as many rows as A"),
        ("C", c, (p, n), "have as many columns as A"),
        ("D", d, (p, m), "have the rows of C and the columns of B"),
    ):
        if matrix.shape != shape:
            found, wanted = "×".join(map(str, matrix.shape)), "×".join(map(str, shape))
            raise InputError(f"{name} is {found}, but must {rule}: {wanted}.")
    return a, b, c, d


def positions(selection: Signals, names: tuple[str, ...]) -> list[int]:
    everything = range(len(names))
    if isinstance(selection, slice):
        return list(everything[selection])
    items = [selection] if isinstance(selection, int | str | np.integer) else selection
    for item in items:
        if isinstance(item, str) and item not in names:
            raise InputError(f"There is no signal {item!r}; the names are {', '.join(names)}.")
    return [names.index(item) if isinstance(item, str) else everything[item] for item in items]
