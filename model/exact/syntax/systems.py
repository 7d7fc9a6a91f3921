"""tf, zpk, ss and their kin, and the properties of what they make, as MATLAB defines them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from unbraid.model.checks import suggestion
from unbraid.model.errors import InputError
from unbraid.model.exact.descriptor import explicit
from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.rational import X, exact, polynomial
from unbraid.model.exact.syntax.limits import Budget
from unbraid.model.exact.syntax.operators import reciprocal
from unbraid.model.exact.syntax.values import (
    DELAYS,
    EMPTY,
    UNIT,
    Cells,
    Matrix,
    Value,
    constant,
    each,
    filled,
    floats,
    matrix,
    number,
    objects,
)
from unbraid.model.lti.arguments import direct_term
from unbraid.model.lti.delays import same_times
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System

# These only describe a system. All but the first two are ignored.
LABELS = (
    *("InputName", "OutputName", "StateName", "InputUnit", "OutputUnit", "StateUnit"),
    *("InputGroup", "OutputGroup", "Name", "Notes", "UserData", "DisplayFormat"),
)
_PROPERTIES = (*DELAYS, *LABELS, "Ts", "TimeUnit", "Variable", *"ABCD")
_ALIASES = {"iodelaymatrix": "IODelay", "u": "InputName", "y": "OutputName"}
_VARIABLES = {"s": "s", "p": "s", "z": "z", "z^-1": "z", "q^-1": "z"}
UNSPECIFIED = -1  # MATLAB's Ts for a discrete model with no sample time.
Settings = dict[str, Value]


def tf(arguments: Sequence[Value], budget: Budget) -> Matrix:
    given, settings = _parted(arguments, 2)
    if len(given) < 2:
        return _with_settings(_converted(given, settings), settings)
    ascending = str(settings.get("Variable")).endswith("^-1")
    return _with_settings(_timed(fractions(given[0], given[1], budget, ascending), settings), settings)


def filt(arguments: Sequence[Value], budget: Budget) -> Matrix:
    has_time = len(arguments) > 2 and not isinstance(arguments[2], str)
    time: list[Value] = [] if has_time else ["Ts", Matrix.of(UNSPECIFIED)]
    return tf([*arguments, *time, "Variable", "z^-1"], budget)


def zpk(arguments: Sequence[Value], budget: Budget) -> Matrix:
    given, settings = _parted(arguments, 3)
    if len(given) < 2:
        return _with_settings(_converted(given, settings), settings)
    if len(given) == 2:
        raise InputError("zpk takes zeros, poles and a gain, as in zpk([], [-1 -2], 5).")
    gains = matrix(given[2], "the gain").numbers("the gain")
    zeros, poles = (_for_each_entry(roots, lambda r: with_roots(r, budget)) for roots in given[:2])
    if zeros.shape != gains.shape or poles.shape not in (gains.shape, (1, 1)):
        raise InputError("zpk needs a cell of zeros, a cell of poles and a gain for each entry.")
    body = each(lambda top, bottom: budget.bounded(top / bottom), zeros * gains, poles)
    return _with_settings(_timed(body, settings), settings)


def ss(arguments: Sequence[Value], budget: Budget, count: int = 4) -> Matrix:
    given, settings = _parted(arguments, count)
    if len(given) < 2:
        system = _converted(given, settings)
        if "IODelay" in system.properties:  # MATLAB moves it to properties of its own choice.
            system = system.with_body(system.entries)
        return _with_settings(system, settings)
    if len(given) < count:
        raise InputError(f"state space takes {', '.join('ABCDE'[:count])}. Write 0 for a D that is zero.")
    A, B, C, D, *E = (floats(matrix(M, key).numbers(key)) for M, key in zip(given, "ABCDE", strict=False))
    budget.reserve(len(A) + len(C), len(A) + B.shape[1])
    timed = _timed(EMPTY.entries, settings)
    states = System(A, B, C, direct_term(D), dt=float(timed.variable == "z"))
    if E and E[0].size:
        budget.spend(len(A) ** 3)
        states = System(*explicit(E[0], *states.matrices), dt=states.dt)
    return _with_settings(replace(timed, body=states), settings)


def dss(arguments: Sequence[Value], budget: Budget) -> Matrix:
    return ss(arguments, budget, 5)


def pid(arguments: Sequence[Value], budget: Budget) -> Matrix:
    if not 1 <= len(arguments) <= 4:
        raise InputError("pid is read in continuous time only: pid(Kp, Ki, Kd, Tf).")
    kp, ki, kd, lag = [number(value, "a gain of pid") for value in arguments] + [0] * (4 - len(arguments))
    entry = kp + Entry.of(ki) / VARIABLE + VARIABLE * kd / (VARIABLE * lag + 1)
    return Matrix(objects([[budget.bounded(entry)]]), "s", is_system=True)


def fractions(num: Value, den: Value, budget: Budget, ascending: bool = False) -> Array:
    """Coefficients start at the highest power, or with `ascending` run through 1, 1/z, 1/z², .."""

    def of_coefficients(value: Matrix) -> Entry:
        coefficients = value.numbers("coefficients").ravel().tolist()
        entry = budget.bounded(Entry.of(polynomial(coefficients[::-1])))
        return entry / Entry.of(X ** (len(coefficients) - 1)) if ascending and entry else entry

    tops, bottoms = (_for_each_entry(side, of_coefficients) for side in (num, den))
    if bottoms.shape not in (tops.shape, (1, 1)):
        raise InputError("give a denominator for each numerator, or one for all.")
    return each(lambda top, bottom: budget.bounded(top * reciprocal(bottom)), tops, bottoms)


def with_roots(roots: Matrix, budget: Budget) -> Entry:
    """The monic polynomial."""
    if roots.is_system:
        raise InputError("roots must be numbers.")
    left = [(entry.rational.num[0], entry.rational.num[1]) for entry in roots.entries.flat]
    result = UNIT
    while left:
        real, imaginary = left.pop()
        if imaginary and (real, -imaginary) not in left:
            raise InputError("a complex root lacks its conjugate. Add that.")
        if imaginary:
            left.remove((real, -imaginary))
        result = budget.bounded(result * ((X - real) ** 2 + imaginary**2 if imaginary else X - real))
    return result


def property_name(given: str) -> str:
    """MATLAB takes any letter case, and any beginning that only one property has."""
    word = given.lower()
    same = [name for name in _PROPERTIES if name.lower() == word] or [_ALIASES.get(word, "")]
    found = same if same[0] else [name for name in _PROPERTIES if name.lower().startswith(word) and word[1:]]
    if len(found) != 1:
        raise InputError(f"the property {given[:40]!r} is not read. {suggestion(given, _PROPERTIES)}")
    return found[0]


def property_of(system: Matrix, given: str) -> Value:
    name, (p, m) = property_name(given), system.shape
    if name in DELAYS:
        _check_delays_are_known(system, name)
        times = system.properties.get(name, filled(_delay_shape(name, p, m), exact(0)))
        return Matrix(each(Entry.of, times.T if name == "InputDelay" else times))
    if name in LABELS and name in system.properties:
        label: Value = system.properties[name]
        return label
    if name == "Ts":
        return Matrix.of(system.dt or (UNSPECIFIED if system.variable == "z" else 0))
    raise InputError(f"{name} cannot be taken from a system. Use the variable that it was made from.")


def with_property(system: Matrix, given: str, value: Value) -> Matrix:
    name = property_name(given)
    kept: Any = value
    if name in DELAYS:
        _check_delays_are_known(system, name)
        kept = _delays(system, name, matrix(value, name).numbers(name))
    elif name in ("InputName", "OutputName"):
        kept = Cells(value.items.reshape(-1, 1) if isinstance(value, Cells) else objects([[value]]))
    elif name == "Ts":
        timed = _timed(EMPTY.entries, {name: value})
        if system.variable not in ("", timed.variable):
            raise InputError("Ts cannot turn s into z, or z into s. Give it where the system is made.")
        return replace(
            system, variable=timed.variable if timed.variable == "z" else system.variable, dt=timed.dt
        )
    elif name == "Variable":  # Once the coefficients are given, it only changes how MATLAB prints them.
        if not isinstance(value, str) or _VARIABLES.get(value) != (system.variable or "s"):
            raise InputError("Variable must be 's', or with a sample time 'z' or 'z^-1'.")
    elif name == "TimeUnit":
        if not isinstance(value, str):
            raise InputError("TimeUnit must be a text, such as 'minutes'.")
        kept = value.lower()
    elif name not in LABELS:
        raise InputError(f"{name} cannot be changed in a system. Change the matrix, and call ss again.")
    if name in DELAYS and not system.variable:
        system = replace(system, variable="s")  # A delayed gain is no longer a constant.
    return replace(system, properties={**system.properties, name: kept})


def _parted(arguments: Sequence[Value], most: int) -> tuple[list[Value], Settings]:
    """The model's own arguments, at most `most` of them, and the properties, with Ts among them."""
    first = next((k for k, value in enumerate(arguments) if k and isinstance(value, str)), len(arguments))
    given, names, values = list(arguments[:first]), arguments[first::2], arguments[first + 1 :: 2]
    if len(names) != len(values) or not all(isinstance(name, str) for name in names):
        raise InputError("properties come in pairs of a name and a value, as in 'InputDelay', 3.")
    own = 1 if given and isinstance(given[0], str) else most
    if len(given) > own + 1:
        raise InputError(f"there are too many arguments: {own} and a sample time are read.")
    settings: Settings = {"Ts": given.pop()} if len(given) > own else {}
    return given, settings | {property_name(str(name)): v for name, v in zip(names, values, strict=True)}


