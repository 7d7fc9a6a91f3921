"""The model in a .mat or .npz file. Each variable is read, refused by name, or reported as not read."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unbraid.model.checks import located, per_signal, plain_key, real_array, real_number
from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.exact.descriptor import explicit
from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.syntax.systems import UNSPECIFIED
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.io.arrayfile import HOW_TO_SAVE, read_variables
from unbraid.model.io.convert import convert
from unbraid.model.io.model_table import Table
from unbraid.model.lti import matrices
from unbraid.model.lti.arguments import direct_term
from unbraid.model.lti.delays import same_times, split_samples
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import System, append
from unbraid.model.time_units import time_unit_named

_MATRICES = ("A", "B", "C", "D", "E")
_DELAY_MODEL = ("B1", "B2", "C1", "C2", "D11", "D12", "D21", "D22", "tau")  # As getDelayModel names them.
_SIDES = {"input_delays": "InputDelay", "output_delays": "OutputDelay"}  # Our name, and MATLAB's.
_TIMING = ("dt", "TimeUnit", "IODelay", "InternalDelay", *_SIDES, *_SIDES.values())
_KEYS = {plain_key(key): key for key in (*_MATRICES, *_DELAY_MODEL, *_TIMING)}
_KEYS |= dict.fromkeys(("ts", "tsam", "sampletime", "sample_time"), "dt")
_KEYS |= {"iodelaymatrix": "IODelay", "time_unit": "TimeUnit"}
_LIKE_A_DELAY = re.compile(r"delay|dead_?time", re.IGNORECASE)
# The properties of MATLAB's models that only describe them.
_LABEL = re.compile(r"(input|output|state)(name|unit|group|path)|name|notes|userdata|scaled", re.IGNORECASE)
_MOST_LISTED = 20  # Names in one warning; a saved workspace may have hundreds.
# Each entry's delay is its output's plus its input's, if the sums are right to this share: to round-off.
_SUM_TOLERANCE = 1e-12


class Clock(NamedTuple):
    """The plant's sample time and time unit, which a controller or a scenario's plant inherits."""

    dt: float
    time_unit: str


class Variable(NamedTuple):
    name: str  # As the file has it.
    value: Any


Found = dict[str, Variable]


def with_saved_model(table: Table, path: Path, name: str, plant: Clock | None) -> Table:
    """The table with the file's model in it: as matrices, or under `name` if it has delays inside."""
    variables = read_variables(path, lambda key: plain_key(key) in _KEYS or bool(_LIKE_A_DELAY.search(key)))
    found, unread = _recognized(variables, HOW_TO_SAVE[path.suffix.lower()])
    if not _SIDES.keys() & table.keys():  # Otherwise the plant file says what the delays are.
        _refuse_other_delays(unread)
    table = table | _sample_time(found, table, plant) | time_unit_from(found.get("TimeUnit"), table, plant)
    dt = table.get("dt", plant.dt if plant else 0.0)
    given = _model(found, name, dt)
    for key in given.keys() & table.keys():
        if given[key] != table[key] and (key == name or np.any(given[key])):
            raise InputError(f"{key} is given both here and in the plant file. Keep one.")
    if unread:
        names = ", ".join(item.name for item in unread[:_MOST_LISTED])
        if len(unread) > _MOST_LISTED:
            names += ", .."
        warnings.warn(
            f"{path}: not read: {names}. If the model depends on any of that, give it in the plant file.",
            stacklevel=2,
        )
    if not dt and "dt" not in table and _looks_discrete(given.get("A", [])):
        warnings.warn(
            f"{path} has no Ts or dt, so its model was read as continuous, and is unstable. "
            "If it is discrete, give dt. If not, give dt = 0.",
            stacklevel=2,
        )
    return given | table | _side_delays(found, table, dt)


def _recognized(variables: dict[str, Any], how_to_save: str) -> tuple[Found, list[Variable]]:
    """The variables of the model by our names for them, and all the others."""
    structs = [name for name, item in variables.items() if isinstance(item, dict) and {"A", "a"} & {*item}]
    scopes = {"": variables}
    if structs and not {"A", "a"} & variables.keys():
        if len(structs) > 1:
            raise InputError(f"it has several models: {', '.join(structs)}. Save each in its own file.")
        scopes = {f"{structs[0]}.": variables.pop(structs[0]), "": variables}
    found: Found = {}
    unread: list[Variable] = []
    for prefix, scope in scopes.items():
        for name in sorted(scope, key=str.islower):  # Of A and a, the first counts.
            item, key = Variable(prefix + name, scope[name]), _KEYS.get(plain_key(name))
            if key and key in _TIMING and not _is_empty(item):
                found[key] = _agreed(found[key], item, key) if key in found else item
            elif key and key not in (*found, *_TIMING):
                found[key] = item
            elif not _LABEL.fullmatch(name):
                unread.append(item)
    is_delay_model = "B" not in found and {"B1", "C1", "tau"} <= found.keys()
    unread += [found.pop(key) for key in (("C", "D") if is_delay_model else _DELAY_MODEL) if key in found]
    if missing := [key for key in ("A" if is_delay_model else "ABC") if key not in found]:
        others = f", only {', '.join(list(variables)[:_MOST_LISTED])}" if variables and not found else ""
        raise InputError(f"it has no matrix {missing[0]}{others}. {how_to_save}")
    if "E" in found and found["E"].name == "e" and np.shape(found["E"].value) != np.shape(found["A"].value):
        unread.append(found.pop("E"))  # A workspace often has an error or eigenvalues of that name.
    return found, [item for item in unread if not _is_empty(item)]


