"""The FMUs' binaries for Windows and macOS, as third parties' readers see them. None of them is run."""

import io
import os
import platform
import re
import shutil
import sys
import time
import zipfile
from importlib.util import find_spec
from pathlib import Path

import fmpy
import numpy as np
import pefile
import pytest
from fmpy.validation import validate_fmu
from macholib import mach_o
from macholib.MachO import MachO
from macholib.SymbolTable import SymbolTable
from support import need, need_tool

import unbraid
from unbraid.cli import main
from unbraid.sim.rigs import building

MINGW = "x86_64-w64-mingw32-gcc-win32"
ALL = ("linux64", "win64", "darwin64", "aarch64-darwin")
MODEL_EXCHANGE = {
    *("EnterEventMode", "NewDiscreteStates", "EnterContinuousTimeMode", "CompletedIntegratorStep", "SetTime"),
    *("SetContinuousStates", "GetDerivatives", "GetEventIndicators", "GetContinuousStates"),
    "GetNominalsOfContinuousStates",
}


@pytest.fixture(scope="module")
def standard():
    """The functions of a co-simulation unit, from the standard's header."""
    header = (Path(fmpy.__file__).parent / "c-code" / "fmi2Functions.h").read_text()
    names = set(re.findall(r"FMI2_Export\s+fmi2(\w+)TYPE", header)) - MODEL_EXCHANGE
    assert len(names) == 34
    return {f"fmi2{name}" for name in names}


@pytest.fixture(scope="module", autouse=True)
def zig_cache(tmp_path_factory):
    """Empty at first, as on a new machine."""
    need((sys.platform, platform.machine()) == ("linux", "x86_64"), "Linux on x86-64")
    need(find_spec("ziglang"), "ziglang")
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("CC", raising=False)
        patch.delenv("ZIG_LOCAL_CACHE_DIR", raising=False)
        patch.setenv("ZIG_GLOBAL_CACHE_DIR", str(folder := tmp_path_factory.mktemp("zig")))
        yield folder


@pytest.fixture(scope="module")
def pair(tmp_path_factory, wood_berry):
    need_tool(MINGW)
    return unbraid.generate(wood_berry, tmp_path_factory.mktemp("pair"), plant=True, fmu=True)


@pytest.fixture(scope="module")
def by_zig(wood_berry):
    with pytest.MonkeyPatch.context() as patch:
        hide_mingw(patch)
        return unbraid.generate(wood_berry, plant=True, fmu=True)


def hide_mingw(patch):
    which = shutil.which
    patch.setattr(shutil, "which", lambda name: None if "mingw" in name or name == "zig" else which(name))


def put_on_path(patch, folder, name, script):
    (folder / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / name).chmod(0o755)
    patch.setenv("PATH", str(folder), prepend=os.pathsep)


def binaries(fmu):
    archive = zipfile.ZipFile(io.BytesIO(fmu))
    return {n.split("/")[1]: archive.read(n) for n in archive.namelist() if n.startswith("binaries/")}


def imports(dll):
    return {e.dll.decode().lower(): {i.name.decode() for i in e.imports} for e in dll.DIRECTORY_ENTRY_IMPORT}


def test_each_fmu_holds_what_the_result_says(pair):
    assert pair.platforms == {"wood_berry.fmu": ALL, "wood_berry_plant.fmu": ALL}
    assert not any(pair.missing_platforms.values())
    for path in (path for path in pair.written if path.suffix == ".fmu"):
        assert validate_fmu(str(path)) == []
        assert set(fmpy.supported_platforms(path)) == {"c-code", "linux64", "win64", "darwin64"}
        assert tuple(binaries(path.read_bytes())) == ALL
        assert f"{path.name} has binaries for linux64, win64, darwin64, aarch64-darwin.\n" in f"{pair}\n"


