"""From files or arrays to records that can be fitted."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unbraid.ident.logs import grid, outliers
from unbraid.ident.logs.arrays import memory_table, saved_table
from unbraid.ident.logs.cells import NumberColumn
from unbraid.ident.logs.clock import UNITS, Clock, Timing
from unbraid.ident.logs.grid import MIN_ROWS, Stretch, counted
from unbraid.ident.logs.record import Record
from unbraid.ident.logs.sheets import text_table, workbook_table
from unbraid.ident.logs.table import Column, Table
from unbraid.model.checks import located
from unbraid.model.errors import InputError
from unbraid.model.lti.matrices import Array

# Rows times chosen columns, over all logs. They take 8 bytes each, and a few copies are made.
MAX_VALUES = 20_000_000
# The units that a plant file lacks, and the nearest that it has.
_PLANT_UNITS = {"d": "h", "us": "ms", "ns": "ms"}


@dataclass(frozen=True, kw_only=True, eq=False)
class Logs:
    """The records of the logs that `names` lists, with times in `time_unit`.

    `noise` is None unless a log was averaged to the pace of a slower one, which hides noise from the fit.
    It is then the standard deviation of each output's noise in the rows as they were logged.
    """

    names: tuple[str, ...]
    records: tuple[Record, ...]
    time_unit: str
    input_units: tuple[str, ...]
    output_units: tuple[str, ...]
    noise: tuple[float, ...] | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class _Log:
    """One log, with times in seconds."""

    name: str
    stretches: list[Stretch]
    step: float
    time_unit: str
    names: list[str]
    units: list[str]
    notes: list[str]
    warnings: list[str]


def read_logs(
    sources: Sequence[Any],
    inputs: Sequence[Column],
    outputs: Sequence[Column],
    timing: Timing,
    sheet: str | None = None,
) -> Logs:
    """Each source is a path, or what `memory_table` takes. The first gives the names and the units."""
    logs: list[_Log] = []
    room, count = MAX_VALUES, len(inputs)
    for number, source in enumerate(sources, 1):
        is_path = isinstance(source, str | os.PathLike)
        name = Path(source).name if is_path else "log" if len(sources) == 1 else f"log {number}"
        with located(str(source) if is_path else name), _table(source, sheet) as table:
            logs.append(_read(table, name, [*inputs, *outputs], count, timing, room))
        room -= sum(part.values.size for part in logs[-1].stretches)
    first = logs[0]
    unit = timing.time_unit or first.time_unit
    unit = _PLANT_UNITS.get(unit, unit)
    step = max(log.step for log in logs)
    records = [record for log in logs for record in _records(log, first.names, count, step, unit)]
    if not records:
        raise InputError(
            f"No stretch of the logs has {MIN_ROWS} rows at their common step. Fit them one by one."
        )
    _check_movement(records)
    averaged = [part for log in logs if grid.is_coarser(step, log.step) for part in log.stretches]
    return Logs(
        names=tuple(log.name for log in logs),
        records=tuple(records),
        time_unit=unit,
        input_units=tuple(first.units[:count]),
        output_units=tuple(first.units[count:]),
        noise=_noise(averaged, count) if averaged else None,
        notes=tuple(f"{log.name}: {note}" for log in logs for note in log.notes),
        warnings=(*(f"{log.name}: {text}" for log in logs for text in log.warnings), *_mismatches(logs)),
    )


def _table(source: Any, sheet: str | None) -> AbstractContextManager[Table]:
    suffix = Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else None
    if suffix in (".xlsx", ".xlsm"):
        return workbook_table(Path(source), sheet)
    if suffix in (".xls", ".xlsb", ".ods", ".parquet", ".zip", ".gz"):
        raise InputError(f"{suffix} files are not read. Save the log as CSV, .xlsx or .mat.")
    if sheet is not None:
        raise InputError("only an Excel workbook has sheets. Leave out --sheet.")
    if suffix is None:
        return nullcontext(memory_table(source))
    return nullcontext(saved_table(Path(source))) if suffix in (".mat", ".npz") else text_table(Path(source))


def _read(table: Table, name: str, wanted: Sequence[Column], inputs: int, timing: Timing, room: int) -> _Log:
    columns = [table.find(column) for column in wanted]
    clock = Clock(table, timing, columns)
    chosen = [*columns, *clock.columns]
    for column in chosen:
        if chosen.count(column) > 1:
            raise InputError(
                f"{table.label(column)} is chosen twice. Give it as one input, one output or the time."
            )
    readers, rows = [NumberColumn(table, column) for column in columns], 0
    for chunk in table.chunks(chosen):
        rows += len(chunk[0])
        if rows * len(chosen) > room:
            raise InputError(f"the chosen columns have more than {MAX_VALUES:,} values. Export fewer rows.")
        for reader, cells in zip(readers, chunk, strict=False):
            reader.add(cells)
        clock.add(chunk[len(columns) :])
    if rows < MIN_ROWS:
        raise InputError(
            f"it has {counted(rows, 'row')} of data, and a fit needs at least {MIN_ROWS}. Log for longer."
        )
    time, time_unit = clock.seconds(rows)
    table.left_out["no readable time"] += int(np.isnan(time).sum())
    notes = [
        f"Left out: {counted(count, 'row')} with {why}." for why, count in table.left_out.items() if count
    ]
    notes += clock.notes
    names = _names(table, columns, wanted, inputs)
    timed = np.isfinite(time)
    values = np.empty((timed.sum(), len(columns)))
    for k in range(len(columns)):
        values[:, k] = _signal(readers.pop(0), timed, names[k], k < inputs, notes)
    parts = grid.stretches(Stretch(time[timed], values), inputs, notes)
    if not parts:
        raise InputError(
            f"no unbroken stretch of it has {MIN_ROWS} rows. {' '.join(notes)} Check the columns."
        )
    _drop_spikes(parts, names, inputs, notes)
    step = grid.usual_step(parts)
    nominal = grid.nominal_step(parts, step)
    if nominal != step and all(grid.is_even(part, step) for part in parts):
        notes.append(
            f"Its clock jitters, with a mean step of {step / UNITS[time_unit]:g} {time_unit}. That was taken "
            f"for {nominal / UNITS[time_unit]:g}, which changes every time by "
            f"{100 * abs(nominal / step - 1):.2g}%."
        )
        parts = [Stretch(part.time * (nominal / step), part.values) for part in parts]
    return _Log(
        name=name,
        stretches=parts,
        step=nominal,
        time_unit=time_unit,
        names=names,
        units=[table.unit(column) for column in columns],
        notes=notes,
        warnings=clock.warnings,
    )


def _names(table: Table, columns: Sequence[int], wanted: Sequence[Column], inputs: int) -> list[str]:
    defaults = [f"u{k + 1}" if k < inputs else f"y{k + 1 - inputs}" for k in range(len(columns))]
    titles = map(table.name, columns, wanted)
    names = [title or default for title, default in zip(titles, defaults, strict=True)]
    return [
        f"{name} {k + 1}" if names.count(name) > 1 else name for name, k in zip(names, columns, strict=True)
    ]


def _signal(reader: NumberColumn, rows: Array, name: str, is_input: bool, notes: list[str]) -> Array:
    values = reader.values()[rows]
    if np.isnan(values).all():
        raise InputError(f"{reader.label} holds no numbers{reader.examples()}. Choose another column.")
    fate = "filled with the value before" if is_input else "left out"
    if missing := np.isnan(values).sum():
        notes.append(f"{name}: {counted(missing, 'cell')} without a number{reader.examples()}, {fate}.")
    if (codes := outliers.failure_codes(values)).any():
        notes.append(
            f"{name}: {counted(codes.sum(), 'failure code')} (such as {values[codes][0]:g}), {fate}."
        )
    return np.where(codes, np.nan, values)


def _drop_spikes(parts: list[Stretch], names: list[str], inputs: int, notes: list[str]) -> None:
    for k in range(inputs, len(names)):
        count = 0
        for part in parts:
            found = outliers.spikes(part.values[:, k], part.values[:, :inputs])
            part.values[found, k] = np.nan
            count += found.sum()
        if count:
            notes.append(f"{names[k]}: {counted(count, 'spike')}, left out.")


def _records(log: _Log, names: list[str], inputs: int, step: float, unit: str) -> list[Record]:
    sample_time, own = (float(f"{seconds / UNITS[unit]:.9g}") for seconds in (step, log.step))
    signals = [grid.on_grid(part, inputs, step, log.step) for part in log.stretches]
    rows = counted(sum(map(len, log.stretches)), "row")
    if grid.is_coarser(step, log.step):
        log.notes.append(
            f"Its {rows}, {own:g} {unit} apart, were averaged in blocks of {sample_time:g} {unit}. A lag "
            "that is shorter than a block cannot be told from dead time."
        )
    elif not all(grid.is_even(part, step) for part in log.stretches):
        empty = sum(np.isnan(y).all(axis=1).sum() for _, y in signals)
        log.notes.append(
            f"Its {rows} were interpolated to an even step of {sample_time:g} {unit}"
            + (f", with no measurement near {counted(empty, 'point')}." if empty else ".")
        )
    kept = [(u, y) for u, y in signals if len(u) >= MIN_ROWS and np.isfinite(y).any(axis=0).all()]
    if len(kept) < len(signals):
        log.notes.append(f"Left out: {counted(len(signals) - len(kept), 'part')} with too few measurements.")
    return [
        Record(
            u=np.array(u),
            y=np.array(y),
            sample_time=sample_time,
            inputs=tuple(names[:inputs]),
            outputs=tuple(names[inputs:]),
            name=log.name if len(kept) == 1 else f"{log.name}, part {number}",
            time_unit=unit,
        )
        for number, (u, y) in enumerate(kept, 1)
    ]


def _check_movement(records: list[Record]) -> None:
    values = np.vstack([np.hstack([record.u, record.y]) for record in records])
    for name, signal in zip((*records[0].inputs, *records[0].outputs), values.T, strict=True):
        if np.nanmin(signal) == np.nanmax(signal):
            raise InputError(
                f"{name} stays at {np.nanmin(signal):g} throughout, so the log says nothing about it. Check "
                "the column, or make a test in which every input moves: `unbraid excite` plans one."
            )


def _noise(parts: list[Stretch], inputs: int) -> tuple[float, ...]:
    """Second differences remove a slow signal, and have six times the variance of white noise."""
    differences = np.vstack([np.diff(part.values[:, inputs:], 2, axis=0) for part in parts])
    known = np.isfinite(differences)
    variances = np.where(known, differences**2, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1) / 6
    return tuple(np.sqrt(variances).tolist())


def _mismatches(logs: list[_Log]) -> list[str]:
    first = logs[0]
    return [
        f"{log.name} has {name} [{unit}] where {first.name} has {first_name} [{first_unit}]. They were "
        "fitted as one signal, with no conversion. Check the columns.".replace(" []", "")
        for log in logs[1:]
        for name, unit, first_name, first_unit in zip(
            log.names, log.units, first.names, first.units, strict=True
        )
        if name.casefold() != first_name.casefold() or (unit and first_unit and unit != first_unit)
    ]
