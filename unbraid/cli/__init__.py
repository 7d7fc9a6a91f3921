"""The command line. Exit status: 0 done, 1 no controller to hand over, 2 bad input."""

import argparse
import contextlib
import io
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from unbraid.cli import fitting, starter
from unbraid.cli.stopping import stoppable
from unbraid.model.errors import InputError, MissingToolError, UnbraidError
from unbraid.model.showing.progress import say, stage
from unbraid.version import VERSION

_COMMANDS = {
    "analyze": "say whether the loops can be separated, and at what price",
    "design": "design and verify a controller; write design.json",
    "simulate": "run the scenarios, or step the references and loads; write simulation.csv and steps.png",
    "generate": "write the controller as C and Python",
    "build": "do all of the above, and write report.html",
    "compare": "set all methods that apply side by side; write comparison.csv and comparison.png",
    "study": "simulate on many plants, at random or on a grid; write study.csv and study.png",
    "sil": "compile the generated C for this machine, and run it against the plant",
    "pil": "cross-compile it, and run it against the plant in a Cortex-M emulator",
    "hil": "play the plant for a board, over a serial port",
}
_SWITCH = {"action": "store_true"}
_COUNT = {"type": int, "metavar": "N"}
_FLAGS: list[tuple[str, str, dict[str, Any]]] = [
    (
        " ".join(_COMMANDS),
        "--variable",
        {"metavar": "NAME", "help": "the plant's name in a MATLAB script"},
    ),
    ("analyze", "--json", {**_SWITCH, "help": "print JSON"}),
    ("simulate build", "--pade", {**_COUNT, "help": "simulate with Pade approximants of order N"}),
    (
        "simulate",
        "--pade-tolerance",
        {"type": float, "metavar": "SHARE", "help": "or of the least order that errs by under this share"},
    ),
    (
        "simulate study sil pil hil",
        "--scenario",
        {"action": "append", "metavar": "NAME", "help": "run only this one; may be repeated"},
    ),
    ("study", "--runs", {**_COUNT, "help": "random draws; default: the file's, or 1000"}),
    ("study", "--seed", {**_COUNT, "help": "of the random draws; default: the file's, or 0"}),
    ("study", "--workers", {**_COUNT, "help": "default: all cores"}),
    ("study", "--scheduler", {"metavar": "ADDRESS", "help": "run on this Dask cluster"}),
    ("generate", "--plant", {**_SWITCH, "help": "also the plant in C, for a real-time simulator"}),
    ("generate", "--plant-step", {"type": float, "metavar": "TIME", "help": "default: the sample time"}),
    ("generate", "--firmware", {**_SWITCH, "help": "also the code that a board needs for hil"}),
    ("generate", "--fmu", {**_SWITCH, "help": "also FMI 2.0 co-simulation units"}),
    ("generate", "--st", {**_SWITCH, "help": "also a function block for a PLC, in Structured Text"}),
    ("pil", "--cpu", {"choices": ["cortex-m4", "cortex-m0"], "default": "cortex-m4"}),
    ("hil", "--port", {"required": True, "help": "such as /dev/ttyACM0 or COM3"}),
    ("hil", "--baud", {**_COUNT, "default": 115_200, "help": "default: 115200"}),
    ("hil", "--real-time", {**_SWITCH, "help": "run in real time; default: wait for each answer"}),
    (
        "hil",
        "--speed",
        {"type": float, "metavar": "FACTOR", "help": "run this many times as fast as real time"},
    ),
    (
        "hil",
        "--timeout",
        {"type": float, "metavar": "SECONDS", "default": 0.5, "help": "the longest wait for an answer"},
    ),
]


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may lie outside the terminal's encoding.
    options = _parser().parse_args(arguments)
    owns_process = threading.current_thread() is threading.main_thread() and arguments is None
    try:
        with stoppable() if owns_process else contextlib.nullcontext(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"unbraid: {message}")
            texts = _run(options)
            while (text := _next(texts)) is not None:
                print(text, flush=True)
    except UnbraidError as error:
        print(f"unbraid: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError | MissingToolError) else 1
    except KeyboardInterrupt:
        over_echo = "\r" if sys.stderr.isatty() else ""  # The terminal has written ^C.
        print(f"{over_echo}unbraid: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("UNBRAID_TRACEBACK"):
            raise
        files = options.spec if isinstance(options.spec, list) else [options.spec or options.command]
        print(
            f"unbraid: {', '.join(map(str, files))}: the computation broke down "
            f"({type(error).__name__}: {error}). This is a fault of unbraid; please report it with the file. "
            "UNBRAID_TRACEBACK=1 shows where it arose.",
            file=sys.stderr,
        )
        return 1
    return 0


def _run(options: argparse.Namespace) -> Iterator[str]:
    if options.command == "init":
        yield starter.write(options.spec, options.output)
        return
    with stage("Starting"):
        from unbraid.cli import commands  # Only now, so that --help and init do not wait for numpy.

    yield from getattr(commands, options.command)(options)


def _next(texts: Iterator[str]) -> str | None:
    """All the stages up to a text share one status line, which is gone before that text is printed."""
    with stage(""):
        return next(texts, None)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unbraid",
        description="Decoupling control: from a multivariable plant with dead time to verified C.",
        epilog="Exit status: 0 done; 1 no such controller, or it failed a check; 2 bad input, missing tool.",
    )
    parser.add_argument("--version", action="version", version=f"unbraid {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    purpose = "write a commented plant file, or a bundled example"
    start = commands.add_parser("init", help=purpose, description=purpose, allow_abbrev=False)
    start.add_argument("spec", nargs="?", metavar="EXAMPLE", help=f"one of: {', '.join(starter.examples())}")
    start.add_argument(
        "-o", "--output", type=Path, metavar="PATH", help="a .toml file, or a folder; default: here"
    )
    fitting.add_commands(commands)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.add_argument(
            "spec",
            type=Path,
            metavar="SPEC",
            help="a plant file, a .m, .mat or .npz file, or a stored design.json",
        )
        folder = (
            {"help": "also write DIR/analysis.json"}
            if name == "analyze"
            else {"default": Path("out"), "help": "default: out"}
        )
        command.add_argument("-o", "--output", type=Path, metavar="DIR", **folder)
        for users, flag, settings in _FLAGS:
            if name in users.split():
                command.add_argument(flag, **settings)
    return parser
