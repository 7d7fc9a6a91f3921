"""One sample of a controller or a plant as straight-line arithmetic.

The simulator compiles a program and the code generator prints it, which is why the two agree bit for bit.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.lti.diagram import delayed_copies, diagram
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System

# 80 MB in float64. More than that points to a sample time in the wrong unit.
MAX_DELAY_SAMPLES = 10_000_000
INT_MIN, INT_MAX = -(2**31), 2**31 - 1
DTYPES: dict[str, type] = {"float32": np.float32, "float64": np.float64, "fixed": np.int32}
_NOTHING = np.zeros(0)


class Kind(Enum):
    INPUT = auto()
    SETTING = auto()  # An input that is set before the step, and holds. It starts at its one number.
    CONSTANT = auto()  # Its one number.
    OFFSET = auto()  # A constant that a start at another operating point replaces.
    STATE = auto()  # Starts at its one number. In generated code, states of one name form an array.
    RESIDUE = auto()  # A state that carries round-off, and would be zero without it.
    # What went into delay line `slot`, its first number of samples ago. A source adds to that lag, which then
    # never passes the second number.
    TAP = auto()
    PUSH = auto()  # Sends its source into delay line `slot`.
    SUM = auto()  # Weighted by its numbers, and added from left to right.
    # A sum of all sources but the first. Its numbers are a table, of which that source plus `slot` is the
    # row.
    LOOKUP = auto()
    BLEND = auto()  # The first source, and as much of the way to the second as the third says, from 0 to 1.
    SELECT = auto()  # The second source if the first is positive, and else the third.
    CLAMP = auto()  # The first source, kept between the second and the third.
    MIN = auto()
    MAX = auto()
    ROUND = auto()  # To the nearest whole number.
    FLOOR = auto()  # The whole part of a number that is not negative.


COMPARING = (Kind.CLAMP, Kind.MIN, Kind.MAX)
STORED = (Kind.STATE, Kind.RESIDUE)
KEPT = (Kind.INPUT, Kind.SETTING, Kind.CONSTANT, Kind.OFFSET, *STORED)  # A sample finds these ready.
WEIGHTED = (Kind.SUM, Kind.LOOKUP)


class Port(NamedTuple):
    """One element of an argument of the step, such as y[1]."""

    vector: str
    position: int


class Role(Enum):
    """What a value is to the plant input that its port names, or to the whole program."""

    FRESH = auto()  # The state that is one in the first sample after a start, and zero otherwise.
    PREVIOUS = auto()  # The state that holds the input of the last sample.
    LOWER_LIMIT = auto()
    UPPER_LIMIT = auto()
    LARGEST_MOVE = auto()  # What the rate limit allows in one sample.
    APPLIED = auto()  # The input, within its limits.
    TRIED = auto()  # A value for the input that is within its limits too, but may not be the one applied.
    COUNT = auto()  # A flag or a counter, which is a whole number in any precision.


class Value(NamedTuple):
    """One quantity of a sample. `sources` are the positions of the earlier values that it is made from.

    In a batch of programs that differ only in `numbers`, these have a row for each program.
    """

    kind: Kind
    name: str
    sources: tuple[int, ...] = ()
    numbers: Array = _NOTHING
    slot: int = 0
    exponent: int = 0  # In fixed point the value is an integer times 2^exponent,
    shift: int = 0  # and a sum is worked out with this many more bits.
    port: Port | None = None  # The signal of an input, of an offset, or of a value with a role.
    role: Role | None = None
    block: tuple[str, ...] = ()  # The headings that it stands under in generated code, the outermost first.
    note: str = ""  # A comment on it there.

    @property
    def terms(self) -> tuple[int, ...]:
        """The sources that the numbers weigh."""
        return self.sources[1:] if self.kind is Kind.LOOKUP else self.sources


@dataclass(frozen=True, eq=False)
class Program:
    """Values in the order of their computation. Last, each state in `updates` takes its new value."""

    values: tuple[Value, ...]
    outputs: tuple[int, ...]
    updates: dict[int, int]
    precision: str = "float64"

    def having(self, *kinds: Kind) -> list[int]:
        return [k for k, value in enumerate(self.values) if value.kind in kinds]

    def in_role(self, role: Role) -> dict[int, int]:
        """For each plant input that has a value in this role, the position of that value."""
        return {v.port.position: k for k, v in enumerate(self.values) if v.port and v.role is role}

    @cached_property
    def input_ports(self) -> dict[Port, int]:
        """The position of each input's value."""
        return {v.port: k for k, v in enumerate(self.values) if v.port and v.kind is Kind.INPUT}

    @cached_property
    def settings(self) -> dict[str, list[int]]:
        """The positions of the settings, by the name of their vector."""
        found: dict[str, list[int]] = {}
        for k in self.having(Kind.SETTING):
            port = self.values[k].port
            assert port
            found.setdefault(port.vector, []).append(k)
        return found

    @cached_property
    def given(self) -> list[int]:
        """The positions of all that the caller gives: the inputs, and after them the settings."""
        return [*self.having(Kind.INPUT), *(k for vector in self.settings.values() for k in vector)]

    @cached_property
    def steering(self) -> dict[int, Any]:
        """The values that follow from the schedule's parameters alone, as those are set now.

        Each is a number, or in a batch an array with one for each program.
        """
        known = {k: self.values[k].numbers.T[0] for k in self.settings.get("p", ())}
        constants = {k: self.values[k].numbers.T[0] for k in self.having(Kind.CONSTANT)} if known else {}
        for k, value in enumerate(self.values if known else ()):
            if value.kind in _EVALUATIONS and known.keys() & set(value.sources):
                given = [known.get(source, constants.get(source)) for source in value.sources]
                if all(number is not None for number in given):
                    known[k] = _EVALUATIONS[value.kind](value, *given)
        return known

    @cached_property
    def line_lengths(self) -> dict[int, int]:
        """The samples that each delay line must hold, by its slot."""
        lengths: dict[int, int] = {}
        written = set()
        for value in self.values:
            if value.kind is Kind.PUSH:
                written.add(value.slot)
            elif value.kind is Kind.TAP:
                needed = int(value.numbers.max()) + (value.slot in written)
                lengths[value.slot] = max(lengths.get(value.slot, 0), needed)
        if sum(lengths.values()) > MAX_DELAY_SAMPLES:
            raise InputError(
                f"The delays take {sum(lengths.values()):,} samples of memory, and the limit is "
                f"{MAX_DELAY_SAMPLES:,}. Raise sample_time, or the scenario's step."
            )
        return dict(sorted(lengths.items()))

    def compensated_by(self, residue: int) -> int:
        """The state whose round-off a residue carries. Its update is step - (new state - state)."""
        moved = self.values[self.updates[residue]].sources[1]
        return self.values[moved].sources[1]

    def stored(self, value: Value) -> Array:
        """The numbers of a value as the target holds them."""
        if self.precision != "fixed":
            return value.numbers.astype(DTYPES[self.precision], copy=False)
        exponents = [self.values[k].exponent for k in value.terms] or [0]
        return np.ldexp(value.numbers, np.add(exponents, value.shift - value.exponent)).astype(np.int32)

    def units(self, positions: Sequence[int]) -> Array:
        """What one stands for in each of these values."""
        return np.asarray(np.ldexp(1.0, [self.values[k].exponent for k in positions]))

    def with_only(self, positions: Sequence[int]) -> "Program":
        """With these values in this order, which must have each one's sources before it."""
        moved = {old: new for new, old in enumerate(positions)}
        values = (self.values[k] for k in positions)
        return replace(
            self,
            values=tuple(value._replace(sources=tuple(moved[k] for k in value.sources)) for value in values),
            outputs=tuple(moved[k] for k in self.outputs),
            updates={moved[state]: moved[new] for state, new in self.updates.items() if state in moved},
        )

    def without_limits(self) -> "Program":
        """The same arithmetic, with every clamp of a signal passing its source on."""
        values = (
            v._replace(kind=Kind.SUM, sources=v.sources[:1], numbers=np.ones(1))
            if v.kind is Kind.CLAMP and k not in self.steering
            else v
            for k, v in enumerate(self.values)
        )
        return replace(self, values=tuple(values))

    def holding(self, vector: str, levels: ArrayLike) -> "Program":
        """With a setting at these levels. A row of them for each program makes a batch."""
        return self._with_numbers(dict(zip(self.settings[vector], np.asarray(levels).T, strict=True)))

    def at_rest(self, parameters: ArrayLike, levels: Sequence[Array], disturbances: Array) -> "Program":
        """As the generated code is with these settings, after a start from these `levels` of r, y and u.

        A row of levels for each program makes a batch.
        """
        numbers: dict[int, Any] = {k: 1.0 for k, value in enumerate(self.values) if value.role is Role.FRESH}
        numbers |= dict(zip(self.settings.get("d", ()), disturbances.tolist(), strict=True))
        for k, value in enumerate(self.values):
            if value.port and (value.kind is Kind.OFFSET or value.role is Role.PREVIOUS):
                numbers[k] = levels["ryu".index(value.port.vector)][..., value.port.position]
        return self._with_numbers(numbers).holding("p", parameters)

    @property
    def is_started(self) -> bool:
        """Whether its first sample takes the settings for those under which the plant rests."""
        return any(value.role is Role.FRESH and value.numbers[0] for value in self.values)

    def _with_numbers(self, numbers: Mapping[int, Any]) -> "Program":
        values = list(self.values)
        for k, number in numbers.items():
            unit = 2.0 ** values[k].exponent
            held = as_target(np.asarray(number / unit)[..., None], self.precision).astype(float)
            values[k] = values[k]._replace(numbers=held * unit)
        return replace(self, values=tuple(values))

    def linear(self, dt: float) -> System:
        """What the program computes if no clamp acts and no sum is rounded, about its operating point.

        The settings stay as they are, and a selection takes the way that it takes in a running loop.
        """
        (M, lags), n = self.linear_map(), len(self.having(Kind.STATE))
        core, count = System(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], dt=dt), len(lags)
        if not count:
            return core.pruned()
        lines = delayed_copies(list(enumerate((lags * dt).tolist())), count, dt)
        blocks = {f"out:{len(self.outputs)} sent": (core, "given, late"), "late": (lines, "sent")}
        return diagram({"given": core.shape[1] - count}, blocks, "out").pruned()

    def linear_map(self) -> tuple[Array, Array]:
        """The matrix of `linear`, and the lag of each tap. In a batch, both may have one for each program.

        The matrix is from [states; inputs; taps] to [the next states; outputs; what the taps will read].
        """
        states, inputs, delayed = (self.having(kind) for kind in (Kind.STATE, Kind.INPUT, Kind.TAP))
        unknowns = states + inputs + delayed
        rows = [zero := np.zeros(len(unknowns))] * len(self.values)  # Each value as weights on the unknowns.
        for k, row in zip(unknowns, np.eye(len(unknowns)), strict=True):
            rows[k] = row
        for k, value in enumerate(self.values):
            terms = [rows[source] for source in value.sources]
            if value.kind is not Kind.TAP and any(term is not zero for term in terms):
                rows[k] = _weighted(self.slopes(value), terms, 1)
        pushes = {self.values[k].slot: k for k in self.having(Kind.PUSH)}
        taps = [self.values[k] for k in delayed]
        made = [*(self.updates[k] for k in states), *self.outputs, *(pushes[tap.slot] for tap in taps)]
        lags = [tap.numbers[0] + sum(self.steering[k] for k in tap.sources) for tap in taps]
        return _stacked([rows[k] for k in made], -2), _stacked(lags, -1) if lags else _NOTHING

    def slopes(self, value: Value) -> Array:
        """How a value changes with each of its sources. In a batch there may be a row for each program."""
        match value.kind:
            case Kind.SUM:
                return value.numbers
            case Kind.LOOKUP:
                return np.insert(_table_row(value, self.steering[value.sources[0]]), 0, 0.0, axis=-1)
            case Kind.BLEND:
                share = self.steering[value.sources[2]]
                return np.array([1 - share, share, 0 * share]).T
        return np.eye(1, len(value.sources), 2 if value.kind is Kind.SELECT else 0).ravel()


