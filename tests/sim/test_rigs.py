"""Software and processor in the loop, and the plant's C."""

import ctypes
import json
import platform
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import STRICT, WOOD_BERRY, need_tool, plant_file

import unbraid
from unbraid.cli import main

SHORT = unbraid.Scenario(references=[1, 0], duration=10)


@pytest.mark.parametrize("rig", ["sil", "pil"])
def test_one_changed_coefficient_fails_the_rig(tmp_path, capsys, rig):
    command = [rig, str(WOOD_BERRY), "-o", str(tmp_path)]
    assert main(command) == 0
    assert json.loads((tmp_path / f"{rig}.json").read_text())["max_difference"] == 0
    source = tmp_path / "wood_berry.c"
    last = list(re.finditer(r"\((0\.\d+)f \*", source.read_text()))[-1]
    source.write_text(
        last.string[: last.start(1)] + f"{float(last[1]) * 1.001:.9f}" + last.string[last.end(1) :]
    )
    assert main(command) == 1
    assert "differs from the design's" in capsys.readouterr().err
    assert json.loads((tmp_path / f"{rig}.json").read_text())["passed"] is False


def test_the_code_of_another_design_is_replaced_and_broken_code_is_named(tmp_path, wood_berry):
    unbraid.generate(unbraid.design(WOOD_BERRY, time_constant=[1, 3], sample_time=0.1, dof=1), tmp_path)
    assert unbraid.sil(wood_berry, tmp_path, SHORT).figures["passed"]
    source = tmp_path / "wood_berry.c"
    text = source.read_text()
    for damage, message in (
        ("oops", "does not compile"),
        ("*(volatile int *)0x70000000 = 1;", "fails in the emulator"),
    ):
        source.write_text(
            text.replace("    const float dr1", f"#ifdef __arm__\n{damage}\n#endif\n    const float dr1")
        )
        with pytest.raises(unbraid.RigError, match=message):
            unbraid.pil(wood_berry, tmp_path, SHORT)


def test_a_scenario_that_loses_the_loop_is_no_fault_of_the_code():
    design = unbraid.design("1/(s-1)", u_min=-1, u_max=1)
    result = unbraid.sil(design, scenario=unbraid.Scenario(disturbances=[2], duration=100))
    assert result.figures["max_difference"] == 0
    assert result.simulation["scenario"].y[-1] > 1e11


def test_wood_berry_with_limits_fits_its_budget(tmp_path):
    need_tool("arm-none-eabi-gcc")
    design = unbraid.design(WOOD_BERRY, u_min=-2, u_max=2)
    figures, footprint = unbraid.pil(design, tmp_path, SHORT).figures, unbraid.generate(design).footprint
    assert footprint.multiplications + footprint.additions < figures["instructions_per_step"] <= 300
    flags = [
        "-mthumb",
        "-mcpu=cortex-m4",
        "-mfpu=fpv4-sp-d16",
        "-mfloat-abi=hard",
        "-O2",
        "-std=c99",
        "-ffreestanding",
    ]
    subprocess.run(
        ["arm-none-eabi-gcc", *flags, "-fstack-usage", "-c", "wood_berry.c"], cwd=tmp_path, check=True
    )
    size = subprocess.run(
        ["arm-none-eabi-size", "wood_berry.o"], cwd=tmp_path, capture_output=True, text=True
    ).stdout
    assert 0.7 < figures["flash_bytes"] / int(size.split()[6]) <= 1  # The start is not linked.
    assert figures["stack_bytes"] == int(
        re.search(r"_step\t(\d+)", (tmp_path / "wood_berry.su").read_text())[1]
    )
    assert figures["ram_bytes"] == footprint.ram_bytes
    assert footprint.flash_bytes == pytest.approx(figures["flash_bytes"], rel=0.3)


@pytest.mark.parametrize("cpu", ["cortex-m4", "cortex-m0"])
def test_pil_needs_only_its_extra(monkeypatch, wood_berry, cpu):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.delenv("CC", raising=False)
    figures = unbraid.pil(wood_berry, scenario=SHORT, cpu=cpu).figures
    assert (figures["compiler"], figures["max_difference"]) == ("zig cc", 0)
    assert (figures["instructions_per_step"] < 500) == (cpu == "cortex-m4")  # Only that one has an FPU.


@pytest.mark.parametrize(
    ("command", "module", "remedy"),
    [
        (["sil"], "ziglang", "apt install gcc"),
        (["pil"], "ziglang", "apt install gcc-arm-none-eabi"),
        (["pil"], "unicorn", 'pip install ".[pil]"'),
        (["hil", "--port", "none"], "serial", 'pip install ".[hil]"'),
        (["generate", "--fmu"], "ziglang", "apt install gcc"),
        (["study", "--scheduler", "none"], "distributed", 'pip install ".[dask]"'),
    ],
)
def test_a_missing_tool_is_named(tmp_path, monkeypatch, capsys, command, module, remedy):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(platform, "freedesktop_os_release", lambda: {"ID": "debian"})
    monkeypatch.setitem(sys.modules, module, None)
    assert main([*command, str(plant_file(tmp_path, [["1/(s+1)"]])), "-o", str(tmp_path)]) == 2
    assert remedy in capsys.readouterr().err


def test_the_plant_in_c_follows_its_closed_form(tmp_path):
    need_tool("gcc")
    problem = unbraid.Problem(
        "2*exp(-0.37*s)/(s+1) + 0.5*exp(-0.03*s)", disturbance="exp(-1.25*s)/(2*s+1)", sensor=2, u0=1, y0=5
    )
    unbraid.generate(unbraid.design(problem), tmp_path, plant_step=0.1)
    subprocess.run(
        ["gcc", *STRICT, "-shared", "-fPIC", "controller_plant.c", "-o", "plant.so"], cwd=tmp_path, check=True
    )
    library, state = ctypes.CDLL(str(tmp_path / "plant.so")), ctypes.create_string_buffer(b"\xff" * 10_000)
    u, d, y, z = ((ctypes.c_double * 1)(value) for value in (2, 3, 0, 0))
    library.controller_plant_init(state, y, z)
    for t in np.arange(40) * 0.1:
        right = (
            5
            + 2 * (t > 0.37) * (1 - np.exp(0.37 - t))
            + 0.5 * (t > 0.03)
            + 3 * (t > 1.25) * (1 - np.exp((1.25 - t) / 2))
        )
        assert (y[0], z[0]) == pytest.approx((right, 2 * right), abs=1e-12)
        library.controller_plant_step(state, u, d, y, z)