def _is_empty(item: Variable) -> bool:
    return 0 in np.shape(item.value)


def _agreed(first: Variable, second: Variable, key: str) -> Variable:
    """Of two variables that give the same thing, the one that says more."""
    if key == "dt":
        known, other = sorted((first, second), key=_dt, reverse=True)
        if _dt(known) > 0 and _dt(other) == UNSPECIFIED:
            return known
    if not np.array_equal(np.ravel(first.value), np.ravel(second.value)):
        raise InputError(f"{first.name} and {second.name} differ. Keep one.")
    return first


def _refuse_other_delays(unread: list[Variable]) -> None:
    for name, value in unread:
        is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
        if _LIKE_A_DELAY.search(name) and is_numeric and value.any():
            raise InputError(
                f"{name} seems to be a delay, but does not say where it acts. Name it InputDelay, "
                "OutputDelay or IODelay, or give input_delays or output_delays in the plant file."
            )


def _numbers(item: Variable) -> Array:
    array = item.value.toarray() if hasattr(item.value, "toarray") else np.asarray(item.value)
    if array.dtype.kind not in "biuf" or array.ndim > 2:
        raise InputError(f"{item.name} is no matrix of real numbers. Save it as one.")
    return real_array(array, item.name, 2) if array.size else np.zeros((0, 0))


def _dt(item: Variable) -> float:
    """For a discrete model with no sample time, Python's libraries have True."""
    value = np.asarray(item.value)
    if value.dtype.kind not in "biuf" or value.size != 1:
        raise InputError(f"{item.name} is no number. Save it as one.")
    if value.item() is True or value.item() == UNSPECIFIED:
        return UNSPECIFIED
    # By way of its text, so that a single-precision 0.1 stays 0.1.
    return real_number(float(str(value.flat[0] or 0)), item.name, least=0)


def _sample_time(found: Found, table: Table, plant: Clock | None) -> Table:
    stated = real_number(table["dt"], "dt", least=0) if "dt" in table else None
    if "dt" not in found:
        return {}
    name, dt = found["dt"].name, _dt(found["dt"])
    if dt == UNSPECIFIED:
        inherited = plant.dt if plant else 0.0
        if not (inherited if stated is None else stated):
            raise InputError(
                f"{name} = {np.asarray(found['dt'].value).item()} says that the model is discrete, but not "
                "its sample time. Save that, or give dt in the plant file."
            )
        return {}
    if stated is not None and not same_times(dt, stated):
        kind = ", so the model is continuous" if not dt else ""
        raise InputError(f"{name} is {dt:g}{kind}, but the plant file has dt = {stated:g}. Keep one.")
    return {"dt": dt if stated is None else stated}


def time_unit_from(item: Variable | None, table: Table, plant: Clock | None) -> Table:
    """What MATLAB's TimeUnit adds to the table."""
    if item is None:
        return {}
    name, value = item.name, np.ravel(item.value)
    if value.dtype.kind not in "US" or value.size != 1:
        raise InputError(f"{name} is no plain text. Save it in single quotes, as in 'minutes'.")
    text = value.astype(str).item()
    try:
        unit = time_unit_named(text)
    except InputError:
        raise InputError(
            f"{name} is {text!r}, but must be milliseconds, seconds, minutes or hours. "
            "Convert the model with chgTimeUnit."
        ) from None
    if unit != (stated := time_unit_named(plant.time_unit if plant else table.get("time_unit", unit))):
        # Nothing is rescaled: MATLAB says "seconds" of every model whose unit was never set.
        raise InputError(
            f"{name} is {text!r}, but the plant's time_unit is {stated!r}. Convert the model with "
            f"chgTimeUnit, or correct {name} or time_unit."
        )
    return {} if plant else {"time_unit": unit}


def _times(item: Variable, dt: float) -> Array:
    """MATLAB counts the delays of a discrete model in samples."""
    delays = _numbers(item)
    if (delays < 0).any():
        raise InputError(f"{item.name} has a negative entry. Give each dead time as a positive number.")
    if not dt:
        return delays
    samples, fractions = split_samples(delays)
    if fractions.any():
        raise InputError(f"{item.name} of a discrete model counts samples. Give whole numbers.")
    return np.asarray(samples * dt)


