"""The ways in which a table of a plant file may give a system."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from unbraid.model.checks import is_list, located, per_signal, real_number, rectangular
from unbraid.model.errors import InputError
from unbraid.model.exact.descriptor import explicit
from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.expression import RESERVED, Parameters, parse_matrix, parse_value
from unbraid.model.exact.matrices import MAX_STATES
from unbraid.model.exact.rational import Exact, exact, to_float
from unbraid.model.exact.syntax.grammar import has_commas_between_entries
from unbraid.model.exact.syntax.limits import MAX_POWER_OF_TEN, Budget
from unbraid.model.exact.syntax.systems import fractions
from unbraid.model.exact.syntax.values import Cells, Matrix, Value, constant, each, objects
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.io.convert import MAX_SIGNALS, convert, read_matrix, sample_time_of
from unbraid.model.io.matlab.script import read_script
from unbraid.model.lti.arguments import direct_term
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System

Table = dict[str, Any]
Values = Parameters
Converter = Callable[[Any, str, float | None, Values], System]
_STATE_SPACE = ("A", "B", "C", "D")
DISTURBANCE_MATRICES = ("Bd", "Dd")
_FIRST_ORDER = ("gains", "time_constants", "delays")
# "script" is the text of a MATLAB script. It stands for its file where parameters are to be varied.
_FORMS = ((*_STATE_SPACE, "E"), ("gains", "time_constants"), ("num", "den"), ("script",))
MODEL_KEYS = (
    *(key for form in _FORMS for key in form),
    "variable",
    "delays",
    "input_delays",
    "output_delays",
)


def parameter_values(parameters: Any) -> dict[str, Any]:
    """Each is an exact number, or else a matrix or a system. It may be an expression in those before it."""
    if not isinstance(parameters, Mapping):
        raise InputError("parameters must be a table. Start it with the line [parameters].")
    values: dict[str, Any] = {}
    for name, given in parameters.items():
        if name in RESERVED or not re.fullmatch(r"[^\W\d]\w*", str(name)):
            raise InputError(
                f"[parameters]: {name!r} cannot be a name. Use letters, digits and _, but not "
                f"{', '.join(RESERVED)}."
            )
        values[name] = _parameter(given, f"[parameters]: {name}", values)
    return values


def check_can_vary(name: str, parameters: Mapping[str, Any]) -> None:
    """Refuse a parameter that is a matrix or a system."""
    if not isinstance(parameters[name], Real) and isinstance(
        parameter_values(parameters)[name], Matrix | Cells
    ):
        raise InputError(
            f"The parameter {name!r} is no single number, so it cannot vary. "
            "Name a number in it, and vary that."
        )


def models(
    table: Mapping[str, Any], dt: float | None, values: Values
) -> tuple[System, System | None, System | None]:
    """The plant, the sensor and the disturbance model. Without `dt`, the plant may bring its own."""
    plant = model(table, "G", dt, values)
    sensor, load = (
        convert(_source(table[key]), key, plant.dt, values) if key in table else None
        for key in ("sensor", "Gd")
    )
    if given := [key for key in DISTURBANCE_MATRICES if key in table]:
        if "A" not in table or load:
            raise InputError(
                f"{given[0]} goes with A, B and C, in the place of Gd. Keep one of the two forms."
            )
        load = _disturbance(table, plant.dt, values)
    return plant, sensor, load


def _disturbance(table: Mapping[str, Any], dt: float, values: Values) -> System:
    """The plant's own states and output delays, driven through Bd and Dd."""
    commas = commas_separate(table)
    found = {
        key: _floats(_matrix(table[key], key, values, commas), key)
        for key in ("A", "C", *DISTURBANCE_MATRICES)
        if key in table and (key != "Dd" or table[key] != 0 or "Bd" not in table)
    }
    count = found["Bd" if "Bd" in found else "Dd"].shape[1]
    for key, like in zip(DISTURBANCE_MATRICES, "AC", strict=True):
        if found.setdefault(key, np.zeros((len(found[like]), count))).shape != (len(found[like]), count):
            raise InputError(
                f"{key} is {'×'.join(map(str, found[key].shape))}. Give it the {len(found[like])} rows of "
                f"{like}, and a column for each disturbance."
            )
    driven = {key: item for key, item in table.items() if key != "input_delays"}
    driven |= {"B": found["Bd"].tolist(), "D": found["Dd"].tolist()}
    return _delayed(_state_space(driven, dt, values), driven, values, convert)


