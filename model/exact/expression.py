"""The exact value of a formula such as "12.8*exp(-s)/(16.7*s+1)". Nothing is ever evaluated as Python."""

import re
from collections.abc import Mapping

from unbraid.model.checks import suggestion
from unbraid.model.errors import InputError
from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.rational import Exact
from unbraid.model.exact.syntax.evaluation import Evaluator, as_matrix, at
from unbraid.model.exact.syntax.functions import FUNCTIONS
from unbraid.model.exact.syntax.grammar import FormulaGrammar, has_commas_between_entries
from unbraid.model.exact.syntax.limits import MAX_LENGTH, MAX_WORK, Budget
from unbraid.model.exact.syntax.tokens import Refusal, formula_tokens
from unbraid.model.exact.syntax.values import Cells, Matrix, Value, objects

Parameters = Mapping[str, Exact | Value]
RESERVED = ("s", "z", "S", "Z", "e", "exp", "sqrt")
VARIABLES = {name: Matrix(objects([[VARIABLE]]), name, is_system=True) for name in "sz"}


def parse(text: str, variable: str = "s", parameters: Parameters | None = None) -> Entry:
    """One entry in `variable`, which is "s" or "z"."""
    value = parse_matrix(text, variable, parameters, is_entry=True)
    if value.variable not in ("", variable):
        raise InputError(f"{text[:70]!r} must be real, and in {variable}.")
    return value.transfer_matrix(0.0)[0, 0]


def parse_matrix(
    text: str,
    variables: str = "s",
    parameters: Parameters | None = None,
    *,
    is_entry: bool = False,
    commas_part: bool = False,
) -> Matrix:
    """A matrix, or with `is_entry` one of a single entry. The rest is as for `parse_value`."""
    value = parse_value(text, variables, parameters, is_entry=is_entry, commas_part=commas_part)
    try:
        with at(0):
            found = as_matrix(value, Budget())
            if found.is_empty or (is_entry and not found.is_scalar):
                raise InputError(f"this is a {found.size} matrix. Give {'one' if is_entry else 'an'} entry.")
    except Refusal as refusal:
        raise _located(refusal, text) from None
    return found


def parse_value(
    text: str,
    variables: str = "s",
    parameters: Parameters | None = None,
    *,
    is_entry: bool = False,
    commas_part: bool = False,
    evaluator: type[Evaluator] | None = None,
) -> Value:
    """`variables` has those of s and z that may be used. With `commas_part`, no comma is a decimal comma."""
    is_long_matrix = not is_entry and text.lstrip().startswith("[")  # Its rows and columns are limited.
    if len(text) > MAX_LENGTH and not is_long_matrix:
        raise InputError(
            f"the expression is longer than {MAX_LENGTH} characters. Give A, B, C and D instead."
        )
    given = parameters or {}
    arrays = {name for name, value in given.items() if isinstance(value, Matrix | Cells)}
    singles = {name for name, value in given.items() if isinstance(value, Matrix) and value.is_scalar}
    names = {**given, **{name: VARIABLES[name] for name in variables}}
    try:
        grammar = FormulaGrammar(
            formula_tokens(text.rstrip().rstrip("; "), names),
            functions=FUNCTIONS.keys() - given.keys(),
            matrices=arrays - singles,
            systems=singles,
            is_entry=is_entry,
            commas_part=commas_part or has_commas_between_entries(text),
        )
        budget = Budget(MAX_WORK * (1 + len(text) // MAX_LENGTH))
        return (evaluator or _Formula)(names, budget).value(grammar.whole())
    except Refusal as refusal:
        raise _located(refusal, text) from None


def _located(refusal: Refusal, text: str) -> InputError:
    shown = text if len(text) <= 70 else text[max(refusal.start - 35, 0) :][:70]
    return InputError(f"in {shown!r}, at character {refusal.start + 1}: {refusal}")


class _Formula(Evaluator):
    """What MATLAB and a textbook would read in different ways is refused."""

    def binary(self, symbol: str, a: Matrix, b: Matrix) -> Matrix:
        if symbol in ("+", "-") and a.shape != b.shape:
            raise InputError(
                f"a {a.size} matrix cannot be added to a {b.size} one. For a number on the diagonal "
                "write 3*eye(2), and for one in every entry 3*ones(2)."
            )
        return super().binary(symbol, a, b)

    def hint(self, name: str) -> str:
        if name in ("s", "z", "e"):
            return {
                "z": "A plant in z needs dt.",
                "s": "With dt, write the plant in z.",
                "e": "Write a delay as exp(-3*s).",
            }[name]
        if re.fullmatch(r"[sz][0-9]+", name):
            return f"Write a power as {name[0]}^{name[1:]}."
        if name in FUNCTIONS:
            return f"Give it arguments, as in {name}(..), or define it under [parameters]."
        if parameters := [known for known in self.names if known not in VARIABLES]:
            return suggestion(name, parameters)
        return f"Use numbers, {' or '.join(self.names)} and exp(), or define it under [parameters]."
