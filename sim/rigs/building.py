"""Compile C into a program or a shared library, for this machine or for another."""

import os
import platform
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from unbraid.model.errors import MissingToolError, RigError
from unbraid.model.showing.progress import stage
from unbraid.sim.rigs.tools import (
    INSTALL_EXTRA,
    MINGW,
    ZIG_PACKAGE,
    any_zig,
    host_compiler,
    installation,
    on_path,
)

# Without fused multiplications every target rounds alike.
FLAGS = ["-std=c99", "-O2", "-ffp-contract=off"]
COMPILE_SECONDS = 600  # Generous, since zig builds its own libraries on its first run.
_OLDEST_MACOS = "11.0"  # The first for Apple's processors. By default, zig asks for a recent one.
# What generated C calls, or a compiler calls on its behalf, by the DLL that has it on every Windows.
_WINDOWS_IMPORTS = {
    "msvcrt": ("calloc", "free", "memcmp", "memcpy", "memmove", "memset", "strcmp", "strlen"),
    "ntdll": ("__chkstk",),  # It grows the stack for a function whose variables exceed a page.
}
# By a macro that the compiler predefines. The names are those of FMI's platform tuples.
_ARCHITECTURES = {"__x86_64__": "x86_64", "__i386__": "x86", "__aarch64__": "aarch64", "__arm__": "aarch32"}
_SYSTEMS = {"_WIN32": "windows", "__CYGWIN__": "windows", "__APPLE__": "darwin", "__linux__": "linux"}


class Platform(NamedTuple):
    """What a compiler builds for. If CC names a cross-compiler, it is not this machine."""

    architecture: str
    system: str

    @property
    def library_suffix(self) -> str:
        return {"windows": ".dll", "darwin": ".dylib"}.get(self.system, ".so")

    @property
    def library_flags(self) -> list[str]:
        # A DLL is relocatable as it is, and clang for MSVC rejects -fPIC.
        relocatable = [] if self.system == "windows" else ["-fPIC"]
        # The x87 unit keeps more digits than the design does.
        rounding = ["-msse2", "-mfpmath=sse"] if self.architecture == "x86" else []
        return ["-shared", *relocatable, *rounding]


WINDOWS = Platform("x86_64", "windows")
CROSS_PLATFORMS = (WINDOWS, Platform("x86_64", "darwin"), Platform("aarch64", "darwin"))


def built(
    command: Sequence[str],
    files: Mapping[str, str | bytes],
    after: Sequence[str] = (),
    output: str = "result.out",
) -> bytes:
    """What the compiler makes of the C files among `files`. `output` needs a suffix, or MinGW adds .exe."""
    return _made([[*command, *_c_files(files), *after, "-o", output]], files, output)


def target_of(compiler: Sequence[str]) -> Platform:
    macros = set(_probe([*compiler, "-dM", "-E"], "").decode(errors="replace").split())
    return Platform(
        next((name for macro, name in _ARCHITECTURES.items() if macro in macros), platform.machine().lower()),
        next((name for macro, name in _SYSTEMS.items() if macro in macros), platform.system().lower()),
    )


def shared_library(
    files: Mapping[str, str | bytes], name: str, flags: Sequence[str] = (), *, unedited: bool = False
) -> tuple[bytes, Platform]:
    """The library `name` from the host's compiler, and what it runs on.

    C that is `unedited` since it was generated does without zig's own libraries, which take minutes to build.
    """
    compiler = host_compiler()
    target = target_of(compiler)
    if unedited and compiler == [*ZIG_PACKAGE, "cc"] and target in CROSS_PLATFORMS:
        return cross_library(files, name, target, flags), target
    command = [*compiler, *FLAGS, *target.library_flags, *flags]
    try:
        return built(command, files, output=name + target.library_suffix), target
    except RigError:
        _probe(command, "#include <stdlib.h>\nvoid *memory(void) { return malloc(1); }\n")
        raise


def cross_library(
    files: Mapping[str, str | bytes], name: str, target: Platform, flags: Sequence[str] = ()
) -> bytes:
    """Generated C as the library `name` for one of CROSS_PLATFORMS, from the first compiler that works."""
    output, options = name + target.library_suffix, [*FLAGS, *flags]
    attempts: dict[str, Callable[[], bytes]] = {}
    # Debian has MinGW for two models of threads, and may lack the plain name.
    if target == WINDOWS and (mingw := on_path(MINGW, f"{MINGW}-win32", f"{MINGW}-posix")):
        command = [mingw, *options, *target.library_flags, "-s", "-static-libgcc"]
        attempts["MinGW"] = partial(built, command, files, output=output)
    if zig := any_zig():
        build = _zig_dll if target == WINDOWS else partial(_zig_dylib, target.architecture)
        attempts["zig"] = partial(build, zig, options, files, output)
    faults = []
    for compiler, attempt in attempts.items():
        try:
            return attempt()
        except RigError as error:
            faults.append(f"{compiler} fails: {_complaint(error)}")
    wanted = "MinGW or zig" if target == WINDOWS else "zig"
    remedies = [
        "Mend or reinstall zig." if zig else f"zig comes with an extra. {INSTALL_EXTRA.format('pil')}"
    ]
    if target == WINDOWS:
        remedies.append("Or reinstall MinGW." if "MinGW" in attempts else f"Or {installation(MINGW)}")
    raise MissingToolError("\n".join([*(faults or [f"There is no {wanted}."]), *remedies]))