def model(
    table: Mapping[str, Any], name: str, dt: float | None, values: Values, make: Converter = convert
) -> System:
    forms = []  # Of each form that the table uses, the first key that it has.
    for keys in ((name,), *_FORMS):
        forms += [key for key in keys if key in table][:1]
    if len(forms) > 1:
        raise InputError(
            f"both {forms[0]} and {forms[1]} are given. Keep either {name}, or A, B, C and D, "
            "or num and den, or gains."
        )
    if not forms:
        raise InputError(
            f'the model is missing. Give {name} = [["1/(s+1)", ...], ...], or A, B and C, or gains.'
        )
    if "variable" in table and forms != ["script"]:
        raise InputError('variable picks the model of a MATLAB script. Give file = "model.m", or remove it.')
    source: Any
    if forms[0] in _FORMS[0]:
        if "delays" in table:
            raise InputError(
                "beside A, B and C, the delays are input_delays and output_delays. Rename delays."
            )
        source = _state_space(table, dt or 0.0, values)
    elif forms[0] in _FIRST_ORDER:
        source = _first_order(table, dt or 0.0, values)
    elif forms[0] in ("num", "den"):
        source = _coefficients(table, dt or 0.0, values)
    elif forms[0] == "script":
        if not isinstance(table["script"], str):
            raise InputError('script must be text. To name a script, write file = "model.m".')
        source = read_script(table["script"], table.get("variable"), values).value
    else:
        source = _source(table[name])
    if "delays" in table and forms[0] not in _FIRST_ORDER:
        source = _with_entry_delays(source, name, table, dt, values)
    return _delayed(make(source, name, dt, values), table, values, make)


def system_table(system: System) -> Table:
    matrices = {key: (M + 0.0).tolist() for key, M in zip(_STATE_SPACE, system.matrices, strict=True)}
    return matrices | {"delays": system.delays.tolist(), "dt": system.dt}


def system_from_table(table: Table) -> System:
    A, B, C, D = (table[key] for key in _STATE_SPACE)
    return System(A, B, C, D, delays=table["delays"], dt=table["dt"])


def _parameter(given: Any, what: str, values: Values) -> Exact | Value:
    if is_list(given):
        rows = given if any(map(is_list, given)) else [given]
        is_discrete = any(re.search(r"(?<![^\W\d])[zZ]\b", str(row)) for row in rows)
        return read_matrix(rows, what, float(is_discrete), values)
    if not isinstance(given, str):
        return _number(given, what, values)
    with located(what):
        value = parse_value(given, "sz", values)
    if isinstance(value, str):
        raise InputError(f"{what} must be a number or an expression. Remove the inner quotes.")
    if isinstance(value, Matrix) and value.is_scalar and not value.is_system and not value.variable:
        return _in_range(constant(value.entries[0, 0]), given, what)
    return value


def _source(value: Any) -> Any:
    stored = isinstance(value, dict) and value.keys() == {*_STATE_SPACE, "delays", "dt"}
    return system_from_table(value) if stored else value


def _state_space(table: Mapping[str, Any], dt: float, values: Values) -> System:
    for key in "ABC":
        if key not in table:
            raise InputError(f"{key} is missing. State space needs A, B and C.")
    commas = commas_separate(table)
    A, B, C, D = (_floats(_matrix(table.get(key, 0), key, values, commas), key) for key in _STATE_SPACE)
    system = System(A, B, C, direct_term(D), dt=dt)
    if "E" not in table:
        return system
    return System(*explicit(_floats(_matrix(table["E"], "E", values, commas), "E"), *system.matrices), dt=dt)


