"""The cheap forms of integer sums give the very integers of the plain one, on any input and any core."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import (
    WOOD_BERRY,
    c_and_python,
    need_tool,
    python_controller,
    sanitized_selftest,
    shared,
)

import unbraid
from unbraid.codegen.backends.backend import Helper
from unbraid.codegen.lowering.overflow import Intervals
from unbraid.codegen.rig_sources import cortex_adaptor
from unbraid.codegen.text import render
from unbraid.model.program import INT_MAX, INT_MIN, Builder, Kind, as_target
from unbraid.sim.engine.jit import compiled
from unbraid.sim.engine.runner import Bus, Circuit, run
from unbraid.sim.rigs.cortex import Cortex
from unbraid.sim.rigs.wire import payload_sizes

CORES = ["cortex-m4", "cortex-m0"]
RESULTS = """
void peer_init(peer_state *s) { *s = 0; }
void peer_start_q(void) {}
void peer_step_q(peer_state *s, const int32_t *a, const int32_t *b, int32_t *out)
{
    const int64_t product = peer_product(*a, *b);
    const int32_t all[] = {
        peer_add(*a, *b), peer_subtract(*a, *b), peer_saturate(product),
        peer_scale(product, 1u), peer_scale(product, 17u), peer_scale(product, 31u),
        peer_round(product, 32u), peer_round(product, 45u), peer_round(*a, 3u), (int32_t)product};
    for (int k = 0; k < 10; k++) out[k] = all[k];
}
"""


@pytest.fixture(scope="module")
def column():
    return unbraid.design(WOOD_BERRY, u_min=-2, u_max=2, y_max=20, precision="fixed")


def hostile(count, width):
    """Of every size up to far beyond the integers, and held for long enough that the states saturate too."""
    draws = np.random.default_rng(0)
    levels = draws.choice([-1, 1], (count, width)) * 10 ** draws.uniform(-3, 5, (count, width))
    return levels.repeat(draws.choice([1, 1, 2, 60], count), axis=0)


def simulated(program, signals):
    """By the simulator, which takes every sum in 64 bits and saturates it."""
    bus = Bus()
    given, outputs = bus.places(np.zeros(signals.shape[1])), bus.places(np.zeros(len(program.outputs)))
    blocks = [compiled(program, given, outputs)]
    circuit = Circuit(blocks=blocks, bus=bus, y=given, u=outputs, table=lambda *_: signals.T, step=1.0)
    return run(circuit, len(signals) - 1, len(signals)).u[0]


@pytest.mark.parametrize("cpu", CORES)
def test_the_helpers_are_exact_at_the_edges(cpu):
    need_tool("arm-none-eabi-gcc")
    peer = SimpleNamespace(name="peer", fixed=True, setters={}, operated=False)
    helpers = render("c/integer_helpers.c", c=peer, step=SimpleNamespace(helpers=set(Helper)))
    header = "#include <stdint.h>\ntypedef int peer_state;\n" + "".join(
        f"void peer_{name}();\n" for name in ("init", "start_q", "step_q")
    )
    files = {"peer.h": header, "peer.c": '#include "peer.h"\n' + helpers + RESULTS}
    core = Cortex(files | cortex_adaptor(peer), cpu, (4, 4, 40))
    edges = [sign * 2**bits + more for sign in (1, -1) for bits in (0, 1, 15, 16, 31) for more in (-1, 0, 1)]
    numbers = [k for k in edges if INT_MIN <= k <= INT_MAX] + [-1234567891, 987654321]
    for a, b in itertools.product(numbers, repeat=2):
        rounded = [(a * b + 2**shift // 2) >> shift for shift in (0, 1, 17, 31, 32, 45)]
        exact = [min(max(k, INT_MIN), INT_MAX) for k in (a + b, a - b, *rounded, (a + 4) >> 3)]
        found = np.frombuffer(core.exchange(np.array([a, b], "<i4").tobytes()), "<i4").tolist()
        assert found == [*exact, (a * b - INT_MIN) % 2**32 + INT_MIN], (a, b)


def test_a_sum_is_safe_only_if_no_input_overflows_it():
    builder = Builder("fixed")
    a, b = builder.inputs("e", 2)
    small = builder.clamp("small", a, *(builder.number(Kind.CONSTANT, "", end) for end in (-5, 2**30 - 1)))
    weights = {
        "twice": ([small], [2]),
        "thrice": ([small], [3]),
        "negated": ([b], [-1]),
        "both": ([small, b], [1, 1]),
    }
    program = builder.program([builder.sum(name, *terms) for name, terms in weights.items()])
    assert [program.values[k].name for k in Intervals(program).safe] == ["twice"]


def test_all_agree_on_hostile_signals(tmp_path, column):
    program, signals = column._loop.program, hostile(150, 4)
    expected = simulated(program, signals)
    assert 0 < (np.abs(expected) == 2).mean() < 1
    for side in c_and_python(column, tmp_path):
        assert_array_equal([side.step(row[:2], row[2:]) for row in signals], expected)


def test_the_cores_agree_on_hostile_signals_within_their_budgets(column):
    need_tool("arm-none-eabi-gcc")
    program, signals, files = column._loop.program, hostile(50, 4), unbraid.generate(column).files
    sources = {name: files[name] for name in ("wood_berry.h", "wood_berry.c")} | cortex_adaptor(
        column._source
    )
    integers, expected = (
        as_target(signals / program.units(program.given), "fixed"),
        simulated(program, signals),
    )
    # Two and a half times the count in float32, and a quarter of it without an FPU.
    for cpu, budget in zip(CORES, (2.5 * 254, 9756 / 4), strict=True):
        core = Cortex(sources, cpu, payload_sizes(program))
        core.start()
        found = [np.frombuffer(core.exchange(row.tobytes()), "<i4") for row in integers]
        assert_array_equal(found * program.units(program.outputs), expected)
        assert core.worst <= budget


def test_a_schedule_in_fixed_point(tmp_path):
    design = unbraid.design(shared("cases/motor_speeds.toml"), precision="fixed", y_max=400)
    python, signals = python_controller(unbraid.generate(design, tmp_path)), hostile(100, 6)
    found = []
    for row in signals:
        python.set_schedule(row[4:5])
        python.set_disturbance(row[5:])
        found.append(python.step(row[:2], row[2:4]))
    assert_array_equal(found, simulated(design._loop.program, signals))
    assert sanitized_selftest(tmp_path, "motor") == 0
    assert design.rounding_error < 1e-4
