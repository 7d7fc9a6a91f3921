"""A program in 32-bit integers.

Each value gets a power of two as its unit, from the range that it can reach.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.program import COMPARING, INT_MAX, STORED, WEIGHTED, Kind, Port, Program, Role, Value
from unbraid.model.schedule.grid import Point

# A bounded signal can excite more than the peak gain over frequency. Past this margin a value saturates.
HEADROOM = 4
# A small difference of coarse values, such as a state's round-off, gets at most this many more bits than they
# have. It is a few less than a weight has, so that no sum needs a shift to the left.
MAX_FINER_BITS = 26
# A sum has 64 bits, of which the sign and the rounding need some.
MAX_SHIFT = 61
# The bits of a value beside its sign.
VALUE_BITS = INT_MAX.bit_length()
# The range of a value that is always zero, which must still have a logarithm.
LEAST_RANGE = 1e-60
# Frequencies per decade in the search for each value's peak gain. HEADROOM covers what falls between them.
GRID_DENSITY = 15
# A rate limit is rounded down to whole units per sample. From 2^7 units on, that slows it by under 1%.
MIN_MOVE_BITS = 7
Rounding = Callable[[Array], Array]


def in_fixed_point(
    program: Program, problem: Problem, dt: float, disturbances: Array, points: Sequence[Point]
) -> Program:
    """The same program with a unit for each value, and its numbers rounded to those units.

    `disturbances` are the largest sizes of the measured ones. The ranges of a schedule are the largest at its
    `points`.
    """
    values, groups = program.values, _same_unit(program)
    tops = np.zeros(groups.max() + 1)
    for frozen in [program.holding("p", point) for point in points] or [program]:
        np.maximum.at(tops, groups, _ranges(frozen, problem, dt, disturbances))
    if not np.isfinite(tops).all():
        raise UnsupportedError('A signal in the controller has no bound. Set precision = "float32".')
    exponents = np.ceil(np.log2(tops.clip(min=LEAST_RANGE))).astype(int) - VALUE_BITS
    # Whole numbers and conditions are counted in ones.
    conditions = [values[k].sources[0] for k in program.having(Kind.SELECT)]
    counts = [k for k, value in enumerate(values) if value.role is Role.COUNT]
    exponents[groups[program.having(Kind.FLOOR) + conditions + counts]] = 0
    for _ in values:  # A sum of coarse values cannot be very much finer than they are.
        before = exponents.copy()
        for k in program.having(*WEIGHTED):
            if total := _total(values[k], exponents[groups]):
                exponents[groups[k]] = max(exponents[groups[k]], math.frexp(total)[1] - MAX_FINER_BITS)
        if (before == exponents).all():
            break
    units = exponents[groups]
    moves = program.in_role(Role.LARGEST_MOVE).values()
    if any(values[k].numbers[0] < 2.0 ** (MIN_MOVE_BITS + units[k]) for k in moves):
        raise UnsupportedError(
            'rate_max is too small for 32-bit integers. Raise sample_time, or use "float64".'
        )
    # Rounding must not widen a limit. The ends of a schedule are rounded as the parameter is.
    directions: dict[int, Rounding] = dict.fromkeys(program.having(Kind.CONSTANT), np.floor)
    for k in program.having(Kind.CLAMP):
        low, high = values[k].sources[1:]
        directions |= {low: np.round, high: np.round} if k in program.steering else {low: np.ceil}
    rounded = (_rounded(v, int(units[k]), units, directions.get(k, np.round)) for k, v in enumerate(values))
    return replace(program, precision="fixed", values=_without_zero_terms(list(rounded)))


def _without_zero_terms(values: list[Value]) -> tuple[Value, ...]:
    """A weight may round to nothing. Its term stays only if it is the last that reads its source."""
    reads = Counter(source for value in values for source in value.sources)
    for k, value in enumerate(values):
        if value.kind is Kind.SUM and value.numbers.any():
            kept = np.array(
                [bool(w) or reads[s] == 1 for s, w in zip(value.sources, value.numbers, strict=True)]
            )
            reads.subtract(compress(value.sources, ~kept))
            values[k] = value._replace(
                sources=tuple(compress(value.sources, kept)), numbers=value.numbers[kept]
            )
    return tuple(values)


def _total(value: Value, units: Array) -> float:
    """The sum of the magnitudes of the weights, each in the unit of its source; in a table, the largest."""
    return float(np.ldexp(np.abs(value.numbers), units[list(value.terms)]).sum(axis=-1).max())


def _rounded(value: Value, exponent: int, units: Array, rounding: Rounding) -> Value:
    if value.kind in WEIGHTED and value.sources:
        # With weights that add up to under 2^31, no sum can overflow its 64 bits.
        shift = min(VALUE_BITS - 1 + exponent - math.frexp(_total(value, units))[1], MAX_SHIFT)
        scales = units[list(value.terms)] + shift - exponent
        weights = np.round(np.ldexp(value.numbers, scales))
        # Trailing zero bits that all weights share need not be shifted in and out again.
        common = int(np.bitwise_or.reduce(np.abs(weights).astype(np.int64), axis=None)) or 1
        spare = min((common & -common).bit_length() - 1, shift)
        return value._replace(numbers=np.ldexp(weights, -scales), exponent=exponent, shift=shift - spare)
    if value.kind in (Kind.SETTING, Kind.CONSTANT, Kind.OFFSET, *STORED):
        whole = rounding(np.ldexp(value.numbers, -exponent))
        return value._replace(numbers=np.ldexp(whole.clip(-INT_MAX, INT_MAX), exponent), exponent=exponent)
    return value._replace(exponent=exponent)


def _same_unit(program: Program) -> Array:
    """A label for each value. Values that are copied into one another, or compared, share theirs."""
    values = program.values
    signals = program.input_ports | {Port("u", k): output for k, output in enumerate(program.outputs)}
    pushes = {values[k].slot: k for k in program.having(Kind.PUSH)}
    pairs = [*program.updates.items(), *((k, pushes[values[k].slot]) for k in program.having(Kind.TAP))]
    pairs += [(k, source) for k in program.having(*COMPARING, Kind.PUSH) for source in values[k].sources]
    pairs += [(k, source) for k in program.having(Kind.BLEND) for source in values[k].sources[:2]]
    pairs += [(k, source) for k in program.having(Kind.SELECT) for source in values[k].sources[1:]]
    for k, value in enumerate(values):
        if value.port and (value.kind is Kind.OFFSET or value.role is Role.LARGEST_MOVE):
            pairs.append((k, signals[value.port]))
    for k in program.having(Kind.RESIDUE):  # Kahan's sum is exact if these agree.
        step, moved = values[program.updates[k]].sources
        pairs += [(k, step), (moved, values[moved].sources[0])]
    links = coo_array((np.ones(len(pairs)), np.array(pairs).T), (len(values),) * 2)
    return np.asarray(connected_components(links, directed=False)[1])


def _ranges(program: Program, problem: Problem, dt: float, disturbances: Array) -> Array:
    """The largest magnitude that each value needs.

    With the loop through each limit opened, the controller is stable, and driven by signals of known size.
    """
    y_max, u_max = np.array(problem.target.y_max), np.abs(problem.input_limits[:2]).max(axis=0)
    z_max = y_max
    if sensor := problem.sensor:
        z_max = np.abs(sensor.frequency_response(loop.frequencies(sensor))).max(axis=0) @ y_max
    largest = {"r": y_max, "y": z_max}
    known = {k: largest[port.vector][port.position] for port, k in program.input_ports.items()}
    values, limited = program.values, (Role.APPLIED, Role.TRIED)
    known |= {k: u_max[v.port.position] for k, v in enumerate(values) if v.port and v.role in limited}
    known |= dict(zip(program.settings.get("d", ()), disturbances, strict=True))
    cut = [v._replace(kind=Kind.INPUT, sources=()) if k in known else v for k, v in enumerate(values)]
    opened = replace(program, values=tuple(cut), outputs=tuple(range(len(values))))
    system = opened.linear(dt)
    gains = np.abs(system.frequency_response(loop.frequencies(system, per_decade=GRID_DENSITY))).max(axis=0)
    ranges = HEADROOM * gains @ [known[k] for k in sorted(known)]
    for k in program.having(Kind.CONSTANT):
        ranges[k] = 2 * abs(values[k].numbers[0])
    # A bound may saturate; only what passes it must fit.
    ranges[program.having(Kind.MIN, Kind.MAX)] = 0
    ranges[[source for k in program.having(Kind.MIN, Kind.MAX) for source in values[k].sources]] = 0
    if program.steering:
        ranges += _level_ranges(program, largest | {"d": disturbances, "u": u_max})
        ranges[list(program.steering)] = 2 * np.abs(list(program.steering.values()))
        # Shares and lags also need room for a one, which at the points of the grid they may never reach.
        counts = [values[k].sources[-1] for k in program.having(Kind.BLEND, Kind.FLOOR)]
        ranges[counts] = np.maximum(ranges[counts], 2)
    return np.asarray(ranges)


def _level_ranges(program: Program, largest: Mapping[str, Array]) -> Array:
    """What the operating point of a schedule adds to each value. The linear system does not see it."""
    sizes = np.zeros(len(program.values))
    for k, value in enumerate(program.values):
        if value.kind in (Kind.OFFSET, Kind.SETTING) and value.port and value.port.vector in largest:
            sizes[k] = largest[value.port.vector][value.port.position]
        elif value.kind is Kind.CONSTANT:
            sizes[k] = abs(value.numbers[0])
        elif value.kind in WEIGHTED and sizes[list(value.terms)].all():  # It is made of levels alone.
            sizes[k] = np.max(np.abs(value.numbers) @ sizes[list(value.terms)])
        elif value.kind in (Kind.BLEND, Kind.SELECT):
            sizes[k] = sizes[list(value.sources[:2] if value.kind is Kind.BLEND else value.sources[1:])].max()
    return sizes