@pytest.mark.parametrize("name", ["wood_berry", "wood_berry_plant"])
@pytest.mark.parametrize(("made", "linker"), [("pair", 2), ("by_zig", 14)])  # GNU's version, and LLVM's.
def test_the_dll_exports_the_standard_and_needs_only_windows(request, standard, made, linker, name):
    archive = zipfile.ZipFile(io.BytesIO(request.getfixturevalue(made).fmus[f"{name}.fmu"]))
    dll = pefile.PE(data=archive.read(f"binaries/win64/{name}.dll"))
    assert dll.is_dll()
    assert dll.FILE_HEADER.Machine == pefile.MACHINE_TYPE["IMAGE_FILE_MACHINE_AMD64"]
    assert (dll.FILE_HEADER.TimeDateStamp, dll.OPTIONAL_HEADER.MajorLinkerVersion) == (0, linker)
    assert {symbol.name.decode() for symbol in dll.DIRECTORY_ENTRY_EXPORT.symbols} == standard
    assert set(imports(dll)) <= {"kernel32.dll", "msvcrt.dll", "ntdll.dll"}
    assert {"calloc", "free"} <= imports(dll)["msvcrt.dll"]


@pytest.mark.parametrize("name", ["wood_berry", "wood_berry_plant"])
@pytest.mark.parametrize(("folder", "cpu"), [("darwin64", "x86_64"), ("aarch64-darwin", "ARM64")])
def test_the_dylib_exports_the_standard_and_needs_only_macos(tmp_path, standard, by_zig, folder, cpu, name):
    archive = zipfile.ZipFile(io.BytesIO(by_zig.fmus[f"{name}.fmu"]))
    library = MachO(archive.extract(f"binaries/{folder}/{name}.dylib", tmp_path))
    (image,) = library.headers
    commands = {load.cmd: command for load, command, _ in image.commands}
    assert (image.filetype, mach_o.CPU_TYPE_NAMES[image.header.cputype]) == ("dylib", cpu)
    assert commands[mach_o.LC_BUILD_VERSION].minos == 11 << 16
    assert cpu != "ARM64" or mach_o.LC_CODE_SIGNATURE in commands  # Apple's processors load no unsigned code.
    assert [path for *_, path in image.walkRelocatables()] == ["/usr/lib/libSystem.B.dylib"]
    symbols = SymbolTable(library)
    assert {symbol.decode()[1:] for _, symbol in symbols.extdefsyms} >= standard
    assert image.header.flags & mach_o.MH_NOUNDEFS  # The linker found a library for every import.


