"""Users' matrices, as the papers' functions take them."""

from typing import Any

from unbraid.model.checks import is_list
from unbraid.model.errors import InputError
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.io.convert import read_entries
from unbraid.model.lti.system import System
from unbraid.synth.algebra.ring import Ring


def exact_matrix(source: Any, what: str, dt: float) -> TransferMatrix:
    """From a System, a TransferMatrix or rows of expressions. It may be improper."""
    matrix = source.exact_entries() if isinstance(source, System) else source
    if not isinstance(matrix, TransferMatrix):
        return read_entries(source, what, dt)
    if matrix.dt != dt:
        raise InputError(f"{what} has dt = {matrix.dt:g}, but the plant has dt = {dt:g}. Give both the same.")
    return matrix


def free_matrix(source: Any, what: str, shape: tuple[int, int], ring: Ring) -> TransferMatrix:
    """A stable parameter; None stands for zero."""
    if source is None:
        return TransferMatrix.zeros(*shape, ring.dt)
    return ring.parameter(exact_matrix(source, what, ring.dt), what, shape)


def free_diagonal(source: Any, what: str, size: int, ring: Ring) -> TransferMatrix:
    """A stable diagonal parameter, from one entry for all, a list of entries, or a matrix."""
    has_rows = is_list(source) and any(map(is_list, source))
    if not isinstance(source, TransferMatrix | System) and not has_rows:
        entries = read_entries([list(source) if is_list(source) else [source] * size], what, ring.dt)
        source = TransferMatrix.diagonal(entries.rows[0], ring.dt)
    matrix = free_matrix(source, what, (size, size), ring)
    if matrix != TransferMatrix.diagonal(matrix.diagonal_entries()):
        raise InputError(f"{what} must be diagonal. Give a list of its {size} entries.")
    return matrix
