"""`unbraid.fit`: checks the arguments, and joins the reading of logs to the estimation."""

import os
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, cast

from unbraid.fitting.plant_text import loaded, plant_text
from unbraid.fitting.result import Fit
from unbraid.ident.estimation import FORMS, estimate
from unbraid.ident.logs.arrays import named_columns
from unbraid.ident.logs.clock import UNITS, Timing
from unbraid.ident.logs.reading import read_logs
from unbraid.ident.logs.stamps import DATE_ORDERS
from unbraid.ident.logs.table import Column
from unbraid.model.checks import is_list, one_of, real_number
from unbraid.model.errors import InputError
from unbraid.model.showing.progress import stage


def fit(
    log: Any = None,
    *,
    inputs: Any,
    outputs: Any,
    time: Any = None,
    sample_time: float | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    form: str = "auto",
    name: str | None = None,
) -> Fit:
    """Fit a model to logs of a plant, and estimate how wrong it may be.

    Parameters
    ----------
    log
        The path of a CSV, TSV, .xlsx, .mat or .npz file; a DataFrame, a mapping of columns, or an array with
        a row for each time; or a list of those, which are fitted together. Without it, `inputs`, `outputs`
        and `time` are themselves the data.
    inputs, outputs
        Lists of columns, each by its name or by its number from 1. Without `log`: arrays or DataFrames with
        a row for each time.
    time
        The column of times or dates, or a list of two for a date and a time of day. The default is a column
        whose title says that it is the time, or a DataFrame's index of dates.
    sample_time
        In place of `time`: the time between rows, in `time_unit`.
    time_unit
        "ms", "s", "min" or "h": the unit of the model's times, and of the log's unless its titles state one.
        The default is the log's own, or seconds. With "d" the model is in hours, and with "us" or "ns" in ms.
    date_order
        "dmy", "mdy" or "ymd", for dates such as 03/04/2024. By default the log must show which it is.
    sheet
        The name of a workbook's sheet. It is needed only if several hold numbers.
    form
        "delay" for a transfer matrix of gains, lags and dead times, "state-space", or "auto", which chooses.
    name
        Prefixes the generated files and symbols. By default a saved plant file goes by its own name, and
        `Fit.problem` by that of the first log.

    Returns
    -------
    Fit
        The model as a Problem and as a plant file, with its intervals, notes and warnings.

    Raises
    ------
    InputError
        A log cannot be read, is ambiguous or too large, or says nothing about an input.

    Examples
    --------
    >>> import numpy as np, scipy.signal, unbraid
    >>> u = np.repeat([0, 1, -1, 1, 0, -1], 50)
    >>> y = scipy.signal.lfilter([0, 0, 0, 0.2], [1, -0.9], u) + np.random.default_rng(0).normal(0, 0.02, 300)
    >>> fitted = unbraid.fit(inputs=u, outputs=y, sample_time=1)
    >>> round(fitted.entries["y1", "u1"]["gain"][0], 1)
    2.0
    >>> design = unbraid.design(fitted.problem, u_min=-5, u_max=5)
    """
    form = one_of(form, FORMS, "form")
    if name is not None and not isinstance(name, str):
        raise InputError('name must be a text, such as "column".')
    if time is not None and sample_time is not None:
        raise InputError("Both a column of times and a sample time are given. Keep one.")
    if log is None:
        log, inputs, outputs, time = _as_one_log(inputs, outputs, time)
    timing = Timing(
        time=() if time is None else _columns(time, "time"),
        sample_time=None if sample_time is None else real_number(sample_time, "sample_time", above=0),
        time_unit=None if time_unit is None else one_of(time_unit, tuple(UNITS), "time_unit"),
        date_order=None if date_order is None else one_of(date_order, DATE_ORDERS, "date_order"),
    )
    if len(timing.time) > 2:
        raise InputError("time names more than two columns. Give one, or a date and a time of day.")
    sources = list(log) if isinstance(log, list | tuple) and all(map(_is_log, log)) else [log]
    if not sources:
        raise InputError("The list of logs is empty. Give at least one.")
    logs = read_logs(sources, _columns(inputs, "inputs"), _columns(outputs, "outputs"), timing, sheet)
    with stage("Fitting") as step:
        found = estimate(logs.records, cast(Literal["auto", "delay", "state-space"], form), step.rename)
    warnings = (*logs.warnings, *found.warnings)
    text = plant_text(found, logs, name, warnings)
    return Fit(
        problem=loaded(text, Path(logs.names[0]).stem),
        plant_file=text,
        notes=(*logs.notes, *found.notes),
        warnings=warnings,
        _estimate=found,
        _logs=logs,
    )


def _is_log(item: Any) -> bool:
    """As opposed to a row of one."""
    is_records = bool(getattr(getattr(item, "dtype", None), "names", None))
    return isinstance(item, str | os.PathLike | Mapping) or getattr(item, "ndim", 0) == 2 or is_records


def _columns(given: Any, what: str) -> list[Column]:
    if isinstance(given, range) or hasattr(given, "to_list"):
        given = list(given)
    columns = list(given) if is_list(given) else [given]
    if not columns or not all(
        isinstance(item, str | Integral) and not isinstance(item, bool) for item in columns
    ):
        raise InputError(
            f'{what} must be a list of the log\'s columns, by name or by number from 1, such as ["a", 3]. '
            "To give the data themselves, leave out the log."
        )
    return columns


def _as_one_log(
    inputs: Any, outputs: Any, time: Any
) -> tuple[dict[str, Any], list[str], list[str], str | None]:
    u, y = named_columns(inputs, "inputs", "u"), named_columns(outputs, "outputs", "y")
    times = {} if time is None else {"time": time}
    index_type = getattr(getattr(outputs, "index", None), "dtype", None)
    if time is None and getattr(index_type, "kind", "") in ("M", "m"):  # Dates, or spans of time.
        times = {"time": outputs.index.to_series()}
    if len(log := u | y | times) < len(u) + len(y) + len(times):
        raise InputError("Two of the signals have the same name. Give each its own.")
    return log, list(u), list(y), None if time is None else "time"
