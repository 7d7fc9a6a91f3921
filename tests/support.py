"""What several test files share: paths, the judge, and the generated code as a callable."""

import ctypes
import functools
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from judging import figures_of

import unbraid
from unbraid.storage.designfile import design_json

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
WOOD_BERRY = EXAMPLES / "wood_berry.toml"
# With a chain of zeros the decoupling may be approximate; the engine has zeros that are almost infinite.
LOOSER = {
    "alatiqi_a1": {"interaction": 0.05, "cross_coupling": 0.03},
    "shell_3x3": {"interaction": 0.05, "cross_coupling": 0.03},
    "spey_engine": {"interaction": 1e-3},
}
STRICT = [
    "-std=c99",
    "-O2",
    "-Wall",
    "-Wextra",
    "-Wpedantic",
    "-Wconversion",
    "-Wdouble-promotion",
    "-Werror",
]


def need(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def need_tool(name):
    need(shutil.which(name), name)


def shared(path):
    found = ROOT.parent / "shared" / path
    need(found.exists(), f"../shared/{path}")
    return found


def judge(spec, folder, *flags, script="judge.py"):
    """The independent judge's figures."""
    need_tool("gcc")
    return figures_of(shared(f"judge/{script}"), spec, folder, *flags)


def designed_into(folder, spec):
    """The design, with the files that the judges read. It spares the time of `build`'s pictures."""
    design = unbraid.design(spec)
    unbraid.generate(design, folder)
    (folder / "design.json").write_text(design_json(design), "utf-8")
    return design


def plant_file(folder, G, extra="", name="plant"):
    path = folder / f"{name}.toml"
    path.write_text(f"[plant]\nG = {json.dumps(G)}\n{extra}\n", encoding="utf-8")
    return path


def two_pi_loops(sample_time=None):
    """Luyben's tuning for the Wood-Berry column."""
    loops = [["0.375*(1 + 1/(8.29*s))", 0], [0, "-0.075*(1 + 1/(23.6*s))"]]
    return unbraid.Loop(unbraid.load(WOOD_BERRY), loops, sample_time=sample_time)


def one_case(loop, **keys):
    return unbraid.simulate(loop, unbraid.Scenario(**keys))["scenario"]


def python_controller(code):
    """From the bytes, as an import reads them."""
    scope = {}
    exec(next(text for name, text in code.files.items() if name.endswith(".py")).encode(), scope)
    return scope["Controller"]()


def sanitized_selftest(folder, name):
    """The C's self-test, then hostile signals, under the address and undefined-behaviour sanitizers."""
    need_tool("gcc")
    (folder / "main.c").write_text(
        f"""#include "{name}.h"
        int main(void) {{
            static {name}_state s;
            const double hostile[] = {{1e14, -1e14, 0.0, 1e300, 3.0, __builtin_nan(""), -__builtin_inf(),
            1e-40}}; {name}_real signals[256], u[256]; const int wrong = {name}_selftest(&s); for (unsigned k
            = 0; k < 600; k++) {{
                for (unsigned i = 0; i < 256; i++) signals[i] = ({name}_real)hostile[(k / 7 + i * (k > 300)) %
                8]; (void){name}_step(&s, signals, signals + 100, u);
            }}
            return wrong != 0;
        }}"""
    )
    sources = ["main.c", f"{name}.c", f"{name}_selftest.c"]
    flags = ["-O0", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    subprocess.run(["gcc", *STRICT, *flags, *sources], cwd=folder, check=True)
    return subprocess.run([folder / "a.out"], env={"ASAN_OPTIONS": "detect_leaks=0"}).returncode


class CController:
    """The generated C, compiled with strict warnings."""

    def __init__(self, folder, name, inputs, dtype):
        need_tool("gcc")
        size = folder / "size.c"
        calls = list(
            dict.fromkeys(
                re.findall(rf"int {name}_(start|step|track|set_[a-z]+)\(", (folder / f"{name}.h").read_text())
            )
        )
        # In fixed point the functions are inline, so they are reached through a table.
        size.write_text(
            f'#include "{name}.h"\nconst unsigned long state_size = sizeof({name}_state);\n'
            "void (*const table[])(void) = "
            f"{{{', '.join(f'(void (*)(void)){name}_{call}' for call in calls)}}};\n"
        )
        sources = [folder / f"{name}.c", size]
        subprocess.run(["gcc", *STRICT, "-fPIC", "-shared", *sources, "-o", folder / "lib.so"], check=True)
        self.library = library = ctypes.CDLL(str(folder / "lib.so"))
        # Filled with NaN, so that anything that init misses will show.
        self.state = ctypes.create_string_buffer(b"\xff" * ctypes.c_ulong.in_dll(library, "state_size").value)
        library[f"{name}_init"](self.state)
        table = (ctypes.c_void_p * len(calls)).in_dll(library, "table")
        self.calls = dict(zip(calls, map(ctypes.CFUNCTYPE(ctypes.c_int), table), strict=True))
        self.inputs, self.dtype = inputs, dtype

    def call(self, function, *arguments):
        """Lists go as arrays. Returns the last argument, which the step fills."""
        held = [np.array(item, self.dtype) if np.ndim(item) else item for item in arguments]
        real = ctypes.c_float if self.dtype is np.float32 else ctypes.c_double
        given = (
            item.ctypes.data_as(ctypes.c_void_p)
            if np.ndim(item)
            else item
            if type(item) is int
            else real(item)
            for item in held
        )
        self.status = self.calls[function](self.state, *given)
        return held[-1]

    def __getattr__(self, function):
        return functools.partial(self.call, function)

    def step(self, r, y):
        return self.call("step", r, y, np.zeros(self.inputs))


def c_and_python(design, folder):
    code, single = unbraid.generate(design, folder), design.problem.target.precision == "float32"
    c = CController(
        folder, design.problem.identifier, design.controller.shape[0], np.float32 if single else float
    )
    return c, python_controller(code)


def first_order_plant(rng, size):
    """Rows of gain·exp(-delay·s)/(lag·s + 1) with a dominant pairing, and the same as a function of s."""
    gain = rng.uniform(-1, 1, (size, size)).round(2) / (2 * size) + np.diag(rng.choice([-2, 2], size))
    lag = rng.uniform(4, 9, (size, size)).round(1)
    delay = rng.uniform(1, 4, (size, size)).round(2) * (1 - np.eye(size))
    delay = (delay + rng.uniform(0.2, 3, size).round(2) + rng.uniform(0, 2, (size, 1)).round(2)).round(2)
    order = rng.permutation(size)
    gain, lag, delay = gain[:, order], lag[:, order], delay[:, order]
    rows = [
        [f"{k}*exp(-{d}*s)/({t}*s+1)" for k, t, d in zip(*row, strict=True)]
        for row in zip(gain, lag, delay, strict=True)
    ]
    return rows, lambda s: gain * np.exp(-delay * s) / (lag * s + 1)


def reference_map(G, K, sensor=None):
    """From r to y at one frequency, in plain numpy."""
    p = len(G)
    measured = G if sensor is None else sensor @ G
    return G @ np.linalg.solve(np.eye(G.shape[1]) - K[:, p:] @ measured, K[:, :p])
