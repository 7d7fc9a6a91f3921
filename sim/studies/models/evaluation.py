"""The exact reader's formulas and scripts, with parameters that differ from run to run.

Its operators work on `Varied` entries as they are. Only what needs the value of a number is done here.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.syntax.evaluation import Evaluator
from unbraid.model.exact.syntax.functions import FUNCTIONS
from unbraid.model.exact.syntax.grammar import Node
from unbraid.model.exact.syntax.limits import OPERATION_WORK, Budget
from unbraid.model.exact.syntax.systems import property_name
from unbraid.model.exact.syntax.values import (
    DELAYS,
    UNIT,
    ZERO,
    Cells,
    Matrix,
    Value,
    each,
    filled,
    matrix,
    objects,
)
from unbraid.model.io.matlab.workspace import Workspace
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.stacks import inverse_and_phase
from unbraid.sim.engine.stack import Stack, in_series
from unbraid.sim.studies.models.formulas import UnreadError, Varied, line_of, number_of

# With no cancelling, the inverse of a transfer matrix soon passes so many coefficients. No entry of a model
# does.
MAX_COEFFICIENTS = 100


@dataclass(frozen=True, eq=False)
class States(Matrix):
    """A system in state space, by run. It can get delays, but takes no part in arithmetic."""

    stack: Stack = field(kw_only=True)

    @classmethod
    def holding(cls, stack: Stack) -> "States":
        return cls(filled(stack.shape, UNIT), is_system=True, stack=stack)

    @property
    def entries(self) -> Array:
        raise UnreadError("its states differ from run to run.")


class _Budget(Budget):
    def bounded(self, value: Entry) -> Entry:
        if not isinstance(value, Varied):
            return super().bounded(value)
        self.spend(OPERATION_WORK)
        if sum(len(term.num) + len(term.den) for term in value.terms) > MAX_COEFFICIENTS:
            raise UnreadError("it has too many coefficients.")
        return value


class ByRun(Evaluator):
    """A discrete system counts its delays in samples, and has a sample time of 1 in state space."""

    @property
    def budget(self) -> Budget:
        return self._budget

    @budget.setter
    def budget(self, given: Budget) -> None:
        self._budget = _Budget(given.left)

    def value(self, node: Node) -> Value:
        if not (node.kind == "(" and self.is_call(node)):
            return super().value(node)
        name, arguments = node.parts[0].text, [self.value(part) for part in node.parts[1:]]
        if any(map(varies, arguments)):
            if name in _MODELS:
                return _system(name, arguments)
            if name in _FUNCTIONS:
                return _FUNCTIONS[name](*arguments)
            if isinstance(function := getattr(np, name, None), np.ufunc):
                return _of_numbers(function, *arguments)
        return FUNCTIONS[name](arguments, self.budget)

    def binary(self, symbol: str, a: Matrix, b: Matrix) -> Matrix:
        is_power = symbol == ".^" or (symbol == "^" and a.is_scalar)
        if is_power and (varies(b) or (varies(a) and any(n.q != 1 for n in b.numbers("an exponent").flat))):
            return _of_numbers(np.power, a, b)
        return super().binary(symbol, a, b)

    def assigned(self, owner: Value, path: Sequence[Node], new: Any) -> Any:
        is_property = len(path) == 1 and path[0].kind == "field"
        if is_property and isinstance(owner, Matrix) and owner.is_system and (varies(owner) or varies(new)):
            return with_property(owner, path[0].text, new)
        return super().assigned(owner, path, new)


class ScriptByRun(ByRun, Workspace):
    """What it cannot work out becomes unknown, which matters only if the model depends on it."""


def varies(value: Any) -> bool:
    if isinstance(value, Cells):
        return any(map(varies, value.items.flat))
    if not isinstance(value, Matrix) or not isinstance(value.body, np.ndarray):
        return False
    return isinstance(value, States) or any(isinstance(entry, Varied) for entry in value.body.flat)


def numbers(value: Value) -> Array:
    """Of a matrix of constants: by run, row and column. There is one run if none of them varies."""
    entries = matrix(value, "it").entries
    columns = np.broadcast_arrays(np.zeros(1), *map(number_of, entries.flat))[1:]
    return np.array(columns).T.reshape(-1, *entries.shape) if columns else np.zeros((1, *entries.shape))


def fractions(num: Value, den: Value) -> Matrix:
    """From coefficients that start at the highest power, or from cells of them."""
    return Matrix(each(_quotient, *(_by_entry(side, _polynomial) for side in (num, den))), is_system=True)


def state_space(*given: Value) -> States:
    """From A, B, C, D and perhaps E. A run in which E is singular has no finite numbers."""
    A, B, C, D, *E = map(numbers, given)
    runs, n, p, m = max(map(len, (A, B, C, D, *E))), A.shape[1], C.shape[1], B.shape[2]
    M = np.empty((runs, n + p, n + m))
    M[:, :n, :n], M[:, :n, n:], M[:, n:, :n], M[:, n:, n:] = A, B, C, D
    if E and E[0].size:
        inverse, sign = inverse_and_phase(E[0])
        M[:, :n] = np.where(sign[:, None, None] != 0, inverse, np.nan) @ M[:, :n]
    return States.holding(Stack(M, n, np.zeros((1, 0)), 0.0))


def with_property(system: Matrix, given: str, value: Value) -> Matrix:
    """A delay is added to those that the system has. No other property changes its response."""
    if (name := property_name(given)) not in DELAYS:
        return system
    times = matrix(value, name).entries
    times = times if name == "IODelay" else times.reshape((1, -1) if name == "InputDelay" else (-1, 1))
    if system.has_states and (states := system.states):
        system = States.holding(Stack.of(states))
    if not isinstance(system, States):
        delayed = each(
            lambda entry, time: entry * Varied.constant(1.0, number_of(time)), system.entries, times
        )
        return Matrix(delayed, is_system=True)
    if name == "IODelay":
        raise UnreadError("state space has its delays at the inputs and the outputs.")
    stack, by_run = system.stack, numbers(Matrix(times.reshape(1, -1)))[:, 0]
    late = Stack.delay(by_run + np.zeros(stack.shape[name == "InputDelay"]), stack.dt)
    return replace(system, stack=in_series(late, stack) if name == "InputDelay" else in_series(stack, late))


def _system(name: str, arguments: Sequence[Value]) -> Matrix:
    """What tf, zpk, ss or dss makes. The sample time is known from the exact model."""
    first = next((k for k, value in enumerate(arguments) if k and isinstance(value, str)), len(arguments))
    count, function = _MODELS[name]
    system = function(*arguments[:count]) if first > 1 else matrix(arguments[0], "the argument")
    for key, value in zip(arguments[first::2], arguments[first + 1 :: 2], strict=True):
        system = with_property(system, str(key), value)
    return replace(system, is_system=True)


def _of_numbers(function: Callable[..., Any], *given: Value) -> Matrix:
    arrays = (matrix(value, "an argument").entries for value in given)
    return Matrix(each(lambda *entries: Varied.constant(function(*map(number_of, entries))), *arrays))


def _exp(exponent: Value) -> Matrix:
    def of_entry(entry: Entry) -> Entry:
        level, slope = line_of(entry)
        return Varied.constant(np.exp(level), -slope)

    given = matrix(exponent, "the exponent")
    return given.with_body(each(of_entry, given.entries))


def _conv(first: Value, second: Value) -> Matrix:
    a, b = (matrix(value, "coefficients").entries.ravel() for value in (first, second))
    result = [ZERO] * (len(a) + len(b) - 1)
    for i, j in np.ndindex(len(a), len(b)):
        result[i + j] += a[i] * b[j]
    return Matrix(objects([result]))


def _zpk(zeros: Value, poles: Value, gains: Value) -> Matrix:
    def with_roots(roots: Matrix) -> Entry:
        if roots.variable:
            raise UnreadError("its roots are complex.")
        return math.prod((VARIABLE - root for root in roots.entries.flat), start=UNIT)

    ratios = each(_quotient, *(_by_entry(roots, with_roots) for roots in (zeros, poles)))
    return Matrix(each(lambda ratio, gain: ratio * gain, ratios, matrix(gains, "the gain").entries))


def _quotient(top: Entry, bottom: Entry) -> Entry:
    return top / bottom


def _polynomial(coefficients: Matrix) -> Entry:
    return sum((c * VARIABLE**k for k, c in enumerate(coefficients.entries.ravel()[::-1])), ZERO)


def _by_entry(given: Value, function: Callable[[Matrix], Entry]) -> Array:
    items = given.items if isinstance(given, Cells) else objects([[given]])
    return each(lambda item: function(matrix(item, "a list")), items)


_FUNCTIONS: dict[str, Callable[..., Matrix]] = {"exp": _exp, "conv": _conv}
# With the number of arguments that give the model.
_MODELS: dict[str, tuple[int, Callable[..., Matrix]]] = {
    "tf": (2, fractions),
    "zpk": (3, _zpk),
    "ss": (4, state_space),
    "dss": (5, state_space),
}