def _converted(given: list[Value], settings: Settings) -> Matrix:
    """tf('s'), tf('z', Ts), a constant gain, or a system in another form."""
    value = given[0] if given else EMPTY
    if not isinstance(value, str):
        if (system := matrix(value, "the argument")).variable == "i":
            raise InputError("a gain must be real.")
        return replace(system, is_system=True)
    if value not in ("s", "z"):
        raise InputError("the variable must be 's', or 'z' with a sample time.")
    timed = _timed(objects([[VARIABLE]]), ({"Ts": Matrix.of(UNSPECIFIED)} if value == "z" else {}) | settings)
    if timed.variable != value:
        raise InputError("'s' takes no sample time, and 'z' one that is not zero.")
    return timed


def _timed(body: Array, settings: Settings) -> Matrix:
    time = settings.get("Ts", Matrix.of(0))
    is_open = isinstance(time, Matrix) and time.is_empty
    dt = UNSPECIFIED if is_open else floats(objects([[number(time, "the sample time")]])).item()
    if dt < 0 and dt != UNSPECIFIED:
        raise InputError("the sample time is negative. Give a positive one, or 0 in continuous time.")
    is_gain = body.size and all(constant(entry) is not None for entry in body.flat)  # It fits any time base.
    return Matrix(body, "z" if dt else "" if is_gain else "s", dt if dt > 0 else None, is_system=True)


