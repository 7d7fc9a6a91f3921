"""Find the compilers and optional packages that rigs and studies need, or say how to get them."""

import importlib
import importlib.util
import os
import platform
import shlex
import shutil
import sys
from typing import Any

from unbraid.model.errors import MissingToolError

CPUS = {
    "cortex-m4": (
        "-mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard",
        "-target thumb-freestanding-eabihf -mcpu=cortex_m4+vfp4d16sp",  # Plain cortex_m4 has no FPU.
    ),
    "cortex-m0": ("-mcpu=cortex-m0", "-target thumb-freestanding-eabi -mcpu=cortex_m0"),
}
INSTALL_EXTRA = 'In the unbraid folder, run: pip install ".[{}]"'
ZIG_PACKAGE = [sys.executable, "-m", "ziglang"]
# What installs a compiler for this machine, one for Cortex-M, and MinGW. Windows has no usual command.
_INSTALLERS = {
    "darwin": ("xcode-select --install", "brew install arm-none-eabi-gcc", "brew install mingw-w64"),
    "debian": ("apt install gcc", "apt install gcc-arm-none-eabi", "apt install gcc-mingw-w64-x86-64"),
    "fedora": ("dnf install gcc", "dnf install arm-none-eabi-gcc-cs", "dnf install mingw64-gcc"),
    "arch": ("pacman -S gcc", "pacman -S arm-none-eabi-gcc", "pacman -S mingw-w64-gcc"),
}
_COMPILERS = ("gcc", "arm-none-eabi-gcc", "x86_64-w64-mingw32-gcc")  # What those commands install.
_HOST_GCC, _ARM_GCC, MINGW = _COMPILERS


def optional(module: str, extra: str) -> Any:
    """Import a module that pip installs with this extra of unbraid."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")
        fault = "is missing" if absent else f"does not load ({error})"
        raise MissingToolError(f"The package {module} {fault}. {INSTALL_EXTRA.format(extra)}") from None


def host_compiler() -> list[str]:
    if named := os.environ.get("CC", "").strip():
        # A path with spaces needs no quotes if it stands alone.
        program, *options = [named] if shutil.which(named) else _words(named)
        if not (found := shutil.which(program)):
            raise MissingToolError(
                f"CC is {named}, and there is no such program. Correct CC, or unset it. A path with spaces "
                "needs double quotes if options follow."
            )
        return [os.path.abspath(found), *options]  # It will run in another folder.
    found = next(filter(shutil.which, ("cc", "gcc", "clang")), None)
    return [found] if found else _zig(cross=False)


def cross_compiler(cpu: str) -> list[str]:
    """With the flags for a bare core."""
    gcc, zig = CPUS[cpu]
    if shutil.which("arm-none-eabi-gcc"):
        return ["arm-none-eabi-gcc", "-mthumb", *gcc.split(), "-ffreestanding", "-nostdlib"]
    return [*_zig(cross=True), *zig.split(), "-g0"]


def _words(command: str) -> list[str]:
    """As this system's shell splits it. On Windows, backslashes and apostrophes belong to the path."""
    lexer = shlex.shlex(command, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if sys.platform.startswith("win"):
        lexer.escape, lexer.quotes = "", '"'
    try:
        return list(lexer)
    except ValueError as error:
        raise MissingToolError(f"CC is {command}, which cannot be read ({error}). Correct CC.") from None


def _zig(*, cross: bool) -> list[str]:
    """The compiler of last resort, which pip installs on every system."""
    if importlib.util.find_spec("ziglang"):
        return [*ZIG_PACKAGE, "cc"]
    missing, program = ("compiler for Cortex-M", _ARM_GCC) if cross else ("C compiler", _HOST_GCC)
    raise MissingToolError(
        f"There is no {missing}. {INSTALL_EXTRA.format('pil')}\nOr {installation(program)}"
    )


def any_zig() -> list[str] | None:
    if importlib.util.find_spec("ziglang"):
        return ZIG_PACKAGE
    return [found] if (found := on_path("zig")) else None


def on_path(*names: str) -> str | None:
    """The whole path of the first that is found, since it will run in another folder."""
    return next((os.path.abspath(found) for name in names if (found := shutil.which(name))), None)


def installation(compiler: str) -> str:
    commands = next((_INSTALLERS[name] for name in _system_names() if name in _INSTALLERS), None)
    if commands:
        return f"run: {commands[_COMPILERS.index(compiler)]}"
    return f"install {compiler}, and put it on the PATH."


def _system_names() -> list[str]:
    """This system, or on Linux the distribution and those that it derives from."""
    try:
        release = platform.freedesktop_os_release() if sys.platform.startswith("linux") else {}
    except OSError:
        release = {}
    return [release.get("ID", sys.platform), *release.get("ID_LIKE", "").split()]