def _stacked(parts: Sequence[Any], axis: int) -> Array:
    """Those that are the same for all programs of a batch are repeated."""
    return np.stack(np.broadcast_arrays(*parts), axis).astype(float, copy=False)


def _weighted(weights: Array, terms: Sequence[Any], axes: int = 0) -> Any:
    """The weighted sum of terms that have so many axes. In a batch, either may have one more before those."""
    if weights.ndim == 1 and all(term.ndim == axes for term in terms):
        return weights @ np.array(terms)
    pairs = zip(weights.T, terms, strict=True)
    return sum((weight[..., None] if axes else weight) * term for weight, term in pairs)


def _table_row(value: Value, row: Any) -> Array:
    return np.asarray(value.numbers[row.astype(int) + value.slot])


_EVALUATIONS: dict[Kind, Callable[..., Any]] = {
    Kind.SUM: lambda value, *terms: _weighted(value.numbers, terms),
    Kind.LOOKUP: lambda value, row, *terms: _weighted(_table_row(value, row), terms),
    Kind.BLEND: lambda _, first, second, share: first + share * (second - first),
    Kind.CLAMP: lambda _, source, low, high: np.minimum(np.maximum(source, low), high),
    Kind.MIN: lambda _, *both: np.minimum(*both),
    Kind.MAX: lambda _, *both: np.maximum(*both),
    Kind.FLOOR: lambda _, source: np.floor(source),
}


