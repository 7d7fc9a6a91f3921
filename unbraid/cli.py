"""The command line. Exit status: 0 done, 1 no controller to hand over, 2 bad input."""

import argparse
import io
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from unbraid.model.errors import InputError, UnbraidError
from unbraid.version import VERSION

_COMMANDS = {
    "analyze": "say whether the loops can be separated, and at what price",
    "design": "design and verify a controller; write design.json",
    "simulate": "step the references and loads; write simulation.csv and steps.png",
    "generate": "write the controller as C and Python",
    "build": "do all of the above",
    "compare": "set all methods that apply side by side; write comparison.csv and comparison.png",
}


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names may lie outside the terminal's encoding.
    try:
        print(_run(options), flush=True)
    except UnbraidError as error:
        print(f"unbraid: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if os.environ.get("UNBRAID_TRACEBACK"):
            raise
        print(
            f"unbraid: {options.spec}: the computation broke down ({type(error).__name__}: {error}). "
            "This is a "
            "fault of unbraid; please report it with the file. UNBRAID_TRACEBACK=1 shows where it arose.",
            file=sys.stderr,
        )
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unbraid",
        description="Decoupling control: from a multivariable plant with dead time to verified C.",
        epilog="Exit status: 0 done; 1 no such controller exists, or it failed verification; 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"unbraid {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.add_argument("spec", type=Path, metavar="SPEC", help="a plant file, or a stored design.json")
        if name == "analyze":
            command.add_argument(
                "-o", "--output", type=Path, metavar="DIR", help="also write DIR/analysis.json"
            )
            command.add_argument("--json", action="store_true", help="print JSON")
        else:
            command.add_argument(
                "-o", "--output", type=Path, metavar="DIR", default=Path("out"), help="default: out"
            )
        if name in ("simulate", "build"):
            command.add_argument(
                "--pade", type=int, metavar="N", help="simulate with Padé approximants of order N"
            )
    return parser


def _run(options: argparse.Namespace) -> str:
    from unbraid import api
    from unbraid.designfile import design_json, load_design
    from unbraid.folder import write_files
    from unbraid.results import written_text

    folder: Path = options.output
    stored = load_design(options.spec) if options.spec.suffix.lower() == ".json" else None
    problem = stored.problem if stored else api.load(options.spec)
    if options.command == "analyze":
        analysis = api.analyze(problem)
        text = json.dumps(analysis.to_dict(), indent=1)
        if folder:
            write_files(folder, {"analysis.json": text + "\n"})
        return text if options.json else str(analysis)
    if options.command == "compare":
        comparison = api.compare(problem)
        return f"{comparison}\n{written_text(write_files(folder, api.comparison_files(comparison)))}"
    design = stored or api.design_for(problem, folder)
    if options.command == "design":
        return f"{design}\n{written_text(write_files(folder, {'design.json': design_json(design)}))}"
    if options.command == "simulate":
        simulation = api.simulate(design, pade=options.pade)
        return (
            f"{design}\n{simulation}\n{written_text(write_files(folder, api.simulation_files(simulation)))}"
        )
    if options.command == "generate":
        return f"{design}\n{api.generate(design, folder)}"
    return str(api.build(design, folder, pade=options.pade))
