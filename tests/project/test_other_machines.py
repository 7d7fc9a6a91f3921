"""Compilers, consoles and advice on other systems, as far as cross-compilers and stand-ins can show them."""

import io
import os
import platform
import re
import shutil
import struct
import subprocess
import sys
import tomllib
import zipfile

import pytest
from packaging.requirements import Requirement
from support import ROOT, need_tool

import unbraid
from unbraid.cli import main
from unbraid.codegen.rig_sources import host_adaptor
from unbraid.fmu import binary_path
from unbraid.sim.rigs import building, tools

MINGW = "x86_64-w64-mingw32-gcc-win32"
SHORT = unbraid.Scenario(references=[1, 0], duration=10)


def exported(folder, dll):
    (folder / "any.dll").write_bytes(dll)
    listing = subprocess.check_output(["x86_64-w64-mingw32-objdump", "-p", folder / "any.dll"], text=True)
    table = listing.partition("[Ordinal/Name Pointer] Table")[2].partition("\n\n")[0]
    return {line.split()[-1] for line in table.strip().splitlines()}


def test_mingw_makes_an_fmu_for_windows(tmp_path, monkeypatch, wood_berry):
    need_tool(MINGW)
    monkeypatch.setenv("CC", MINGW)
    archive = zipfile.ZipFile(io.BytesIO(unbraid.generate(wood_berry, fmu=True).fmus["wood_berry.fmu"]))
    dll = archive.read("binaries/win64/wood_berry.dll")
    header = struct.unpack_from("<I", dll, 0x3C)[0]
    signature, machine, _, written = struct.unpack_from("<4s2HI", dll, header)
    assert (signature, machine, written) == (b"PE\0\0", 0x8664, 0)
    names = exported(tmp_path, dll)
    assert len(names) == 34  # The standard has 25 common functions, and 9 for co-simulation.
    assert all(name.startswith("fmi2") for name in names)


def test_a_compiler_for_another_machine_is_named_by_sil(monkeypatch, wood_berry):
    need_tool(MINGW)
    monkeypatch.setenv("CC", MINGW)
    with pytest.raises(unbraid.MissingToolError, match="builds for windows on x86_64"):
        unbraid.sil(wood_berry, scenario=SHORT)


def test_clang_for_msvc_takes_the_flags_and_exports_the_rig(wood_berry):
    need_tool("clang")
    clang = ["clang", "--target=x86_64-pc-windows-msvc"]
    flags = [*building.FLAGS, *building.target_of(clang).library_flags]
    files = {"wood_berry.h": unbraid.generate(wood_berry).files["wood_berry.h"]}
    # Microsoft's linker is not here. The object file holds its orders to it.
    made = building.built([*clang, *flags, "-c"], files | host_adaptor(wood_berry._source))
    assert set(re.findall(rb"/EXPORT:unbraid__([a-z]+)", made)) == {b"size", b"start", b"step"}


@pytest.mark.parametrize(
    ("triple", "path"),
    [
        ("x86_64-linux-gnu", "linux64/m.so"),
        ("i686-linux-gnu", "linux32/m.so"),
        ("aarch64-linux-gnu", "aarch64-linux/m.so"),
        ("arm-linux-gnueabihf", "aarch32-linux/m.so"),
        ("x86_64-apple-macos11", "darwin64/m.dylib"),
        ("arm64-apple-macos11", "aarch64-darwin/m.dylib"),
        ("i686-pc-windows-msvc", "win32/m.dll"),
        ("aarch64-pc-windows-msvc", "aarch64-windows/m.dll"),
    ],
)
def test_a_binary_lies_in_the_folder_of_its_platform(triple, path):
    need_tool("clang")
    assert binary_path("m", building.target_of(["clang", f"--target={triple}"])) == f"binaries/{path}"