def test_the_binary_for_arm_rounds_each_product_as_the_design_does(tmp_path, by_zig):
    (tmp_path / "arm").write_bytes(binary := binaries(by_zig.fmus["wood_berry.fmu"])["aarch64-darwin"])
    (image,) = MachO(tmp_path / "arm").headers
    sections = [
        part for load, _, parts in image.commands if load.cmd == mach_o.LC_SEGMENT_64 for part in parts
    ]
    (text,) = (section for section in sections if section.sectname.rstrip(b"\0") == b"__text")
    instructions = np.frombuffer(binary, "<u4", text.size // 4, text.offset)
    assert np.any(instructions & 0xFF20FC00 == 0x1E200800)  # FMUL
    assert not np.any(instructions & 0xFF000000 == 0x1F000000)  # FMADD, FMSUB and their negations


def test_a_dll_by_zig_can_grow_its_stack(monkeypatch):
    hide_mingw(monkeypatch)
    text = "__declspec(dllexport) int deep(int k) { volatile int many[9000]; many[k] = k; return many[0]; }\n"
    dll = pefile.PE(data=building.cross_library({"deep.c": text}, "deep", building.WINDOWS))
    assert imports(dll) == {"ntdll.dll": {"__chkstk"}}


def test_zig_builds_none_of_its_own_libraries(by_zig, zig_cache):
    assert by_zig.platforms["wood_berry.fmu"] == ALL
    suffixes = {path.suffix for path in zig_cache.rglob("*")}
    assert suffixes & {".o", ".obj"}
    assert not suffixes & {".a", ".lib"}


def test_zig_as_the_only_compiler_on_windows_makes_the_same_dll(monkeypatch, wood_berry, by_zig):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.setattr(building, "target_of", lambda compiler: building.WINDOWS)
    made = binaries(unbraid.generate(wood_berry, fmu=True).fmus["wood_berry.fmu"])
    assert made == {name: binaries(by_zig.fmus["wood_berry.fmu"])[name] for name in ALL[1:]}


def test_the_same_design_gives_the_same_bytes_with_another_cache(tmp_path, monkeypatch, wood_berry, pair):
    monkeypatch.setenv("ZIG_GLOBAL_CACHE_DIR", str(tmp_path))
    assert unbraid.generate(wood_berry, fmu=True).fmus["wood_berry.fmu"] == pair.fmus["wood_berry.fmu"]


def test_without_cross_compilers_the_command_writes_the_fmus_and_the_remedy(tmp_path, monkeypatch, capsys):
    hide_mingw(monkeypatch)
    monkeypatch.setitem(sys.modules, "ziglang", None)
    monkeypatch.setattr(platform, "freedesktop_os_release", lambda: {"ID": "debian"})
    (tmp_path / "lag.toml").write_text('[plant]\nG = [["1/(s+1)"]]\n')
    assert main(["generate", str(tmp_path / "lag.toml"), "-o", str(tmp_path), "--fmu", "--plant"]) == 0
    said = capsys.readouterr().out
    assert said.count(".fmu has a binary for linux64, and none for win64, darwin64, aarch64-darwin.\n") == 2
    assert re.search(
        r"For win64:\n  There is no MinGW or zig.\n.*\n.*apt install gcc-mingw-w64-x86-64\n", said
    )
    assert re.search(r'For darwin64, aarch64-darwin:\n  There is no zig.\n.*pip install ".\[pil\]"\n$', said)
    assert [fmpy.supported_platforms(path) for path in tmp_path.glob("*.fmu")] == 2 * [["c-code", "linux64"]]


def test_zig_stands_in_for_a_broken_mingw(tmp_path, monkeypatch, wood_berry, by_zig):
    put_on_path(monkeypatch, tmp_path, "x86_64-w64-mingw32-gcc", "exit 1")
    assert unbraid.generate(wood_berry, fmu=True).fmus["wood_berry.fmu"] == by_zig.fmus["wood_berry.fmu"]


@pytest.mark.parametrize(
    ("script", "reason"),
    [("echo disk full >&2; exit 1", "disk full"), ("exit 0", "The compiler wrote no wood_berry.")],
)
def test_broken_cross_compilers_cost_only_their_binaries(tmp_path, monkeypatch, wood_berry, script, reason):
    monkeypatch.setitem(sys.modules, "ziglang", None)
    for name in ("zig", "x86_64-w64-mingw32-gcc"):
        put_on_path(monkeypatch, tmp_path, name, script)
    code = unbraid.generate(wood_berry, fmu=True)
    assert tuple(binaries(code.fmus["wood_berry.fmu"])) == code.platforms["wood_berry.fmu"] == ("linux64",)
    missing = code.missing_platforms["wood_berry.fmu"]
    assert tuple(missing) == ALL[1:]
    assert all(f"zig fails: {reason}" in text and "reinstall zig" in text for text in missing.values())
    assert f"MinGW fails: {reason}" in str(code)
    assert "reinstall MinGW" in str(code)


def test_a_terminal_shows_what_is_being_compiled(monkeypatch, wood_berry):
    terminal, seen = io.StringIO(), []
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr("unbraid.model.showing.status_line.WAIT_SECONDS", 0)

    def compiler(*_):
        drawn = terminal.getvalue().count("\r")
        while terminal.getvalue().count("\r") < drawn + 2:  # The first may have been on its way.
            time.sleep(0.01)
        seen.append(terminal.getvalue().split(" > ")[-1].strip())
        return b""

    monkeypatch.setattr("unbraid.fmu.cross_library", compiler)
    unbraid.generate(wood_berry, fmu=True)
    assert seen == [f"wood_berry.fmu for {name}" for name in ALL[1:]]
