import ast
import dataclasses
import re
import runpy
import subprocess
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    EXAMPLES,
    ROOT,
    STRICT,
    WOOD_BERRY,
    c_and_python,
    designed_into,
    judge,
    need,
    need_tool,
    python_controller,
    sanitized_selftest,
)

import unbraid


@pytest.mark.parametrize("discretization", ["tustin", "zoh"])
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 0), ("float32", 2e-5)])
def test_c_and_python_agree_sample_by_sample(tmp_path, precision, tolerance, discretization):
    # No delay of the column is a multiple of 0.03.
    design = unbraid.design(WOOD_BERRY, sample_time=0.03, precision=precision, discretization=discretization)
    c, python = c_and_python(design, tmp_path)
    signals = np.random.default_rng(0).normal(size=(1500, 2, 2)).astype(np.float32)
    from_c, from_python = (np.array([side.step(r, y) for r, y in signals]) for side in (c, python))
    assert np.abs(from_c - from_python).max() <= tolerance * np.abs(from_python).max()


@pytest.mark.parametrize("sample_time", [0.03, 0.002])
def test_the_simulator_runs_the_very_arithmetic_of_the_c(tmp_path, sample_time):
    design = unbraid.design(WOOD_BERRY, sample_time=sample_time)
    case = unbraid.simulate(design, duration=12)["r1"]
    c, _ = c_and_python(design, tmp_path)
    assert_array_equal([c.step(r, y) for r, y in zip(case.r, case.y, strict=True)], case.u)


def test_the_code_has_the_frequency_response_of_the_design():
    design = unbraid.design(WOOD_BERRY, sample_time=0.013, precision="float64")
    controller, w = python_controller(unbraid.generate(design)), 0.5
    t = np.arange(30_000) * 0.013
    u = np.array([controller.step([np.sin(w * time), 0], [0, 0]) for time in t])
    basis = np.column_stack([np.sin(w * t), np.cos(w * t), np.ones_like(t)])
    fit = np.linalg.lstsq(basis[-5000:], u[-5000:])[0]
    assert_allclose(fit[0] + 1j * fit[1], design.controller(1j * w)[:, 0], rtol=1e-3)


def test_float32_does_not_stall_when_sampling_is_fast():
    design = unbraid.design("1/(10*s+1)", time_constant=5, sample_time=1e-4)
    assert unbraid.simulate(design, duration=100)["r1"].final_error.max() < 1e-5


def test_a_bad_measurement_holds_the_output_and_spares_the_state(tmp_path, wood_berry):
    undisturbed = python_controller(unbraid.generate(wood_berry))
    expected = [undisturbed.step([1, 0], [0, 0]) for _ in range(2)]
    for side in c_and_python(wood_berry, tmp_path):
        first = side.step([1, 0], [0, 0])
        for r, y in (([1, 0], [np.nan, 0]), ([np.inf, 0], [0, 0])):
            assert_array_equal(side.step(r, y), first)
            assert side.status == 1
        assert_allclose(side.step([1, 0], [0, 0]), expected[1], rtol=1e-6)
        assert side.status == 0


def test_python_imports_nothing(wood_berry):
    tree = ast.parse(unbraid.generate(wood_berry).files["wood_berry.py"])
    assert not [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]


def test_users_text_stays_text(tmp_path):
    nasty = '*/ int x = ; /* """ ??/\n#error "oops"\nraise SystemExit # {{ 7 }} é \\'
    plant = unbraid.system("exp(-s)/(s+1)", inputs=[nasty], outputs=["coding: rot13 " + nasty])
    design = unbraid.design(unbraid.Problem(plant, name="3 Tänk/../" + nasty, source=nasty))
    c, python = c_and_python(design, tmp_path)
    assert design.problem.identifier.startswith("controller_3_Tank_int_x")
    assert c.step([1], [0]) == pytest.approx(python.step([1], [0]))