def as_target(numbers: Array, precision: str) -> Array:
    """Numbers in the target's units as its type, rounded as the generated interface rounds them."""
    if precision == "fixed":
        numbers = np.nan_to_num(numbers).clip(-INT_MAX, INT_MAX)
        numbers = numbers + np.copysign(0.5, numbers)
    with np.errstate(over="ignore", invalid="ignore"):
        return numbers.astype(DTYPES[precision])


@dataclass
class Builder:
    """Makes a program. Its methods append values, and return their positions."""

    precision: str = "float64"
    values: list[Value] = field(default_factory=list)
    updates: dict[int, int] = field(default_factory=dict)
    lines: int = 0
    fresh: int | None = None
    sums: dict[tuple[tuple[int, ...], bytes], int] = field(default_factory=dict)  # None is made twice.
    headings: tuple[str, ...] = ()

    @contextmanager
    def block(self, heading: str) -> Iterator[None]:
        """The values that are made inside stand under this comment in generated code. Blocks may be nested.

        Their names need not differ from those of other blocks, since the printer keeps them apart.
        """
        outer, self.headings = self.headings, (*self.headings, heading)
        yield
        self.headings = outer

    def inputs(self, name: str, count: int) -> list[int]:
        return [self._add(Value(Kind.INPUT, f"{name}[{k}]", port=Port(name, k))) for k in range(count)]

    def settings(self, vector: str, levels: ArrayLike) -> list[int]:
        """Those that an earlier call has made are not made again."""
        made = [
            k
            for k, v in enumerate(self.values)
            if v.kind is Kind.SETTING and v.port and v.port.vector == vector
        ]
        return made or [
            self._add(Value(Kind.SETTING, "", numbers=self._rounded([level]), port=Port(vector, k)))
            for k, level in enumerate(np.asarray(levels))
        ]

    @property
    def starting(self) -> int:
        """The flag of the first sample after a start."""
        if self.fresh is None:
            self.fresh = self._add(Value(Kind.STATE, "fresh", numbers=np.zeros(1), role=Role.FRESH))
            self.updates[self.fresh] = self.number(Kind.CONSTANT, "", 0)
        return self.fresh

    def at_start(self, name: str, source: int) -> int:
        """What the source was in the first sample after a start; zero if there has been none."""
        return self.latched(name, self.starting, source)

    def latched(self, name: str, condition: int, source: int) -> int:
        """What the source was when the condition last held; zero until it has."""
        kept = self.number(Kind.STATE, "at_start")
        self.updates[kept] = self.select(name, condition, source, kept)
        return self.updates[kept]

    def number(self, kind: Kind, name: str, number: float = 0.0) -> int:
        return self._add(Value(kind, name, numbers=self._rounded([number])))

    def offsets(self, vector: str, levels: Array) -> list[int]:
        """The operating point of an argument of the step."""
        return [
            self._add(Value(Kind.OFFSET, "", numbers=self._rounded([level]), port=Port(vector, k)))
            for k, level in enumerate(levels)
        ]

    def give_role(self, position: int, role: Role, k: int) -> int:
        """Give the value at `position` a role for plant input k."""
        self.values[position] = self.values[position]._replace(port=Port("u", k), role=role)
        return position

    def note(self, position: int, text: str) -> None:
        """A comment on a value in generated code. One that an earlier block made is left as it is."""
        if self.values[position].block == self.headings and self.values[position].kind not in KEPT:
            self.values[position] = self.values[position]._replace(note=text)

    def sum(self, name: str, sources: Sequence[int], weights: ArrayLike) -> int:
        numbers = self._rounded(weights)
        used = np.flatnonzero(numbers.any(axis=0) if numbers.ndim > 1 else numbers).tolist()
        if len(used) == 1 and numbers.ndim == 1 and numbers[used[0]] == 1:
            return sources[used[0]]
        terms, numbers = tuple(sources[k] for k in used), numbers[..., used]
        if (key := (terms, numbers.tobytes())) not in self.sums:
            self.sums[key] = self._add(Value(Kind.SUM, name, terms, numbers))
        return self.sums[key]

    def lookup(self, name: str, row: int, offset: int, sources: Sequence[int], table: Array) -> int:
        return self._add(Value(Kind.LOOKUP, name, (row, *sources), self._rounded(table), offset))

    def blend(self, name: str, first: int, second: int, share: int) -> int:
        return self._add(Value(Kind.BLEND, name, (first, second, share)))

    def select(self, name: str, condition: int, chosen: int, otherwise: int) -> int:
        return self._add(Value(Kind.SELECT, name, (condition, chosen, otherwise)))

    def floor(self, name: str, source: int) -> int:
        return self._add(Value(Kind.FLOOR, name, (source,)))

    def shifted(self, name: str, sources: Sequence[int], amounts: Array) -> list[int]:
        """Each source plus a constant. Several are numbered from 1, as signals are in the report.

        A row of amounts for each program makes a batch.
        """
        results = list(sources)
        for k, (source, amount) in enumerate(zip(sources, np.transpose(amounts), strict=True)):
            label = f"{name}{k + 1}" if len(results) > 1 else name
            if np.ndim(amount):
                constant = self._add(Value(Kind.CONSTANT, "", numbers=amount[:, None]))
                results[k] = self.sum(label, [source, constant], [1, 1])
            elif amount:
                constant = self.number(Kind.CONSTANT, "", abs(amount))
                results[k] = self.sum(label, [source, constant], [1, np.sign(amount)])
        return results

    def clamp(self, name: str, source: int, low: int, high: int) -> int:
        return self._add(Value(Kind.CLAMP, name, (source, low, high)))

    def extreme(self, kind: Kind, name: str, first: int, second: int) -> int:
        return self._add(Value(kind, name, (first, second)))

    def round(self, name: str, source: int) -> int:
        return self._add(Value(Kind.ROUND, name, (source,)))

    def line(self) -> int:
        self.lines += 1
        return self.lines - 1

    def tap(self, line: int, lag: ArrayLike) -> int:
        """A lag of zero is allowed once the line has had its push."""
        lags = np.asarray(lag, np.int64)[..., None]
        return self._add(Value(Kind.TAP, "", numbers=lags, slot=line))

    def moving_tap(self, name: str, line: int, lag: int, more: int, longest: int) -> int:
        """With the lag of the value `lag`, which is at most `longest`, and `more` samples."""
        return self._add(Value(Kind.TAP, name, (lag,), np.array([more, longest + more], np.int64), line))

    def push(self, line: int, source: int) -> None:
        self._add(Value(Kind.PUSH, "", (source,), slot=line))

    def bounds(self, k: int, previous: int | None, low: float, high: float, move: float) -> tuple[int, int]:
        """Where input k may lie: within its limits, and within `move` of the previous one."""
        largest = float(np.finfo(np.float64 if self.precision == "float64" else np.float32).max)
        least = self._limit(Role.LOWER_LIMIT, k, max(low, -largest), inside=math.inf)
        most = self._limit(Role.UPPER_LIMIT, k, min(high, largest), inside=-math.inf)
        if previous is None or math.isinf(move):
            return least, most
        reach = self._limit(Role.LARGEST_MOVE, k, move, inside=0)
        name = f"u{k + 1}"
        lower = self.clamp(f"{name}_low", self.sum(f"{name}_down", [previous, reach], [1, -1]), least, most)
        upper = self.clamp(f"{name}_high", self.sum(f"{name}_up", [previous, reach], [1, 1]), least, most)
        return lower, upper

    def program(self, outputs: Sequence[int], shown: Sequence[int] = ()) -> Program:
        """Without the values that no output needs, but for the states that the status is `shown` from."""
        pushes = {value.slot: k for k, value in enumerate(self.values) if value.kind is Kind.PUSH}
        given = [k for k, value in enumerate(self.values) if value.kind in (Kind.INPUT, Kind.SETTING)]
        needed, pending = set(), [*outputs, *shown, *given]
        while pending:
            if (k := pending.pop()) not in needed:
                needed.add(k)
                value = self.values[k]
                pending += [*value.sources, *([pushes[value.slot]] if value.kind is Kind.TAP else [])]
                if k in self.updates:
                    pending.append(self.updates[k])
        whole = Program(tuple(self.values), tuple(outputs), self.updates, self.precision)
        return whole.with_only(sorted(needed))

    def _add(self, value: Value) -> int:
        self.values.append(value._replace(block=self.headings))
        return len(self.values) - 1

    def _rounded(self, numbers: ArrayLike) -> Array:
        exact = np.asarray(numbers, float)
        if self.precision != "float32":
            return exact
        limits = np.finfo(np.float32)
        if np.abs(exact).max(initial=0) > limits.max:
            raise UnsupportedError('A coefficient is too large for float32. Set precision = "float64".')
        return np.where(np.abs(exact) < limits.tiny, 0, exact).astype(np.float32).astype(float)

    def _limit(self, role: Role, k: int, limit: float, *, inside: float) -> int:
        """A constant that is rounded towards `inside`, since rounding must not widen a limit."""
        rounded = float(self._rounded(limit))
        if rounded < limit < inside or inside < limit < rounded:
            rounded = float(np.nextafter(np.float32(rounded), np.float32(inside)))
        return self.give_role(self.number(Kind.CONSTANT, "", rounded), role, k)