def _coefficients(table: Mapping[str, Any], dt: float, values: Values) -> Matrix:
    """As python-control takes them: a list from the highest power down, or rows of such lists."""

    def polynomial(given: Any, what: str) -> Matrix:
        row = _matrix([given] if is_list(given) else given, what, values, False)
        _floats(row, what)
        return Matrix.of(row)

    def side(key: str) -> Value:
        if key not in table:
            raise InputError(f"{key} is missing. Give both num and den.")
        if isinstance(given := table[key], str):
            with located(key):
                return parse_value(given, "s", values)
        if not is_list(given) or not any(map(is_list, given)):
            return polynomial(given, key)
        rows = rectangular(given, key)
        if max(len(rows), len(rows[0])) > MAX_SIGNALS:
            raise InputError(f"{key} has more than {MAX_SIGNALS} rows or columns. Split the plant.")
        if not any(is_list(item) for row in rows for item in row):
            doubtful.append(key)
        return Cells(objects([[polynomial(item, key) for item in row] for row in rows]))

    doubtful: list[str] = []  # To scipy, [[1, 2], [3, 4]] is two polynomials.
    num, den = side("num"), side("den")
    if doubtful and not (len(doubtful) == 1 and isinstance(num, Cells) and isinstance(den, Cells)):
        raise InputError(
            f"{doubtful[0]} may hold a polynomial in each row, or a number for each entry. Give each entry "
            "its own list, as in [[[1], [2, 1]], [[3], [4]]]."
        )
    with located("num and den"):
        return Matrix(fractions(num, den, Budget()), "z" if dt else "s", is_system=True)


def _with_entry_delays(
    source: Any, name: str, table: Mapping[str, Any], dt: float | None, values: Values
) -> Matrix:
    if isinstance(source, System):
        raise InputError("this model is in state space, so the delays are input_delays and output_delays.")
    value = read_matrix(source, name, dt, values)
    step = sample_time_of(value, name, dt)
    times = _delay_table(table, value.shape, name, values)
    if step:
        samples = each(to_float, times).astype(float) / step
        if samples.max() > MAX_STATES or split_samples(samples)[1].any():
            raise InputError(
                f"delays are times, and with dt = {step:g} must be multiples of it, up to {MAX_STATES}. "
                "Multiply samples by dt."
            )
        times = split_samples(samples)[0].astype(object)
    with located(name):
        body = each(lambda entry, time: entry * Entry.delayed_by(time), value.entries, times)
    labels = {key: value.properties[key] for key in ("InputName", "OutputName") if key in value.properties}
    return replace(value, body=body, variable="z" if step else "s", properties=labels)


def _delay_table(table: Mapping[str, Any], shape: tuple[int, ...], owner: str, values: Values) -> Array:
    delays = _for_each_entry(table, "delays", shape, owner, values)
    if (delays < 0).any():
        raise InputError("delays has a negative entry. Give each dead time as a positive number.")
    return delays


def _for_each_entry(
    table: Mapping[str, Any], key: str, shape: tuple[int, ...], owner: str, values: Values
) -> Array:
    found = np.array(_matrix(table.get(key, 0), key, values, commas_separate(table)), object)
    if found.shape not in (shape, (1, 1)):
        raise InputError(
            f"{key} must have the {shape[0]} rows and {shape[1]} columns of {owner}, or be one number."
        )
    return np.broadcast_to(found, shape)


def _first_order(table: Mapping[str, Any], dt: float, values: Values) -> System:
    """gain exp(-delay s)/(time constant s + 1). One number stands for all entries."""
    if "gains" not in table or dt:
        raise InputError("tables of time constants and delays need gains, and no dt. Add gains, or give G.")
    gains = np.array(_matrix(table["gains"], "gains", values, commas_separate(table)), object)
    lags = _for_each_entry(table, "time_constants", gains.shape, "gains", values)
    delays = _delay_table(table, gains.shape, "gains", values)
    rows = [
        [Entry.delayed_by(delay) * gain / (VARIABLE * lag + 1) for gain, lag, delay in zip(*row, strict=True)]
        for row in zip(gains, lags, delays, strict=True)
    ]
    return convert(TransferMatrix(rows), "gains")