def _side_delays(found: Found, table: Table, dt: float) -> Table:
    delays: Table = {}
    for key, theirs in _SIDES.items():
        # Only MATLAB's name counts samples. Ours is always a time.
        given = {
            found[k].name: _times(found[k], step) for k, step in ((key, 0.0), (theirs, dt)) if k in found
        }
        for name, times in given.items():
            if not times.any():
                continue
            if min(times.shape) > 1:
                raise InputError(f"{name} is a matrix. Name it IODelay, if it has a delay for each entry.")
            other = delays.get(key, table.get(key))
            if other is not None and not _are_same(times.ravel(), other):
                raise InputError(f"{name} gives other delays than {key} does. Keep one.")
            delays[key] = times.ravel().tolist()
    return delays


def _are_same(times: Array, other: Any) -> bool:
    try:
        return same_times(times, per_signal(other, len(times), "delays", "signal"))
    except InputError:
        return False


def _model(found: Found, name: str, dt: float) -> Table:
    parts = {key: _numbers(found[key]) for key in (*_MATRICES, *_DELAY_MODEL) if key in found}
    inner = _times(found["tau"], dt).ravel() if "tau" in found else np.zeros(0)
    if "InternalDelay" in found and "tau" not in found and _numbers(found["InternalDelay"]).any():
        raise InputError(
            f"{found['InternalDelay'].name} is not zero, and A, B, C and D do not say where those delays "
            f"act. {HOW_TO_SAVE['.mat']}"
        )
    absent = np.zeros((0, 0))
    A, B, C, D = _joined(parts, len(inner)) if "tau" in found else (parts.get(key, absent) for key in "ABCD")
    if B.shape == (1, len(A)):  # A vector.
        B = B.T
    if parts.get("E", absent).size:
        A, B, C, D = explicit(parts["E"], *System(A, B, C, direct_term(D)).matrices)
    apart = _times(found["IODelay"], dt) if "IODelay" in found else np.zeros(0)
    if not len(inner) and not apart.any():
        return {key: M.tolist() for key, M in zip("ABCD", (A, B, C, D), strict=True) if M.size}
    system = System(A, B, C, direct_term(D), delays=np.full(len(inner), dt or 1.0), dt=dt)
    if len(inner):
        system = system.with_delays_as(System.delay(inner, dt=dt))  # MATLAB allows a delay of zero.
    if apart.any():
        with located(found["IODelay"].name):
            system = _with_entry_delays(convert(system, "the model"), apart)
    return {name: system}


def _joined(parts: dict[str, Array], delays: int) -> matrices.Matrices:
    """getDelayModel's blocks as four matrices, whose last inputs and outputs are those of the delays."""
    if missing := [key for key in _DELAY_MODEL if key not in parts]:
        raise InputError(f"it has B1 and tau, but no {missing[0]}. {HOW_TO_SAVE['.mat']}")
    n, (p, m) = len(parts["A"]), parts["D11"].shape
    rows = (("A", "B1", "B2"), ("C1", "D11", "D12"), ("C2", "D21", "D22"))

    def block(key: str, shape: tuple[int, int]) -> Array:
        if parts[key].shape != (shape if all(shape) else (0, 0)):
            raise InputError(f"{key} must be {shape[0]}×{shape[1]} to fit A, D11 and tau. Save them anew.")
        return parts[key].reshape(shape)

    whole = np.block(
        [
            [block(key, (height, width)) for key, width in zip(row, (n, m, delays), strict=True)]
            for row, height in zip(rows, (n, p, delays), strict=True)
        ]
    )
    return whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]


def _with_entry_delays(system: System, delays: Array) -> System:
    """Each entry of the transfer matrix with a delay of its own."""
    (p, m), dt = system.shape, system.dt
    if delays.shape not in ((p, m), (1, 1)) and not (min(p, m) == 1 and delays.size == p * m):
        raise InputError(f"it must be one number, or have a row per output and a column per input ({p}×{m}).")
    delays = np.full((p, m), delays.item()) if delays.size == 1 else delays.reshape(p, m)
    after = delays.min(axis=1)
    before = delays[0] - after[0]
    if np.allclose(after[:, None] + before, delays, rtol=_SUM_TOLERANCE, atol=0):
        return System.delay(after, dt=dt) * system * System.delay(before, dt=dt)
    if is_stable(system):  # A copy for each output keeps the user's numbers, and spare modes decay.
        rows = [system[i, :] * System.delay(delays[i], dt=dt) for i in range(p)]
        return convert(append(*rows) * np.tile(np.eye(m), (p, 1)), "the model")
    try:  # A spare copy of any other mode could never be stabilised; exact entries share what they can.
        entries = system.exact_entries()
    except UnsupportedError as error:
        raise InputError(str(error)) from None

    def delayed(i: int, j: int) -> Entry:
        time = float(delays[i, j])
        return entries[i, j] * (VARIABLE ** -round(time / dt) if dt else Entry.delayed_by(time))

    return convert(TransferMatrix([[delayed(i, j) for j in range(m)] for i in range(p)], dt), "the model")


def _looks_discrete(A: list[list[float]]) -> bool:
    """Whether it is unstable in continuous time, and would not be in discrete time."""
    if not A or len(A) != len(A[0]):
        return False
    poles, round_off = np.linalg.eigvals(A), np.sqrt(matrices.EPS)
    return bool(poles.real.max() > round_off and np.abs(poles).max() <= 1 + round_off)