def _with_settings(system: Matrix, settings: Settings) -> Matrix:
    for name in sorted(settings, key=lambda name: name != "Ts"):  # The others depend on it.
        system = with_property(system, name, settings[name])
    return system


def _for_each_entry(given: Value, function: Callable[[Matrix], Entry]) -> Array:
    def of_vector(value: Value) -> Entry:
        if min((vector := matrix(value, "a list of coefficients or roots")).shape) > 1:
            raise InputError("give one row of numbers, or cells with a row for each entry: {[1 2], 3; 4, 5}.")
        return function(vector)

    return each(of_vector, given.items if isinstance(given, Cells) else objects([[given]]))


def _delay_shape(name: str, outputs: int, inputs: int) -> tuple[int, int]:
    return {"InputDelay": (1, inputs), "OutputDelay": (outputs, 1), "IODelay": (outputs, inputs)}[name]


def _check_delays_are_known(system: Matrix, name: str) -> None:
    body = system.body
    if len(body.delays) if isinstance(body, System) else not all(entry.is_rational for entry in body.flat):
        raise InputError(
            f"this system already has delays from exp() or from its parts, and MATLAB may keep them in "
            f"{name} or elsewhere. Give all delays in one way; to add one, multiply by exp(-3*s)."
        )


def _delays(system: Matrix, name: str, times: Array) -> Array:
    shape = _delay_shape(name, *system.shape)
    if name != "IODelay" and min(times.shape) == 1 and times.size == shape[0] * shape[1]:
        times = times.reshape(shape)
    if times.shape not in (shape, (1, 1)):
        each_one = {"InputDelay": "input", "OutputDelay": "output", "IODelay": "entry"}[name]
        raise InputError(f"{name} must be one number, or one for each {each_one} of a {system.size} system.")
    if any(time < 0 for time in times.flat):
        raise InputError(f"{name} is negative. Give each dead time as a positive number.")
    if system.variable == "z":
        counts = floats(times)
        if not same_times(counts, counts.round()):
            raise InputError(f"{name} of a discrete model counts samples. Give whole numbers.")
        times = each(lambda count: exact(round(float(count))), counts)
    return np.broadcast_to(times, shape)
