"""Systems from what users have at hand: text, rows of entries, and other libraries' models."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from unbraid.model.checks import is_list, located, real_number, rectangular, refuse_coefficients
from unbraid.model.errors import InputError
from unbraid.model.exact.arithmetic import Expression
from unbraid.model.exact.expression import Parameters, parse_matrix
from unbraid.model.exact.matrices import MAX_STATES
from unbraid.model.exact.state_space import physical, realize
from unbraid.model.exact.syntax.values import Matrix, common_kind, objects
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.io.libraries import from_library, is_a, is_foreign
from unbraid.model.lti.delays import same_times
from unbraid.model.lti.system import System

# Far more loops than anyone decouples. It stops a wrong file before it takes all time or memory.
MAX_SIGNALS = 100


def system(
    source: Any,
    *,
    dt: float | None = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> System:
    """Make a `System` from a model as you have it.

    Parameters
    ----------
    source
        A system of python-control or scipy.signal, a sympy matrix, a tuple (A, B, C) or (A, B, C, D), a
        matrix in text such as "[1/(s+1) 2; 0 1]", one entry, or a list of rows of entries. An entry is a
        number, an expression in text, in `unbraid.s` or in sympy, or a system with one input and one output.
        A tuple (numerator, denominator) looks like two rows, and is refused: give `control.tf` of it.
    dt
        The sample time, in the model's unit of time. With it, expressions are in z. If the source has a
        sample time of its own, the two must agree.
    inputs, outputs
        The names of the signals. Those of the source are kept unless others are given.

    Returns
    -------
    System
        The model in state space, with its delays exact.

    Raises
    ------
    InputError
        The model is malformed, improper, not causal or too large.

    Examples
    --------
    >>> import unbraid
    >>> unbraid.system([["2*exp(-3*s)/(5*s+1)", 0], ["1/(s+1)", 1]]).delays.tolist()
    [3.0]
    >>> unbraid.system("0.1/(z-0.9)", dt=0.5, inputs=["steam"])
    <System (steam) -> (y1): 1 states, 0 delays, dt=0.5>
    """
    result = convert(source, "the system", dt)
    return result if inputs is None and outputs is None else result.named(inputs, outputs)


def convert(source: Any, what: str, dt: float | None = None, parameters: Parameters | None = None) -> System:
    """As `system`. Errors call the source `what`, and expressions may use the `parameters`."""
    if dt is not None:
        dt = real_number(dt, "dt", least=0)
    if isinstance(source, System):
        result = source
    elif is_foreign(source):
        result = from_library(source, what, dt)
    elif isinstance(source, TransferMatrix):
        result = realize(physical(source, what))
    elif not is_written(source):
        result = System(*source, dt=dt or 0.0)
    else:
        result = _realized(read_matrix(source, what, dt, parameters), what, dt)
    if dt is not None and not same_times(result.dt, dt):
        raise InputError(f"{what} has dt = {result.dt:g}, but dt = {dt:g} is needed. Give both the same.")
    if max(result.shape) > MAX_SIGNALS or result.order > MAX_STATES:
        raise InputError(
            f"{what} has more than {MAX_SIGNALS} inputs or outputs, or {MAX_STATES} states. Reduce it."
        )
    return result


def is_written(source: Any) -> bool:
    """Whether it is text or rows of entries, which `read_matrix` takes."""
    if isinstance(source, System | TransferMatrix) or is_foreign(source):
        return False
    return not (isinstance(source, tuple) and len(source) in (3, 4) and np.ndim(source[0]) == 2)


def read_entries(source: Any, what: str, dt: float, parameters: Parameters | None = None) -> TransferMatrix:
    """Exact entries, which may be improper."""
    value = read_matrix(source, what, dt, parameters)
    return value.transfer_matrix(sample_time_of(value, what, dt))


def read_matrix(source: Any, what: str, dt: float | None, parameters: Parameters | None = None) -> Matrix:
    """The value of a text, of rows of entries, or of a single one."""
    refuse_coefficients(source, what)
    variable = "z" if dt else "s"
    if is_a(source, "sympy", "MatrixBase") or isinstance(source, np.ndarray):
        source = source.tolist()
    elif isinstance(source, str):
        with located(what):
            source = parse_matrix(source, variable, parameters)
    if isinstance(source, Matrix):
        _check_size(source.shape, what)
        return source
    rows = rectangular(source if is_list(source) else [[source]], what)
    _check_size((len(rows), len(rows[0])), what)

    def entry(value: Any, i: int, j: int) -> Matrix:
        with located(f"{what}, row {i + 1}, column {j + 1}"):
            if isinstance(value, str | Expression) or is_a(value, "sympy", "Expr"):
                return parse_matrix(str(value), variable, parameters, is_entry=True)
            if isinstance(value, Real):
                return Matrix.of(real_number(value, "an entry that is no expression in quotes"))
            is_system = isinstance(value, System) or is_foreign(value)
            if not is_system or (part := convert(value, "the entry", dt or 0.0)).shape != (1, 1):
                raise InputError(
                    f"this is a {type(value).__name__}. Give a number, an expression, or a system of "
                    "unbraid, python-control or scipy.signal; as an entry, with one input and one output."
                )
            return Matrix(objects(part.exact_entries().rows), variable, is_system=True)

    parts = [[entry(value, i, j) for j, value in enumerate(row)] for i, row in enumerate(rows)]
    with located(what):
        body = objects([[part.entries[0, 0] for part in row] for row in parts])
        return common_kind(*(part for row in parts for part in row)).with_body(body)


def sample_time_of(value: Matrix, what: str, dt: float | None) -> float:
    """Its own, which must agree with `dt` if that is given."""
    if value.variable == "i":
        raise InputError(f"{what} has a complex number. Give complex roots to zpk, in conjugate pairs.")
    if value.variable == "z" and not (value.dt or dt):
        raise InputError(f"{what} is in z, and a plant in z needs dt. Give the sample time.")
    own = 0.0 if value.variable == "s" else value.dt or dt or 0.0
    if dt is not None and not same_times(own, dt):
        raise InputError(f"{what} has dt = {own:g}, but dt = {dt:g} is needed. Give both the same.")
    return own if dt is None else dt


def _check_size(shape: tuple[int, int], what: str) -> None:
    if max(shape) > MAX_SIGNALS:
        raise InputError(f"{what} has more than {MAX_SIGNALS} rows or columns. Split the plant.")


def _realized(value: Matrix, what: str, dt: float | None) -> System:
    dt = sample_time_of(value, what, dt)
    if value.has_states and (states := value.states):
        result = System(*states.matrices, delays=states.delays * (dt or 1), dt=dt)
    else:
        result = realize(physical(value.transfer_matrix(dt), what))
    outputs, inputs = result.shape
    return result.named(_names(value, "InputName", inputs), _names(value, "OutputName", outputs))


def _names(value: Matrix, key: str, count: int) -> Sequence[str] | None:
    """MATLAB allows names that are empty or repeated. Those give way to ours."""
    given = value.properties[key].items.flat if key in value.properties else ()
    names = [name for name in given if isinstance(name, str) and name.strip()]
    return names if len(names) == len(set(names)) == count else None