@pytest.mark.parametrize(
    ("system", "text", "words"),
    [
        ("win32", r"C:\msys64\bin\gcc.exe -m64", [r"C:\msys64\bin\gcc.exe", "-m64"]),
        ("win32", r"C:\Program Files\LLVM\clang.exe", [r"C:\Program Files\LLVM\clang.exe"]),
        (
            "win32",
            r'"C:\Program Files\clang.exe" -I\\host\c#',
            [r"C:\Program Files\clang.exe", r"-I\\host\c#"],
        ),
        ("win32", r"C:\Users\O'Brien\gcc.exe -g", [r"C:\Users\O'Brien\gcc.exe", "-g"]),
        ("linux", r"/opt/my\ tools/gcc '-DA=b c'", ["/opt/my tools/gcc", "-DA=b c"]),
    ],
)
def test_cc_is_split_as_its_system_does(monkeypatch, system, text, words):
    monkeypatch.setenv("CC", text)
    monkeypatch.setattr(sys, "platform", system)
    monkeypatch.setattr(shutil, "which", lambda name: name if name == words[0] else None)
    assert tools.host_compiler() == [os.path.abspath(words[0]), *words[1:]]


def test_cc_may_be_a_relative_path(tmp_path, monkeypatch, wood_berry):
    need_tool("gcc")
    (tmp_path / "my cc").write_text('#!/bin/sh\nexec gcc "$@"\n')
    (tmp_path / "my cc").chmod(0o755)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CC", "./my cc")
    assert unbraid.sil(wood_berry, scenario=SHORT).figures["max_difference"] == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (r"C:\no\gcc.exe", re.escape(r"C:\no\gcc.exe, and there is no such program")),
        ('"gcc', "No closing quotation"),
        ("gcc -fno-such-option", "fails on a trivial file"),
        ("gcc -lno_such_library", "fails on a trivial file"),
    ],
)
def test_a_bad_cc_is_not_blamed_on_the_code(monkeypatch, text, message):
    need_tool("gcc")
    monkeypatch.setenv("CC", text)
    with pytest.raises(unbraid.MissingToolError, match=message):
        building.shared_library({"one.c": "int one = 1;\n"}, "one")


@pytest.mark.parametrize(
    ("system", "release", "host", "cross"),
    [
        ("win32", {}, "install gcc, and put it on the PATH.", "arm-none-eabi-gcc, and put it on the PATH."),
        ("darwin", {}, "xcode-select --install", "brew install arm-none-eabi-gcc"),
        ("linux", {"ID": "ubuntu", "ID_LIKE": "debian"}, "apt install gcc", "apt install gcc-arm-none-eabi"),
        ("linux", {"ID": "fedora"}, "dnf install gcc", "dnf install arm-none-eabi-gcc-cs"),
        ("linux", {"ID": "nixos"}, "on the PATH.", "on the PATH."),
    ],
)
def test_the_advice_fits_the_system(monkeypatch, system, release, host, cross):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.setitem(sys.modules, "ziglang", None)
    monkeypatch.setattr(sys, "platform", system)
    monkeypatch.setattr(platform, "freedesktop_os_release", lambda: release)
    for find, advice in ((tools.host_compiler, host), (lambda: tools.cross_compiler("cortex-m4"), cross)):
        with pytest.raises(unbraid.MissingToolError, match=re.escape('pip install ".[pil]"')) as caught:
            find()
        assert str(caught.value).endswith(advice)


@pytest.mark.parametrize("encoding", ["cp932", "ascii"])
def test_all_help_prints_on_any_console(monkeypatch, encoding):
    def help_of(*command):
        monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
        with pytest.raises(SystemExit, match="0"):
            main([*command, "--help"])
        console.flush()
        return console.buffer.getvalue().decode(encoding)

    commands = re.findall(r"^    (\w+) ", help_of(), re.MULTILINE)
    assert {"init", "simulate", "build", "hil"} <= set(commands)
    for command in commands:
        assert f"unbraid {command}" in (text := help_of(command))
        assert "\\" not in text


def test_the_bound_excludes_each_unicorn_that_needs_pkg_resources():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    (unicorn,) = (found for found in map(Requirement, extras["pil"]) if found.name == "unicorn")
    assert list(unicorn.specifier.filter(["2.1.0", "2.1.2", "2.1.3"])) == ["2.1.3"]


def test_a_package_that_does_not_load_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "old_emulator.py").write_text("import long_gone\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(unbraid.MissingToolError, match="does not load .*long_gone"):
        tools.optional("old_emulator", "pil")
