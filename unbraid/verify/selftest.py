"""Test vectors for the target, from the very program that was verified."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from unbraid.codegen.backends.source import Source, Vectors
from unbraid.codegen.backends.status import LARGEST_SIGNAL
from unbraid.codegen.text import encoded
from unbraid.model.errors import VerificationError
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.program import Program, as_target
from unbraid.model.showing.progress import stage
from unbraid.results.design import Design
from unbraid.sim.engine.jit import compiled
from unbraid.sim.engine.runner import Bus, Circuit, run
from unbraid.sim.loops import Plug

# The self-test holds each row of signals for a stride of steps, and stores one row of outputs for each.
# So few rows cost the target little flash.
ROWS = 32
LEAST_STRIDE = 8
# A draw is a byte with a sign, as in the templates.
LARGEST_DRAW = 128
# With no plant, a controller may be unstable, and would then magnify the last bit of every sum. The test is
# shortened until u grows by no more than this over its first two strides, or until so few steps are left.
MAX_GROWTH = 300
LEAST_STEPS = 4
# Each signal alone moves an input by up to this share of its range, so that together they reach the limits.
SHARE_OF_RANGE = 0.25
# A signal that hardly acts on any input is sized as if a unit of it moved one by this share of its range.
LEAST_EFFECT = 1e-6
# In so many of the rows some flag of each kind is set, which takes the test through every mode.
FLAG_SHARES = {"manual": 0.6, "fault": 0.1, "tracked": 0.3}
# A signal moves by at least a thousandth of its level at rest, so that a float32 resolves the move.
LEVEL_PER_MOVE = 1000
# In fixed point a signal moves by at most an eighth of the integers' range, and so does not overflow.
LARGEST_INTEGER_MOVE = 2**28
PARAMETER_ROOM = 4  # A parameter's range takes at most half of them, so it may move this much further.
# A target may fuse multiplications, and Python computes in doubles. The tolerance is therefore a share of
# the peak of u that is far above the precision's round-off, and for float32 also a multiple of the
# difference that doubles make.
TOLERANCES = {"fixed": 0.0, "float64": 1e-9, "float32": 1e-5}
ROUND_OFF_MARGIN = 10
# The generated Python is run for about this many terms of sums, which bounds the time that it takes,
# but for at least this many steps.
MAX_CHECKED_TERMS = 3_000_000
LEAST_CHECKED_STEPS = 20


@dataclass(frozen=True, eq=False)
class _SelfTest:
    """Pseudo-random signals, and what the program makes of them."""

    program: Program
    rest: Array  # Around which the signals move.
    sizes: Array  # What a draw of one stands for in each signal.
    signals: Array  # Rows of [r; y; the settings].
    stride: int  # The steps for which each row holds.

    def response_of(self, plug: Plug) -> Array:
        """u at every step, from any block that takes the controller's place."""
        bus, steps = Bus(), len(self.signals) * self.stride - 1
        given, u = bus.places(self.signals[0]), bus.places(np.zeros(len(self.program.outputs)))

        def table(first: int, length: int) -> Array:
            return np.ascontiguousarray(self.signals[np.arange(first, first + length) // self.stride].T)

        circuit = Circuit(blocks=[plug(given, u, None)], bus=bus, y=given, u=u, table=table, step=1.0)
        trace = run(circuit, steps, steps)
        if trace.error:
            raise trace.error
        return np.asarray(trace.u[0])

    @cached_property
    def response(self) -> Array:
        return self.response_of(_simulated(self.program))

    @cached_property
    def python_response(self) -> Array:
        """What Python must give, which has doubles where the program has float32."""
        if self.program.precision != "float32":
            return self.response
        return self.response_of(_simulated(replace(self.program, precision="float64")))


def _simulated(program: Program) -> Plug:
    return lambda inputs, outputs, _: compiled(program, inputs, outputs)


# The vectors, the check of the Python and the rigs all use the one test of a design.
_SELF_TESTS: WeakKeyDictionary[Design, _SelfTest] = WeakKeyDictionary()


@stage("Making the self-test")
def vectors(design: Design) -> Vectors:
    """The numbers that the generated self-tests hold, in the units of the target."""
    test = _self_test(design)
    program, row_ends = test.program, slice(test.stride - 1, None, test.stride)
    expected = test.response[row_ends]
    tolerances = TOLERANCES[program.precision] * np.abs(expected).max(axis=0)
    if program.precision == "float32":
        tolerances += ROUND_OFF_MARGIN * np.abs(expected - test.python_response[row_ends]).max(axis=0)
    input_units, output_units = program.units(program.given), program.units(program.outputs)
    return Vectors(
        test.rest / input_units, test.sizes / input_units, test.stride, expected / output_units, tolerances
    )


@stage("Running the self-test")
def check_printed(design: Design, python: str) -> None:
    """Run the generated Python, whose statements are those of the C, beside the program that was verified."""
    test = _self_test(design)
    signals = test.signals
    if np.linalg.norm(signals, axis=1).max() >= LARGEST_SIGNAL:
        raise VerificationError(
            f"The generated code takes signals over {LARGEST_SIGNAL:g} for faults, and those of this plant "
            f"reach {np.abs(signals).max():.3g}. Give the model and y0 in larger units."
        )
    terms = sum(len(value.sources) for value in test.program.values)
    right = test.python_response[: max(MAX_CHECKED_TERMS // terms, LEAST_CHECKED_STEPS)]
    try:
        rows = signals[np.arange(len(right)) // test.stride]
        fault = _departure(_imported(python), design._source, rows, right)
    except Exception as error:  # Whatever it raises, the file must not be written.
        fault = f"does not run ({type(error).__name__}: {error})"
    if fault:
        raise VerificationError(
            f"The generated code {fault}. This is a fault of unbraid; please report it with the plant file."
        )


def _imported(python: str) -> dict[str, Any]:
    """As `import` does it: from the bytes, since only then does the declared encoding count."""
    module: dict[str, Any] = {"__name__": "controller"}
    exec(compile(encoded(python), "controller.py", "exec", dont_inherit=True), module)
    return module


def _departure(module: dict[str, Any], source: Source, signals: Array, right: Array) -> str:
    """How the module's controller first fails to give `right`, or nothing if it never does."""
    controller = module["Controller"]()
    for k, (given, u) in enumerate(zip(signals, right.tolist(), strict=True)):
        parts = dict(zip(source.given, np.split(given, list(source.given.values())[1:]), strict=True))
        for vector, word in source.setters.items():
            getattr(controller, f"set_{word}")(parts[vector])
        _operate(controller, parts)
        r, y = parts["r"], parts["y"]
        if controller.step(r, y) != u or controller.status & module["HELD"]:
            return f"departs from the verified design at step {k}"
        # The steps that follow show whether the state was spared.
        bad = (r * math.nan, y) if source.manual else (r, y * math.nan)
        if k == 1 and (controller.step(*bad) != u or not controller.status & module["HELD"]):
            return "does not hold u when a signal is NaN"
    return ""


def _operate(controller: Any, parts: dict[str, Array]) -> None:
    """As the rigs' adaptors do."""
    if "tracked" in parts and parts["tracked"][0] > 0:
        controller.track(parts["actual"])
    for j, flag in enumerate(parts.get("manual", ())):
        if flag > 0:
            controller.set_manual(j, parts["value"][j])
        elif controller.manual[j]:
            controller.set_auto(j)
    for i, flag in enumerate(parts.get("fault", ())):
        controller.set_fault(i, flag > 0)


def random_response(design: Design, plug: Plug | None = None) -> Array:
    """u at every step of the self-test, from the design's program or from a rig."""
    test = _self_test(design)
    return test.response_of(plug) if plug else test.response.copy()


def _self_test(design: Design) -> _SelfTest:
    if design not in _SELF_TESTS:
        _SELF_TESTS[design] = _longest_test(design)
    return _SELF_TESTS[design]


def _longest_test(design: Design) -> _SelfTest:
    """The signals go twice round each delay line, unless the controller's own growth forbids that."""
    program, (y0, z0, u0) = design._loop.program, design.problem.operating_point
    middles = [(low + high) / 2 for low, high in design.problem.schedule.values()]
    levels = np.r_[y0, z0, middles, design.problem.measured_levels]
    units = program.units(program.given)[: len(levels)]
    rest = as_target(levels / units, program.precision).astype(float) * units
    if program.precision == "fixed":
        sizes = np.maximum(_sizes(design, rest, units * LARGEST_INTEGER_MOVE), units)
    else:
        sizes = _sizes(design, rest, np.full(len(rest), np.inf))
    for vector, count in design._source.operated.items():
        more = _operated(design, vector, count)
        rest, sizes = np.r_[rest, more[0]], np.r_[sizes, more[1]]
    signals = rest + _draws(len(rest)) * sizes
    stride = max(math.ceil(2 * max(program.line_lengths.values(), default=0) / ROWS), LEAST_STRIDE)
    while True:
        test = _SelfTest(program, rest, sizes, signals, stride)
        moves = np.abs(test.response - u0).max(axis=1)
        bounded = moves.max() <= MAX_GROWTH * moves[: 2 * LEAST_STRIDE].max() < math.inf
        if bounded or stride * len(signals) == LEAST_STEPS:
            return test
        if stride > 1:
            stride //= 2
        else:
            signals = signals[: len(signals) // 2]


def _operated(design: Design, vector: str, count: int) -> tuple[Array, Array]:
    """The rest and the size of a setting of manual loops or of tracking."""
    if vector in FLAG_SHARES:  # It is set in the rows where it comes out positive.
        share = FLAG_SHARES[vector] / count
        return np.full(count, float(round(LARGEST_DRAW * (2 * share - 1)))), np.ones(count)
    program, u0 = design._loop.program, design.problem.operating_point[2]
    units, moves = program.units(program.outputs), SHARE_OF_RANGE * _input_ranges(design.problem)
    return as_target(u0 / units, program.precision) * units, 2.0 ** np.floor(np.log2(moves / LARGEST_DRAW))


def _input_ranges(problem: Problem) -> Array:
    low, high, _ = problem.input_limits
    return np.where(np.isfinite(high - low), high - low, np.abs(problem.operating_point[2]) + 1)


def _sizes(design: Design, rest: Array, most: Array) -> Array:
    """Powers of two, so that every target makes the same signals."""
    problem, bandwidth = design.problem, 1 / max(min(design.margins.response_times), design.sample_time)
    ranges = _input_ranges(problem)

    def moves(system: System | None) -> Array:
        if system is None:
            return np.zeros(0)
        effects = (np.abs(system.frequency_response(bandwidth))[: len(ranges)] / ranges[:, None]).max(axis=0)
        return np.asarray(SHARE_OF_RANGE / effects.clip(min=LEAST_EFFECT))

    signals, spans = moves(design.sampled_controller), [high - low for low, high in problem.schedule.values()]
    sizes = np.r_[signals, spans, moves(design._realization.feedforward)]
    sizes = np.minimum(np.maximum(sizes, np.abs(rest) / LEVEL_PER_MOVE), most)
    # Rounded down, a parameter still moves over its whole range. Its integers have room for that.
    of_schedule = slice(len(signals), len(signals) + len(spans))
    sizes[of_schedule] = np.minimum(spans, PARAMETER_ROOM * most[of_schedule])
    return np.asarray(2.0 ** np.floor(np.log2(sizes / LARGEST_DRAW)))


def _draws(width: int) -> Array:
    """The linear congruential generator of the templates, with the constants of Numerical Recipes."""
    seed, draws = 1, []
    for _ in range(ROWS * width):
        seed = (seed * 1664525 + 1013904223) % 2**32
        draws.append((seed >> 24) - LARGEST_DRAW)
    return np.reshape(draws, (ROWS, width))