def _delayed(system: System, table: Mapping[str, Any], values: Values, make: Converter) -> System:
    if not {"input_delays", "output_delays"} & table.keys():
        return system
    sides, dt = [], system.dt
    for key, count in zip(("output_delays", "input_delays"), system.shape, strict=True):
        given = table.get(key, 0)
        is_flat = is_list(given) and not any(map(is_list, given))
        items = _floats(_matrix([given] if is_flat else given, key, values, False), key).ravel()
        times = per_signal(items if len(items) > 1 else items[0], count, key, key.split("_")[0], least=0)
        if dt and split_samples(np.divide(times, dt))[1].any():
            raise InputError(
                f"{key} are times, and with dt = {dt:g} must be multiples of it. Multiply samples by dt."
            )
        sides.append(times)
    if system.exact is None or dt:
        late = System.delay(sides[0], dt=dt) * system * System.delay(sides[1], dt=dt)
        return late.named(system.inputs, system.outputs)
    after, before = (TransferMatrix.diagonal([Entry.delayed_by(time) for time in times]) for times in sides)
    late = make(after @ (system.ideal or system.exact) @ before, "G", dt, values)
    return late.named(system.inputs, system.outputs)


def commas_separate(table: Mapping[str, Any]) -> bool:
    """One matrix may show what the commas of all mean: by its points, or A by being square only that way."""
    texts = {key: text for key in MODEL_KEYS if isinstance(text := table.get(key), str) and "[" in text}
    rows = [row.strip().split(",") for row in re.split(r"[;\n]", texts.get("A", "")) if row.strip("[] ")]
    is_square = len(rows) > 1 and all(
        len(row) == len(rows) and not any(" " in item.strip("[] ") for item in row) for row in rows
    )
    return is_square or any(
        has_commas_between_entries(text) for key, text in texts.items() if key != "script"
    )


def _matrix(given: Any, what: str, values: Values, commas: bool) -> list[list[Any]]:
    if isinstance(given, str):
        with located(what):
            numbers = parse_matrix(given, "s", values, commas_part=commas).numbers("its entries")
        return [[_in_range(x, given, what) for x in row] for row in numbers]
    rows = rectangular(given if is_list(given) else [[given]], what)
    if max(len(rows), len(rows[0])) > MAX_STATES:
        raise InputError(f"{what} has more than {MAX_STATES} rows or columns. Reduce the model.")
    is_exact = what in _FIRST_ORDER
    return [
        [
            x if type(x) is float and not is_exact else _number(x, f"{what}, row {i}, column {j},", values)
            for j, x in enumerate(row, 1)
        ]
        for i, row in enumerate(rows, 1)
    ]


def _floats(rows: list[list[Any]], what: str) -> Array:
    matrix = np.array([[x if type(x) is float else to_float(x) for x in row] for row in rows])
    for i, j in np.argwhere(~np.isfinite(matrix)):
        real_number(float(matrix[i, j]), f"{what}, row {i + 1}, column {j + 1},")
    return matrix


def _number(given: Any, what: str, values: Values) -> Exact:
    if not isinstance(given, str):
        return exact(real_number(given, what))
    with located(what.rstrip(",")):
        value = parse_matrix(given, "s", values, is_entry=True)
    return _in_range(None if value.variable == "i" else constant(value.entries[0, 0]), given, what)


def _in_range(value: Exact | None, text: str, what: str) -> Exact:
    if value is None or abs(value) > 10**MAX_POWER_OF_TEN:
        raise InputError(f"{what} must be a finite number, with no s in it; got {text[:60]!r}.")
    return value