def test_two_controllers_link_into_one_cxx_program(tmp_path, wood_berry):
    need_tool("g++")
    unbraid.generate(wood_berry, tmp_path)
    unbraid.generate(unbraid.design(unbraid.Problem("1/(s+1)", name="tank"), precision="float64"), tmp_path)
    (tmp_path / "main.cpp").write_text(
        '#include "wood_berry.h"\n#include "tank.h"\n'
        "int main() { wood_berry_state a; tank_state b; wood_berry_init(&a); tank_init(&b);\n"
        "double r = 1, y = 0, u = 0; tank_step(&b, &r, &y, &u); return u > 0 ? 0 : 1; }\n"
    )
    subprocess.run(["gcc", *STRICT, "-c", "wood_berry.c", "tank.c"], cwd=tmp_path, check=True)
    subprocess.run(
        ["g++", "-xc++", *STRICT[1:], "-fsyntax-only", "wood_berry.c", "tank.c"], cwd=tmp_path, check=True
    )
    symbols = subprocess.run(["nm", "wood_berry.o"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert not re.search(r" [BbDdC] | U (?!memset)", symbols)  # No mutable globals, no heap, no libm.
    subprocess.run(["g++", "main.cpp", "wood_berry.o", "tank.o"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0


def test_a_changed_design_is_verified_before_it_becomes_code(wood_berry):
    with pytest.raises(unbraid.VerificationError, match="unstable"):
        unbraid.generate(dataclasses.replace(wood_berry, controller=-wood_berry.controller))


@pytest.mark.parametrize(
    ("target", "most"),
    [
        ("sample_time = 0.1", 0.008),
        ("sample_time = 0.001", 1e-4),
        ('sample_time = 0.7\ndiscretization = "exact"', 1e-4),
        ('precision = "fixed"\nu_min = -2\nu_max = 2\ny_max = 20', 0.008),
        ("u_min = -0.2\nu_max = 0.2", 0.05),
    ],
)
def test_the_judge_passes_wood_berry(tmp_path, target, most):
    spec = tmp_path / "plant.toml"
    spec.write_text(f"{WOOD_BERRY.read_text()}\n[target]\n{target}")
    design = designed_into(tmp_path, spec)
    figures = judge(spec, tmp_path, f"--limit=cross_coupling={most}", "--limit=overshoot=0.05")
    assert figures["faults"] == []
    assert figures["peak_input"] <= (design.problem.target.u_max or [np.inf])[0]
    assert (
        unbraid.generate(unbraid.load_design(tmp_path / "design.json")).files
        == unbraid.generate(design).files
    )


def test_prewarping_is_exact_at_its_frequency():
    design = unbraid.design("1/(s^2+0.2*s+4)", sample_time=0.05, prewarp=2, precision="float64")
    assert_allclose(design.sampled_controller.frequency_response(2), design.controller(2j), rtol=1e-9)
    plain = unbraid.sample(design.controller, 0.05, method="tustin")
    assert np.abs(plain.frequency_response(2) / design.controller(2j) - 1).max() > 1e-4


def test_exact_decouples_an_unstable_plant_at_slow_samples_and_says_what_lies_between():
    plant = [["1/(s-0.2)", "0.5/(s+1)"], ["0.4/(s+2)", "1/(s+0.5)"]]
    design = unbraid.design(plant, sample_time=0.8, discretization="exact", precision="float64")
    between = unbraid.simulate(design, unbraid.Scenario(step=0.1, duration=40)).cross_coupling
    assert design.cross_coupling < 1e-9 < between
    assert f"the cross-coupling is {between:.2g}" in design.notes[-1]


def test_exact_gives_way_to_tustin_when_sampling_is_fast_and_says_so():
    design = unbraid.design(WOOD_BERRY, sample_time=0.01, discretization="exact")
    assert (design.discretization, design.cross_coupling < 1e-3) == ("tustin", True)
    assert "not exact" in design.warnings[0]


def test_coarse_arithmetic_is_owned_up_to():
    def design(gain):
        return unbraid.design(
            [["1/(s+1)"] * 2, ["1/(s+1)", f"{gain}/(s+1)"]], time_constant=1, sample_time=0.01
        )

    assert "Rounding changes y" in design(1.000001).warnings[-1]
    with pytest.raises(unbraid.VerificationError, match="float32 is too coarse"):
        design(1.00000003)


@pytest.fixture(scope="module", params=["float32", "float64", "fixed"])
def limited(request):
    problem = dataclasses.replace(
        unbraid.load(WOOD_BERRY), u0=[1.95, 1.71], y0=[96, 0.5], input_units=["lb/min"] * 2
    )
    keys = {"u_min": 1.5, "u_max": 2.2, "rate_max": [0.5, np.inf], "y_max": [100, 10], "sample_time": 0.08}
    return unbraid.design(problem, precision=request.param, **keys)


def test_the_self_test_passes_clean_and_sees_a_wrong_coefficient(tmp_path, limited):
    text = unbraid.generate(limited, tmp_path).files["wood_berry.c"]
    assert sanitized_selftest(tmp_path, "wood_berry") == 0
    assert subprocess.run([sys.executable, "wood_berry_selftest.py"], cwd=tmp_path).returncode == 0
    (tmp_path / "wood_berry.c").write_text(re.sub(r"(\d[\d.]*f?)( \*|,) dy1", r"\1 / 2\2 dy1", text))
    assert sanitized_selftest(tmp_path, "wood_berry") == 1


def test_limited_code_is_the_simulator_bit_for_bit(tmp_path, limited):
    steps = {"top": {"step": 3, "at": 1}, "bottom": {"step": -2, "at": 9}}
    case = unbraid.simulate(limited, unbraid.Scenario(references=steps, duration=60, step=0.08))["scenario"]
    c, python = c_and_python(limited, tmp_path)
    assert_array_equal([c.step(r, y) for r, y in zip(case.r, case.y, strict=True)], case.u)
    assert_allclose([python.step(r, y) for r, y in zip(case.r, case.y, strict=True)], case.u, atol=1e-4)
    assert 2.2 - 1e-6 < case.u.max() <= 2.2
    assert 0.9 < np.abs(np.diff(case.u[:, 0])).max() / (0.5 * 0.08) < 1 + 1e-5  # The governor leaves room.
    header = (tmp_path / "wood_berry.h").read_text()
    assert '"reflux" in "lb/min", at least 1.5, at most 2.2, moves up to 0.5 per min, 1.95 at rest' in header
    assert "SAMPLE_SECONDS 4.8\n" in header


def test_the_transfer_from_manual_has_no_bump(tmp_path, limited):
    y, manual = np.array([95.0, 1.25]), np.array([1.75, 2.0])
    for side in c_and_python(limited, tmp_path):
        fresh = np.subtract(side.step([96.015625, 0.5], [96, 0.5]), [1.95, 1.71])
        for _ in range(200):
            side.step([99, 3], [90, 1])
        side.start(y, y, manual)
        assert_array_equal([side.step(y, y) for _ in range(200)], [manual] * 200)
        side.start(y, [np.nan, 0], manual)
        assert side.status == 1
        assert_array_equal(side.step(y, [np.inf, 0]), manual)
        assert_allclose(side.step(np.add(y, [0.015625, 0]), y) - manual, fresh, atol=1e-6)


def test_the_usage_examples_run(tmp_path, limited, monkeypatch):
    need_tool("gcc")
    c, python = re.findall(
        r"```\w+\n(.*?)```", unbraid.generate(limited, tmp_path).files["wood_berry.md"], re.DOTALL
    )
    (tmp_path / "main.c").write_text(c + "int main(void) { return control_power_on(); }")
    subprocess.run(
        ["gcc", *STRICT, "main.c", "wood_berry.c", "wood_berry_selftest.c"], cwd=tmp_path, check=True
    )
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0
    (tmp_path / "main.py").write_text(python)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "wood_berry", raising=False)
    assert runpy.run_path(str(tmp_path / "main.py"))["u"] == pytest.approx([1.95, 1.71])


def test_the_python_runs_under_micropython(tmp_path, limited):
    runtime = (
        ROOT / "build/micropython/node_modules/@micropython/micropython-webassembly-pyscript/micropython.mjs"
    )
    need(runtime.exists(), "MicroPython: make micropython")
    unbraid.generate(limited, tmp_path)
    (tmp_path / "run.mjs").write_text(
        f"""import {{ readFileSync }} from "node:fs";
        import {{ loadMicroPython }} from "{runtime.as_uri()}";
        const python = await loadMicroPython();
        python.FS.writeFile("wood_berry.py", readFileSync("wood_berry.py"));
        python.runPython(readFileSync("wood_berry_selftest.py", "utf8"));
        python.runPython("c = Controller(); r = [96, 0.5]");
        python.runPython("print(c.step(r, [float('nan'), 0]), c.status, c.step(r, r))");"""
    )
    done = subprocess.run(["node", "run.mjs"], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert "The self-test passed." in done.stdout, done.stderr
    assert [float(word) for word in re.findall(r"\d[\d.]*", done.stdout)] == pytest.approx(
        [1.95, 1.71, 1, 1.95, 1.71]
    )


class SingleFloats(ast.NodeTransformer):
    """Every literal becomes a float32, and numpy then keeps every result one, as most boards do."""

    def visit_Constant(self, node):
        single = isinstance(node.value, float)
        return ast.parse(f"single({node.value!r})", mode="eval").body if single else node


def test_with_single_floats_the_self_test_passes_or_says_why_not(limited, monkeypatch, capsys):
    files = unbraid.generate(limited).files

    def run(file, name):
        module = types.ModuleType(name)
        module.single = np.float32
        exec(compile(SingleFloats().visit(ast.parse(files[file])), file, "exec"), vars(module))
        return module

    monkeypatch.setitem(sys.modules, "wood_berry", run("wood_berry.py", "wood_berry"))
    if limited.problem.target.precision == "float64":
        with pytest.raises(SystemExit, match="1"):
            run("wood_berry_selftest.py", "__main__")
        assert capsys.readouterr().out.splitlines() == [
            "The self-test failed.",
            "This Python's floats have 24 bits, and the design was verified with 53.",
            'Design it again with precision = "float32" or "fixed".',
        ]
    else:
        run("wood_berry_selftest.py", "__main__")
        assert capsys.readouterr().out == "The self-test passed.\n"


def misra_findings(folder, files="*.c"):
    need_tool("cppcheck")
    command = ["cppcheck", "--addon=misra", "--enable=style", "--std=c99", "-q", "--template={file} {id}"]
    # It shows one finding per line, so those that are allowed must not hide others.
    allowed = re.findall(
        r"^\| (\d+\.\d+) \|.*?`NAME(\S+)`", (ROOT / "docs/generated-code.md").read_text("utf-8"), re.MULTILINE
    )
    command += [f"--suppress=misra-c2012-{rule}:*{ending}" for rule, ending in allowed]
    done = subprocess.run(
        [*command, *(path.name for path in folder.glob(files))], cwd=folder, capture_output=True, text=True
    )
    return set(done.stderr.splitlines())


def test_misra_finds_only_the_listed_deviations(tmp_path, limited):
    unbraid.generate(limited, tmp_path, firmware=True, plant=True)
    assert misra_findings(tmp_path) == set()
    with (tmp_path / "wood_berry.c").open("a") as file:
        file.write("static int bad(int a) { if (a > 0) return 1; return 0; }")
    assert any("15.5" in found or "15.6" in found for found in misra_findings(tmp_path, "wood_berry.c"))


def test_misra_with_a_schedule_and_manual_loops(tmp_path):
    """One loop only, since the time of cppcheck grows fast with the length of the step."""
    problem = unbraid.Problem("k/(5*s+1)", parameters={"k": 2}, schedule={"k": (1.9, 2.1)})
    design = unbraid.design(problem, manual=True, tracking=True)
    unbraid.generate(design, tmp_path, firmware=True, plant=True)
    assert misra_findings(tmp_path) == set()


@pytest.mark.parametrize("spec", sorted(EXAMPLES.rglob("*.toml")), ids=lambda spec: spec.stem)
def test_misra_on_the_examples(tmp_path, spec):
    unbraid.generate(unbraid.design(spec), tmp_path)
    assert misra_findings(tmp_path) == set()
