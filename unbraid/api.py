"""The steps of the command line, in Python."""

import io
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unbraid.codegen.discretize import DTYPES
from unbraid.codegen.source import source_files
from unbraid.comparison import Comparison
from unbraid.designfile import design_json
from unbraid.folder import retire_sources, write_files
from unbraid.model.checks import real_number, whole_number
from unbraid.model.errors import DesignError, InputError
from unbraid.model.plantfile import read_plant_file
from unbraid.model.problem import METHODS, Numbers, Problem
from unbraid.model.recurrence import Recurrence, recurrence
from unbraid.model.system import MAX_PADE_ORDER
from unbraid.results import Build, Code, Design
from unbraid.sim.steps import Simulation, simulate_steps
from unbraid.synth import analysis
from unbraid.synth.design import synthesize
from unbraid.verification import check_again, check_target, first_verified
from unbraid.version import VERSION

PathLike = str | os.PathLike[str]


def load(path: PathLike) -> Problem:
    """Read a plant file."""
    return read_plant_file(Path(path))


def analyze(
    problem: Any, *, structure: str | Sequence[int] | None = None, dof: int | None = None
) -> analysis.Analysis:
    """Say whether the loops can be separated, and what each channel must then carry.

    `problem` is a Problem, the path of a plant file, or a plant as `unbraid.system` takes it. The
    keywords override the keys of the same name in the file.
    """
    return analysis.analyze(_problem(problem, structure=structure, dof=dof))


def design(
    problem: Any,
    *,
    method: str | None = None,
    structure: str | Sequence[int] | None = None,
    dof: int | None = None,
    time_constant: Numbers | None = None,
    max_sensitivity: float | None = None,
    pade: int | None = None,
    decay_rate: float | None = None,
    radius: float | None = None,
    sample_time: float | None = None,
    discretization: str | None = None,
    precision: str | None = None,
) -> Design:
    """Design a decoupling controller with integral action, and verify it.

    `problem` and the keywords are as for `analyze`. The designed loop is checked with the true delays,
    and then the sampled, rounded controller against the continuous plant.

    Raises
    ------
    NotDecouplableError
        No such controller exists.
    UnsupportedError
        One may exist, but the method does not cover this plant.
    VerificationError
        The result failed a check.
    """

    chosen = _problem(
        problem,
        method=method,
        structure=structure,
        dof=dof,
        time_constant=time_constant,
        max_sensitivity=max_sensitivity,
        pade=pade,
        decay_rate=decay_rate,
        radius=radius,
        sample_time=sample_time,
        discretization=discretization,
        precision=precision,
    )
    check_target(chosen)
    return first_verified(chosen, synthesize(chosen))


def simulate(design: Design, *, pade: int | None = None, duration: float | None = None) -> Simulation:
    """Step each reference and each disturbance, with the shipped controller on the continuous plant.

    The plant has its true delays, or Padé approximants of order `pade`. Without a `duration`, each case
    runs until it has settled.
    """

    return simulate_steps(
        _checked(design).problem,
        _program(design),
        design.sample_time,
        design.margins.response_times,
        pade=None if pade is None else whole_number(pade, "The Padé order", 1, MAX_PADE_ORDER),
        duration=None if duration is None else real_number(duration, "duration", least=design.sample_time),
    )


def generate(design: Design, folder: PathLike | None = None) -> Code:
    """Make NAME.h, NAME.c and NAME.py, and write them if a folder is given."""

    check_again(_checked(design))
    files = source_files(design.problem, _program(design), design.sample_time, design.formulas, VERSION)
    return Code(files, () if folder is None else write_files(Path(folder), files))


def build(problem: Any, folder: PathLike, *, pade: int | None = None) -> Build:
    """Design, simulate and generate, and write everything to `folder`. `problem` may be a Design too."""

    made = problem if isinstance(problem, Design) else design_for(_problem(problem), Path(folder))
    simulation, code = simulate(made, pade=pade), generate(made)
    files = {"design.json": design_json(made), **simulation_files(simulation), **code.files}
    return Build(made, simulation, code, write_files(Path(folder), files))


def compare(problem: Any, *, methods: Sequence[str] = METHODS) -> Comparison:
    """Design and simulate by each method. One that does not apply is listed with its reason."""
    chosen, designs, refusals = _problem(problem), {}, {}
    failures: list[DesignError] = []
    for method in [methods] if isinstance(methods, str) else methods:
        try:
            designs[method] = design(chosen, method=method)
        except DesignError as error:
            failures.append(error)
            refusals[method] = str(error)
    if not designs:
        raise failures[0] if failures else InputError("methods is empty. Name at least one.")
    simulations = {method: simulate(made) for method, made in designs.items()}
    return Comparison(designs=designs, simulations=simulations, refusals=refusals)


def design_for(problem: Problem, folder: Path) -> Design:
    """A design whose failure leaves no controller source of that name in the folder."""

    try:
        return design(problem)
    except DesignError as error:
        if retired := retire_sources(folder, problem.identifier):
            names = ", ".join(path.name for path in retired)
            raise type(error)(f"{error} The source of an earlier build is kept as {names}.") from None
        raise


def simulation_files(simulation: Simulation) -> dict[str, str | bytes]:
    return {"simulation.csv": simulation.csv(), "steps.png": _picture(simulation)}


def comparison_files(comparison: Comparison) -> dict[str, str | bytes]:
    return {"comparison.csv": comparison.csv(), "comparison.png": _picture(comparison)}


def _picture(result: Simulation | Comparison) -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks is no fault.
        result.plot().savefig(picture, format="png", dpi=90, metadata={"Software": None})
    return picture.getvalue()


def _problem(source: Any, **settings: Any) -> Problem:
    if isinstance(source, os.PathLike) or (isinstance(source, str) and source.lower().endswith(".toml")):
        source = load(source)
    problem = source if isinstance(source, Problem) else Problem(source)
    given = {key: value for key, value in settings.items() if value is not None}
    return problem.updated(**given) if given else problem


def _checked(design: Design) -> Design:

    if not isinstance(design, Design):
        raise InputError(
            f"A Design is needed, but this is a {type(design).__name__}. Call unbraid.design first."
        )
    return design


def _program(design: Design) -> Recurrence:

    return recurrence(design.sampled_controller, DTYPES[design.problem.target.precision])
