"""Instructions per step on emulated Cortex-M cores, beside the same controller as dense matrices.

Both are compiled as `pil` does it, at -O2 with no fused multiplications, since that is the arithmetic that
was verified. The peer gets its delays for free, and checks no signal.
"""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from timing import header, row

import unbraid
from unbraid.codegen.rig_sources import cortex_adaptor
from unbraid.sim.rigs.building import FLAGS
from unbraid.sim.rigs.cortex import Cortex
from unbraid.sim.rigs.wire import payload_sizes, remote_block
from unbraid.verify.selftest import random_response

ROOT = Path(__file__).parent.parent
DENSE = """
#include "peer.h"
static const float A[N][N] = {A}, B[N][M] = {B}, C[P][N] = {C}, D[P][M] = {D};
void peer_init(peer_state *s) {{ for (int i = 0; i < N; i++) s->x[i] = 0.0f; }}
void peer_step(peer_state *s, const float *in, const float *unused, float *out)
{{
    float next[N];
    for (int i = 0; i < P; i++) {{
        float sum = 0.0f;
        for (int j = 0; j < N; j++) sum += C[i][j] * s->x[j];
        for (int j = 0; j < M; j++) sum += D[i][j] * in[j];
        out[i] = sum;
    }}
    for (int i = 0; i < N; i++) {{
        float sum = 0.0f;
        for (int j = 0; j < N; j++) sum += A[i][j] * s->x[j];
        for (int j = 0; j < M; j++) sum += B[i][j] * in[j];
        next[i] = sum;
    }}
    for (int i = 0; i < N; i++) s->x[i] = next[i];
}}
"""
PEER_HEADER = """
#include <stdint.h>
enum {{ N = {}, P = {}, M = {} }};
typedef struct {{ float x[N]; }} peer_state;
void peer_init(peer_state *s);
void peer_step(peer_state *s, const float *in, const float *unused, float *out);
"""


def ours(design, cpu, *flags):
    """The core, after the self-test's signals."""
    files, program = unbraid.generate(design).files, design._loop.program
    sources = {name: files[name] for name in (design.problem.identifier + ending for ending in (".h", ".c"))}
    core = Cortex(sources | cortex_adaptor(design._source), cpu, payload_sizes(program), [*FLAGS, *flags])
    core.start()
    random_response(design, lambda inputs, outputs, _: remote_block(program, core.exchange, inputs, outputs))
    return core


def saturated(core, design):
    """The worst count so far, after signals that jump between the ends of their range."""
    program = design._loop.program
    size, kind = (2**31 - 1, "<i4") if program.precision == "fixed" else (1e14, "<f4")
    for signs in np.random.default_rng(0).choice([-1, 1], (40, len(program.given))).repeat(10, axis=0):
        core.exchange((size * signs).astype(kind).tobytes())
    return core.worst


def dense(design, cpu):
    """The core, after a few steps of the controller as dense matrices."""
    sampled = design.controller
    if not sampled.dt:
        sampled = unbraid.sample(sampled, design.sample_time, method="tustin")
    matrices = {
        key: str(getattr(sampled, key).astype(np.float32).tolist()).replace("[", "{").replace("]", "}")
        for key in "ABCD"
    }
    p, m = sampled.D.shape
    files = {"peer.c": DENSE.format(**matrices), "peer.h": PEER_HEADER.format(sampled.order, p, m)}
    core = Cortex(
        files | cortex_adaptor(SimpleNamespace(name="peer", fixed=False, setters={}, operated={})),
        cpu,
        (4 * m, 0, 4 * p),
    )
    core.start()
    for signals in np.random.default_rng(0).normal(size=(4, m)):
        core.exchange(signals.astype("<f4").tobytes())
    return core


def main(folder=ROOT.parent / "shared" / "plants"):
    header(
        "Wood-Berry with limits of ±2",
        "M4F",
        "M0",
        "M4F, saturated",
        "M0, saturated",
        "flash on M4F, bytes",
        "estimated",
        "RAM, bytes",
    )
    for precision in ("float32", "fixed"):
        design = unbraid.design(
            ROOT / "examples/wood_berry.toml", u_min=-2, u_max=2, y_max=20, precision=precision
        )
        m4, m0 = (ours(design, cpu) for cpu in ("cortex-m4", "cortex-m0"))
        row(
            precision,
            m4.worst,
            m0.worst,
            saturated(m4, design),
            saturated(m0, design),
            m4.flash_bytes,
            unbraid.generate(design).footprint.flash_bytes,
            m4.ram_bytes,
        )
    portable = ours(design, "cortex-m4", "-U__ARM_FEATURE_DSP").worst
    print(f"\nWithout the core's saturating addition, fixed point takes {portable} on the M4F.\n")
    header("no limits", "states", "delays", "M4F", "dense", "share", "M0", "dense", "share")
    for path in sorted([*Path(folder).glob("*.toml"), *Path(folder).glob("*.json")]):
        design, cells = unbraid.load_design(path) if path.suffix == ".json" else unbraid.design(path), []
        for cpu in ("cortex-m4", "cortex-m0"):
            counts = ours(design, cpu).worst, dense(design, cpu).worst
            cells += [*counts, round(counts[0] / counts[1], 2)]
        row(path.stem, design.controller.order, len(design.controller.delays), *cells)


if __name__ == "__main__":
    main(*sys.argv[1:])
