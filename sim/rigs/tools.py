"""Find the compilers and optional packages of the rigs, or say how to get them."""

import importlib
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from unbraid.model.errors import MissingToolError, RigError

# Without fused multiplications every target rounds alike.
FLAGS = ["-std=c99", "-O2", "-ffp-contract=off"]
CPUS = {
    "cortex-m4": (
        "-mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard",
        "-target thumb-freestanding-eabihf -mcpu=cortex_m4+vfp4d16sp",  # Plain cortex_m4 has no FPU.
    ),
    "cortex-m0": ("-mcpu=cortex-m0", "-target thumb-freestanding-eabi -mcpu=cortex_m0"),
}
COMPILE_SECONDS = 600
_EXTRA = 'In the unbraid folder, run: pip install ".[{}]"'


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingToolError(f"The package {module} is missing. {_EXTRA.format(extra)}") from None


def host_compiler() -> list[str]:
    if named := shlex.split(os.environ.get("CC", "")):
        if not shutil.which(named[0]):
            raise MissingToolError(
                f"CC names {named[0]}, which is not installed. Unset CC, or run: apt install gcc"
            )
        return named
    found = next(filter(shutil.which, ("cc", "gcc", "clang")), None)
    return [found] if found else _zig("There is no C compiler. Run: apt install gcc")


def cross_compiler(cpu: str) -> list[str]:
    """With the flags for a bare core."""
    gcc, zig = CPUS[cpu]
    if shutil.which("arm-none-eabi-gcc"):
        return ["arm-none-eabi-gcc", "-mthumb", *gcc.split(), "-ffreestanding", "-nostdlib"]
    return [
        *_zig("There is no compiler for Cortex-M. Run: apt install gcc-arm-none-eabi"),
        *zig.split(),
        "-g0",
    ]


def built(command: Sequence[str], files: Mapping[str, str | bytes], after: Sequence[str] = ()) -> bytes:
    """What the compiler makes of the C files among `files`."""
    with tempfile.TemporaryDirectory(prefix="unbraid-") as folder:
        for name, text in files.items():
            Path(folder, name).write_bytes(text.encode() if isinstance(text, str) else text)
        whole = [*command, *(name for name in files if name.endswith(".c")), *after, "-o", "result"]
        try:
            done = subprocess.run(
                whole, cwd=folder, capture_output=True, timeout=COMPILE_SECONDS, check=False
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise RigError(f"The compiler did not finish ({error}). Check that it works.") from None
        if done.returncode or not Path(folder, "result").exists():
            said = done.stderr.decode(errors="replace").strip()[:2000]
            raise RigError(f"The C does not compile. If it was edited, run `unbraid generate` again.\n{said}")
        return Path(folder, "result").read_bytes()


def shared_library(files: Mapping[str, str | bytes]) -> bytes:
    return built([*host_compiler(), *FLAGS, "-shared", "-fPIC"], files)


def _zig(missing: str) -> list[str]:
    if not importlib.util.find_spec("ziglang"):
        raise MissingToolError(f"{missing}. Or: {_EXTRA.format('pil')}")
    return [sys.executable, "-m", "ziglang", "cc"]
