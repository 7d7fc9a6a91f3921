"""`unbraid.excite`: the plan for a plant test."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unbraid.fitting.tables import remarks
from unbraid.ident.excitation import Pace, response, sequence_length, signs
from unbraid.model.checks import Numbers, is_list, per_signal, real_number, signal_names
from unbraid.model.errors import InputError
from unbraid.model.io.convert import MAX_SIGNALS
from unbraid.model.io.plantfile import read_plant_file
from unbraid.model.io.spreadsheet import csv_line
from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.showing.display import Shown, one_line
from unbraid.model.time_units import time_unit_named
from unbraid.sim.scenarios.plan import rounded_down
from unbraid.storage.folder import write_files

# By default the shortest hold has at least so many rows, so that a log at this pace shows the dead times.
ROWS_PER_HOLD = 20
# A spreadsheet holds no more.
MAX_ROWS = 1_000_000
# The test starts at rest for this share of a settling time, which shows the noise and the drift.
QUIET_START = 0.25
MOST_AT_REST = 1 / 5  # Of a test whose duration is given.
# The outputs' swings are simulated at so many points at most, as each dead time becomes a chain of states.
SWING_POINTS = 5000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Excitation(Shown):
    """The plan for a plant test. It prints as a summary.

    Attributes
    ----------
    inputs
        The names of the inputs.
    t
        The time of each row, in `time_unit`.
    u
        The inputs, rows × inputs. Each value holds until the next row.
    time_unit
        "ms", "s", "min" or "h".
    notes, warnings
        What the test will do, and why it may not be enough.

    Examples
    --------
    >>> import unbraid
    >>> plan = unbraid.excite(amplitude=[5, 2], u0=[50, 20], settling_time=600)
    >>> plan.u.min(axis=0).tolist(), plan.u.max(axis=0).tolist()
    ([45.0, 18.0], [55.0, 22.0])
    >>> plan.save("plan.csv").name
    'plan.csv'
    """

    inputs: tuple[str, ...]
    t: Array
    u: Array
    time_unit: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def csv(self) -> str:
        """A column of times, and one for each input. With the measured outputs added, `fit` reads it."""
        rows = (",".join(f"{value:.12g}" for value in row) for row in np.column_stack([self.t, self.u]))
        return "\n".join([csv_line([f"time ({self.time_unit})", *self.inputs]), *rows]) + "\n"

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the plan as CSV, and return its path.

        Parameters
        ----------
        path
            A new .csv file. An existing one is not replaced, since it may hold the log of a test.
        """
        path = Path(path)
        if path.suffix.lower() != ".csv":
            raise InputError(f"{path}: the name of a plan ends in .csv. Give one such as plan.csv.")
        if path.exists():
            raise InputError(f"{path} exists, and may hold a log. Remove it, or choose another name with -o.")
        return write_files(path.parent, {path.name: self.csv()})[0]

    def __str__(self) -> str:
        moves = np.count_nonzero(np.diff(self.u, axis=0), axis=0)
        lines = [
            f"A test of {self.t[-1]:g} {self.time_unit}, with a row every {self.t[1]:g} {self.time_unit}:",
            *(
                f"  {name}: {count} moves between {signal.min():g} and {signal.max():g}"
                for name, count, signal in zip(self.inputs, moves, self.u.T, strict=True)
            ),
            *remarks(self.notes, self.warnings),
        ]
        return "\n".join(map(one_line, lines))