def _zig_dylib(
    architecture: str, zig: list[str], options: list[str], files: Mapping[str, str | bytes], output: str
) -> bytes:
    compiler = [*zig, "cc", "-target", f"{architecture}-macos.{_OLDEST_MACOS}", *options]
    steps = _objects(compiler, files, ".o")
    # The system's library has all that is called, so zig need not build its run-time library first.
    # Linking is a step of its own, since zig 0.13 rejects that option while it compiles.
    linker = [*compiler, "-shared", "-s", "-rtlib=none", *steps, "-o", output]
    return _made([*steps.values(), linker], files, output)


def _zig_dll(zig: list[str], options: list[str], files: Mapping[str, str | bytes], output: str) -> bytes:
    """Link to Windows' own DLLs. Left to link by itself, zig first builds MinGW's C library, for minutes."""
    steps = _objects([*zig, "cc", "-target", "x86_64-windows-gnu", *options], files, ".obj")
    definitions = {}
    for dll, functions in _WINDOWS_IMPORTS.items():
        definition, imports = f"{dll}.def", f"{dll}-imports.lib"
        definitions[definition] = "\n".join([f"LIBRARY {dll}.dll", "EXPORTS", *functions, ""])
        steps[imports] = [*zig, "dlltool", "-m", "i386:x86-64", "-d", definition, "-l", imports]
    # Nothing has to run as the DLL loads. The stack's function has another name under MinGW's conventions.
    linking = ["-lldmingw", "-dll", "-noentry", "-timestamp:0", "-alternatename:___chkstk_ms=__chkstk"]
    linker = [*zig, "lld-link", *linking, *steps, f"-out:{output}"]
    return _made([*steps.values(), linker], {**files, **definitions}, output)


def _objects(compiler: list[str], files: Mapping[str, str | bytes], suffix: str) -> dict[str, list[str]]:
    """The command for each object file, by its name. Debugging information would name a temporary folder."""
    return {name + suffix: [*compiler, "-g0", "-c", name, "-o", name + suffix] for name in _c_files(files)}


@stage("Compiling")
def _made(commands: Sequence[Sequence[str]], files: Mapping[str, str | bytes], output: str) -> bytes:
    """Run the commands in turn, in a folder with `files`. The last must write `output`."""
    with tempfile.TemporaryDirectory(prefix="unbraid-", ignore_cleanup_errors=True) as folder:
        for name, text in files.items():
            Path(folder, name).write_bytes(text.encode() if isinstance(text, str) else text)
        undated = os.environ | {"SOURCE_DATE_EPOCH": "0"}  # A linker for Windows writes the time otherwise.
        for command in commands:
            try:
                done = subprocess.run(
                    command,
                    cwd=folder,
                    env=undated,
                    capture_output=True,
                    timeout=COMPILE_SECONDS,
                    check=False,
                )
            except (OSError, subprocess.TimeoutExpired) as error:
                raise RigError(f"The compiler did not finish ({error}). Check that it works.") from None
            if done.returncode:
                break
        if done.returncode or not Path(folder, output).exists():
            # Microsoft's linker complains on the standard output.
            said = (done.stderr + done.stdout).decode(errors="replace").strip()[:2000]
            said = said or f"The compiler wrote no {output}, and ended with status {done.returncode}."
            raise RigError(f"The C does not compile. If it was edited, run `unbraid generate` again.\n{said}")
        return Path(folder, output).read_bytes()


def _c_files(files: Mapping[str, str | bytes]) -> list[str]:
    return [name for name in files if name.endswith(".c")]


def _complaint(error: RigError) -> str:
    """The compiler's own words, without the advice about edited C."""
    first, _, said = str(error).partition("\n")
    return said or first


def _probe(command: Sequence[str], text: str) -> bytes:
    """Compile a text that is certainly right, so that a failure is the compiler's."""
    try:
        return built(command, {"trial.c": text})
    except RigError as error:
        raise MissingToolError(
            f"The compiler {command[0]} fails on a trivial file. It must take GCC's options, and have its "
            f"headers and linker. Set CC to a gcc or clang that works.\n{_complaint(error)}"
        ) from None
