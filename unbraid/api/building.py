"""All the steps at once, into one folder."""

from pathlib import Path
from typing import Any

from unbraid.api.designing import design
from unbraid.api.generating import generate
from unbraid.api.problems import PathLike, as_problem
from unbraid.api.simulating import simulate
from unbraid.deploy.selection import check_again
from unbraid.model.errors import DesignError
from unbraid.model.problem import Problem
from unbraid.report.page import report
from unbraid.results.build import Build
from unbraid.results.design import Design
from unbraid.storage.designfile import design_json
from unbraid.storage.exports import simulation_files
from unbraid.storage.folder import retire_sources, write_files


def build(problem: Any, folder: PathLike, *, pade: int | None = None) -> Build:
    """Design, simulate and generate, and write it all to a folder, with a report.

    Parameters
    ----------
    problem
        As for `design`; or a Design, whose controller is then kept.
    folder
        It gets report.html, design.json, simulation.csv, steps.png and the files of `generate`. If the
        design fails, the source of an earlier build there is renamed, so that it is not used by mistake.
    pade
        Simulate with Padé approximants of this order. It does not affect the design.

    Returns
    -------
    Build
        The design, the simulation, the code and the report.

    Raises
    ------
    DesignError
        As for `design`.

    Examples
    --------
    >>> import unbraid
    >>> built = unbraid.build([["2/(5*s+1)"]], "out")
    >>> [path.name for path in built.written[:2]]
    ['report.html', 'design.json']
    """
    if isinstance(problem, Design):
        made = check_again(problem)
    else:
        made = design_for(as_problem(problem), Path(folder))
    simulation, code = simulate(made, pade=pade), generate(made)
    page = report(made, simulation, code)
    files = {
        "report.html": page,
        "design.json": design_json(made),
        **simulation_files(simulation),
        **code.files,
    }
    return Build(made, simulation, code, page, write_files(Path(folder), files))


def design_for(problem: Problem, folder: Path) -> Design:
    """A design whose failure leaves no controller source of that name in the folder."""
    try:
        return design(problem)
    except DesignError as error:
        if retired := retire_sources(folder, problem.identifier):
            names = ", ".join(path.name for path in retired)
            raise type(error)(f"{error} The source of an earlier build is kept as {names}.") from None
        raise
