"""What each command does. Each yields the text to print."""

import json
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from unbraid import rigs
from unbraid.api import building, designing, generating, problems, simulating
from unbraid.deploy.selection import check_again
from unbraid.model.errors import InputError, RigError
from unbraid.model.problem import Problem
from unbraid.model.showing.progress import stage
from unbraid.results.design import Design
from unbraid.results.summary import written_text
from unbraid.sim.loops import Loop
from unbraid.storage.designfile import design_json, load_design, read_design
from unbraid.storage.exports import exported, simulation_files
from unbraid.storage.folder import write_files


def fit(options: Namespace) -> Iterator[str]:
    with stage("Starting"):
        from unbraid.fitting import fit as fitting  # The other commands need not load the estimation.
        from unbraid.fitting.result import checked_destination

    path = checked_destination(options.output)
    keys = ("inputs", "outputs", "time", "sample_time", "time_unit", "date_order", "sheet", "form")
    fitted = fitting.fit(options.spec, **{key: getattr(options, key) for key in keys})
    with stage("Writing the report"):
        written = written_text(fitted.save(path))
    advice = "weigh the warnings" if fitted.warnings else "add the inputs' limits under [target]"
    yield f"{fitted}\n{written}\nNext: {advice}, and run: unbraid build {path}"


def excite(options: Namespace) -> Iterator[str]:
    from unbraid.fitting import excite as planning

    keys = ("amplitude", "settling_time", "inputs", "u0", "duration", "sample_time", "time_unit")
    plan = planning.excite(options.spec and _problem(options), **{key: getattr(options, key) for key in keys})
    yield f"{plan}\n{written_text((plan.save(options.output),))}"


def analyze(options: Namespace) -> Iterator[str]:
    analysis = designing.analyze(_problem(options))
    text = json.dumps(analysis.to_dict(), indent=1)
    if options.output:
        _write(options, {"analysis.json": text + "\n"})
    yield text if options.json else str(analysis)


def design(options: Namespace) -> Iterator[str]:
    made = _design(options)
    yield f"{made}\n{_write(options, {'design.json': design_json(made)})}"


def simulate(options: Namespace) -> Iterator[str]:
    subject = _subject(options)
    result = simulating.simulate(
        subject, options.scenario, pade=options.pade, pade_tolerance=options.pade_tolerance
    )
    yield f"{subject}\n{result}\n{_write(options, simulation_files(result))}"


def generate(options: Namespace) -> Iterator[str]:
    made = _design(options)
    keys = {key: getattr(options, key) for key in ("plant", "plant_step", "firmware", "fmu", "st")}
    yield f"{made}\n{generating.generate(made, options.output, **keys)}"


def build(options: Namespace) -> Iterator[str]:
    yield str(building.build(_design(options), options.output, pade=options.pade))


def compare(options: Namespace) -> Iterator[str]:
    comparison = designing.compare(_problem(options))
    with stage("Ranking the methods"):
        table = str(comparison)
    files = exported(comparison, "comparison.csv", "comparison.png")
    yield f"{table}\n{_write(options, files)}"


def study(options: Namespace) -> Iterator[str]:
    keys = {key: getattr(options, key) for key in ("runs", "seed", "workers", "scheduler")}
    subject = _subject(options)
    if isinstance(subject, Design) and subject._fault:
        yield str(subject)
    result = simulating.study(subject, options.scenario, **keys)
    files = exported(result, "study.csv", "study.png")
    yield f"{result}\n{_write(options, files)}"
    if result.interrupted:
        raise KeyboardInterrupt


def sil(options: Namespace) -> Iterator[str]:
    return _rig(rigs.sil, options)


def pil(options: Namespace) -> Iterator[str]:
    return _rig(rigs.pil, options, cpu=options.cpu)


def hil(options: Namespace) -> Iterator[str]:
    speed = 1.0 if options.real_time and options.speed is None else options.speed
    return _rig(rigs.hil, options, port=options.port, baud=options.baud, speed=speed, timeout=options.timeout)


def _rig(run: Callable[..., rigs.RigResult], options: Namespace, **keys: Any) -> Iterator[str]:
    try:
        yield str(run(_design(options), folder=options.output, scenario=options.scenario, **keys))
    except RigError as error:
        if error.result:
            yield str(error.result)
        raise


def _is_stored(options: Namespace) -> bool:
    stored = bool(options.spec.suffix.lower() == ".json")
    if stored and options.variable:
        raise InputError("--variable is for a MATLAB script. A stored design has its plant; leave it out.")
    return stored


@stage("Reading the plant")
def _loaded(options: Namespace) -> Problem:
    return problems.load(options.spec, variable=options.variable)


def _problem(options: Namespace) -> Problem:
    return read_design(options.spec).problem if _is_stored(options) else _loaded(options)


def _design(options: Namespace) -> Design:
    if _is_stored(options):
        return check_again(load_design(options.spec))
    return building.design_for(_loaded(options), options.output)


def _subject(options: Namespace) -> Design | Loop:
    """The controller of a plant file that has one, and else a design."""
    if _is_stored(options):
        return load_design(options.spec)
    problem = _loaded(options)
    return Loop(problem) if problem.controller else building.design_for(problem, options.output)


def _write(options: Namespace, files: Mapping[str, str | bytes]) -> str:
    return written_text(write_files(options.output, files))
