"""Parts of matrices and of cell arrays, read and replaced as in MATLAB. Indices count from 1."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.exact.syntax.limits import COPY_WORK, ELEMENT_WORK, Budget
from unbraid.model.exact.syntax.values import (
    DELAYS,
    EMPTY,
    ZERO,
    Cells,
    Matrix,
    Truth,
    Value,
    common_kind,
    filled,
    matrix,
    whole,
)
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System

Index = Matrix | None  # None stands for the colon.


def shape_of(value: Value) -> tuple[int, int]:
    found = value.items.shape if isinstance(value, Cells) else matrix(value, "what is indexed").shape
    return found[0], found[1]


def part(value: Value, indices: Sequence[Index], budget: Budget) -> Value:
    shape = shape_of(value)
    is_system = isinstance(value, Matrix) and value.is_system
    if len(indices) == 1 and not is_system and (indices[0] is None or min(shape) > 1):
        # One index counts down the columns.
        items = value.items if isinstance(value, Cells) else matrix(value, "it").entries
        budget.reserve(*shape)
        chosen = items.T.ravel()[_within(_positions(indices[0], items.size), items.size)]
        chosen = chosen.reshape((-1, 1) if indices[0] is None else indices[0].shape)
        return value.with_body(chosen) if isinstance(value, Matrix) else Cells(chosen)
    rows, columns = (_within(*pair) for pair in zip(_rows_and_columns(indices, shape), shape, strict=True))
    budget.reserve(len(rows), len(columns))
    if isinstance(value, Cells):
        return Cells(value.items[np.ix_(rows, columns)])
    whole_matrix = matrix(value, "it")
    body, properties = whole_matrix.body, dict(whole_matrix.properties)
    for name in properties.keys() & set(DELAYS):
        kept = [0] if name == "InputDelay" else rows, [0] if name == "OutputDelay" else columns
        properties[name] = properties[name][np.ix_(*kept)]
    for name, chosen_signals, count in (("OutputName", rows, shape[0]), ("InputName", columns, shape[1])):
        if (names := properties.pop(name, None)) and len(names.items) == count:
            properties[name] = Cells(names.items[chosen_signals])
    if isinstance(body, System):
        body = body.mapped(np.eye(shape[0])[rows], np.eye(shape[1])[:, columns])
        return replace(whole_matrix, body=body.pruned(), properties=properties)
    return replace(whole_matrix.with_body(body[np.ix_(rows, columns)]), properties=properties)


def with_part(value: Value, indices: Sequence[Index], new: Value, budget: Budget) -> Value:
    """The array grows to hold the part."""
    if isinstance(new, Cells) and (value is EMPTY or isinstance(value, Cells)):
        items = value.items if isinstance(value, Cells) else EMPTY.entries
        return Cells(_replaced(items, indices, new.items, EMPTY, budget))
    old, new = matrix(value, "what is indexed"), matrix(new, "what is assigned")
    if new.is_empty:
        raise InputError("deleting with [] is not read. Pick what stays, as in G = G(1:2, :).")
    if len(indices) == 1 and min(old.shape) > 1 and old.is_system:
        raise InputError("index a system by output and input, as in G(1, 2).")
    result = common_kind(old, new).with_body(_replaced(old.entries, indices, new.entries, ZERO, budget))
    names = {name: old.properties[name] for name in ("InputName", "OutputName") if name in old.properties}
    return replace(result, properties={**result.properties, **names})


def _replaced(items: Array, indices: Sequence[Index], new: Array, padding: object, budget: Budget) -> Array:
    if len(indices) == 1 and min(items.shape) > 1:
        column = items.T.reshape(-1, 1)
        _within(_positions(indices[0], len(column)), len(column))
        return _replaced(column, indices, new, padding, budget).reshape(items.shape[::-1]).T
    # In an empty array, a colon takes its length from what is assigned.
    height, width = items.shape if items.size else new.shape
    if not items.size and 1 in new.shape and sum(index is None for index in indices) == 1:
        height = width = new.size
    rows, columns = _rows_and_columns(indices, (height, width) if len(indices) > 1 or items.size else (1, 1))
    wanted = len(rows), len(columns)
    if 1 in wanted and 1 in new.shape and new.size == len(rows) * len(columns):
        new = new.reshape(wanted)
    if new.shape not in (wanted, (1, 1)):
        raise InputError(f"{new.shape[0]}×{new.shape[1]} values cannot fill {wanted[0]}×{wanted[1]} places.")
    shape = [
        max(size, max(at, default=-1) + 1) for size, at in zip(items.shape, (rows, columns), strict=True)
    ]
    budget.reserve(shape[0], shape[1], COPY_WORK if tuple(shape) == items.shape else ELEMENT_WORK)
    result = filled(tuple(shape), padding)
    result[: items.shape[0], : items.shape[1]] = items
    result[np.ix_(rows, columns)] = new
    return result


def _rows_and_columns(indices: Sequence[Index], shape: tuple[int, int]) -> tuple[list[int], list[int]]:
    if len(indices) == 2:
        return _positions(indices[0], shape[0]), _positions(indices[1], shape[1])
    if len(indices) != 1 or min(shape) > 1:
        raise InputError("index it by row and column, as in G(1, 2). More dimensions are not read.")
    along = _positions(indices[0], max(shape))
    return ([0], along) if shape[0] == 1 else (along, [0])


def _positions(index: Index, count: int) -> list[int]:
    if index is None:
        return list(range(count))
    if not index.is_scalar and not index.is_empty and all(isinstance(x, Truth) for x in index.entries.flat):
        raise InputError("an index of true and false is not read. Give the positions, as in G([1 2], :).")
    return [whole(position, "an index", 1) - 1 for position in index.numbers("indices").flat]


def _within(positions: list[int], count: int) -> list[int]:
    if any(position >= count for position in positions):
        raise InputError(f"an index is over {count}, which is all that there are.")
    return positions