def excite(
    model: Any = None,
    *,
    amplitude: Numbers,
    settling_time: float | None = None,
    inputs: Sequence[str] | None = None,
    u0: Numbers | None = None,
    duration: float | None = None,
    sample_time: float | None = None,
    time_unit: str | None = None,
) -> Excitation:
    """Plan a test from which `fit` can tell the inputs' effects apart.

    Each input switches between two levels, by a pseudo-random binary sequence that is uncorrelated with the
    others'. The test starts and ends at the operating point.

    Parameters
    ----------
    model
        A rough model, which sets the pace: a Problem, the path of a plant file, or a plant as
        `unbraid.system` takes it. It also gives the names, the operating point, the limits and the time unit.
    amplitude
        How far each input may move either way, in its own unit: one number, or one for each input.
    settling_time
        How long the slowest output takes to come within 2% of its end after a step. It is needed without a
        model, and overrides the model's.
    inputs
        The names of the inputs.
    u0
        The inputs at the operating point: one number, or one for each. The default is the model's, or zero.
    duration
        The longest that the test may last. By default it has at least three settling times for each input.
    sample_time
        The time between rows. The default is a round number, about a twentieth of the shortest hold.
    time_unit
        "ms", "s", "min" or "h": the unit of all these times. The default is the model's, or "s".

    Returns
    -------
    Excitation
        The inputs at each time, and with a model how far the outputs will move.

    Raises
    ------
    InputError
        The model is unstable, or the moves pass its limits.

    Examples
    --------
    >>> import numpy as np, unbraid
    >>> plan = unbraid.excite("examples/wood_berry.toml", amplitude=0.05)
    >>> bool(abs(np.corrcoef(plan.u.T)[0, 1]) < 0.05)
    True
    """
    if isinstance(model, os.PathLike) or (isinstance(model, str) and Path(model).suffix[1:].isalpha()):
        model = read_plant_file(Path(model))
    unit = None if time_unit is None else time_unit_named(time_unit)
    problem = model if model is None or isinstance(model, Problem) else Problem(model, time_unit=unit or "s")
    if problem:
        if unit not in (None, problem.time_unit):
            raise InputError(f"The model's times are in {problem.time_unit}. Leave out the time unit.")
        unit, count = problem.time_unit, problem.plant.shape[1]
        inputs = problem.plant.inputs if inputs is None else inputs
        u0 = problem.u0 if u0 is None else u0
    else:
        lists: list[Any] = [given for given in (inputs, amplitude, u0) if is_list(given)]
        count = len(lists[0]) if lists else 1
    if not 1 <= count <= MAX_SIGNALS:
        raise InputError(f"There are {count} inputs. Give from 1 to {MAX_SIGNALS}.")
    unit, names = unit or "s", signal_names(inputs, count, "inputs", "u")
    sizes = np.array(per_signal(amplitude, count, "amplitude", "input", above=0))
    rest = np.array(per_signal(0 if u0 is None else u0, count, "u0", "input"))
    if settling_time is not None:
        pace = Pace.of_settling(real_number(settling_time, "settling_time", above=0))
    elif problem:
        pace = Pace.of_model(problem.plant, sizes)
    else:
        raise InputError("The moves need a pace. Give a rough model, or the plant's settling time.")
    if sample_time is None:
        step = (problem.plant.dt if problem else 0) or rounded_down(pace.hold / ROWS_PER_HOLD)
    else:
        step = real_number(sample_time, "sample_time", above=0)
    longest = None if duration is None else real_number(duration, "duration", above=0)
    moves, hold, shift = _moves(pace, count, step, longest)
    notes = [
        f"The pace is for a settling time of {pace.settling_time:.3g} {unit}. Each input holds for at least "
        f"{hold:g} {unit}. Start when the plant is at rest, and log the inputs as they were really applied."
    ]
    warnings = []
    if shift < pace.settling_time:
        warnings.append(
            f"The test leaves each input only {shift:g} {unit}, less than the settling time, so the gains "
            "will be poorly known. Allow a longer duration."
        )
    if problem:
        warnings += _limit_warnings(problem, names, rest, sizes, hold)
        notes.append(_swings(problem, moves * sizes, step))
    return Excitation(
        inputs=names,
        t=step * np.arange(len(moves)),
        u=rest + moves * sizes,
        time_unit=unit,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _moves(pace: Pace, inputs: int, step: float, duration: float | None) -> tuple[Array, float, float]:
    """Rows of -1, 0 and 1; the shortest hold; and the shift between the inputs."""
    after = pace.settling_time
    if duration is not None:
        after = min(after, MOST_AT_REST * duration / (1 + QUIET_START))
    before, after = (max(round(time / step), 1) for time in (QUIET_START * after, after))
    if duration is None:
        length = sequence_length(pace, inputs, None)
        hold = max(round(pace.hold / step), 1)
    else:
        rows = math.floor(round(duration / step, 6)) - before - after
        length = sequence_length(
            Pace(pace.settling_time, max(pace.hold, 2 * step)), inputs, max(rows, 1) * step
        )
        if (hold := rows // length) < 1:
            raise InputError(
                "The duration has too few rows for a test. Lengthen it, or shorten the sample time."
            )
    if before + length * hold + after >= MAX_ROWS:
        raise InputError(f"The plan would have more than {MAX_ROWS:,} rows. Give a longer sample time.")
    moves = np.pad(np.repeat(signs(length, inputs), hold, axis=0), ((before, after + 1), (0, 0)))
    return moves, hold * step, length // inputs * hold * step


def _limit_warnings(
    problem: Problem, names: Sequence[str], rest: Array, sizes: Array, hold: float
) -> list[str]:
    """A move past a limit is refused."""
    warnings = []
    for name, level, size, low, high, rate in zip(names, rest, sizes, *problem.input_limits, strict=True):
        room = min(level - low, high - level)
        if size > room and not math.isclose(size, room):
            raise InputError(
                f"{name} would move from {level - size:g} to {level + size:g}, past its limits of {low:g} "
                f"and {high:g}. Give a smaller amplitude, or a u0 farther from the limits."
            )
        if 2 * size > rate * hold:
            warnings.append(
                f"At its rate limit, {name} cannot finish a move within a hold. Give it an amplitude of at "
                f"most {rate * hold / 2:.3g}, or log its real position."
            )
    return warnings


def _swings(problem: Problem, moves: Array, step: float) -> str:
    plant = problem.plant
    pace = plant.dt or max(step, step * len(moves) / SWING_POINTS)
    rows = (np.arange(0, len(moves) - 1, pace / step) + 1e-6).astype(int)
    swings = np.abs(response(plant, moves[rows], pace)).max(axis=0)
    each = ", ".join(
        f"{name} by up to {swing:.3g}" for name, swing in zip(plant.outputs, swings, strict=True)
    )
    return f"On the model, the test moves {each}. Check that the process can take that."
