"""Problems: from a file, from models at several points, or from whatever stands for one."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from unbraid.fitting.result import Fit
from unbraid.model.checks import is_list, located, per_signal
from unbraid.model.errors import InputError
from unbraid.model.io.datafiles import SUFFIXES
from unbraid.model.io.plantfile import read_plant_file
from unbraid.model.nonlinear import NonlinearPlant
from unbraid.model.problem import Problem
from unbraid.model.problem.tabulated import problem_of_table
from unbraid.model.schedule.table import MAX_PARAMETERS, ModelTable
from unbraid.synth.methods.table import method_named

PathLike = str | os.PathLike[str]


def load(path: PathLike, *, variable: str | None = None) -> Problem:
    """Read a plant file.

    Parameters
    ----------
    path
        A TOML plant file, a MATLAB script, or a .mat or .npz file that holds A, B, C and D.
    variable
        Which variable of a MATLAB script is the plant. It is needed only if several could be.

    Returns
    -------
    Problem
        The plant, with all that the file says about its design and its target.

    Raises
    ------
    InputError
        The file cannot be read, or something in it is wrong. The message says where.

    Examples
    --------
    >>> import unbraid
    >>> problem = unbraid.load("examples/wood_berry.toml")
    >>> problem.plant.shape, problem.time_unit
    ((2, 2), 'min')
    """
    problem = read_plant_file(Path(path), variable)
    with located(str(Path(path))):
        method_named(problem.options.method)
    return problem


def scheduled(models: Mapping[Any, Any], over: str | Sequence[str], **keywords: Any) -> Problem:
    """Make one problem of the models of a plant at several values of measured parameters.

    Between those values, the models and their operating points are interpolated.

    Parameters
    ----------
    models
        By the value of the parameter, or by a pair of values for each combination of two: a Problem, a Fit,
        the path of a plant file, a NonlinearPlant, or a plant as `unbraid.system` takes it. Each keeps its
        operating point and its uncertainty. The names and the unit of time are those of the first.
    over
        The name of the parameter, or the names of both.
    **keywords
        Those of `Problem`. By default `schedule` spans the models, and `parameters` has the values of the one
        in the middle.

    Returns
    -------
    Problem
        For `analyze`, `design` and `build`.

    Examples
    --------
    >>> import unbraid
    >>> models = {1: "3*exp(-4*s)/(10*s+1)", 2: "2*exp(-2*s)/(6*s+1)"}
    >>> problem = unbraid.scheduled(models, "flow", parameters={"flow": 1.5})
    >>> problem.schedule, problem.plant.delays.tolist()
    ({'flow': (1.0, 2.0)}, [3.0])
    """
    names = [over] if isinstance(over, str) else list(over)
    if not isinstance(models, Mapping) or not models or not 1 <= len(names) <= MAX_PARAMETERS:
        raise InputError("Give the models by the values of one or two parameters, as in {1: low, 2: high}.")
    problems = {}
    for key, model in models.items():
        with located(f"The model at {key!r}"):
            problems[per_signal(key if is_list(key) else [key], len(names), "Its key", "parameter")] = (
                as_problem(model)
            )
    first = next(iter(problems.values()))
    if len({one.time_unit for one in problems.values()}) > 1:
        raise InputError("The models have different units of time. Give all the same time_unit.")
    table = ModelTable.of(names, [(point, one.local) for point, one in problems.items()], shares_states=False)
    shared = ("name", "time_unit", "input_units", "output_units", "disturbance_names", "measured")
    defaults = {key: getattr(first, key) for key in shared} | {
        "inputs": first.plant.inputs,
        "outputs": first.plant.outputs,
    }
    return problem_of_table(table, **defaults | keywords)


def as_problem(source: Any, **settings: Any) -> Problem:
    """Whatever stands for a problem, with the settings that are not None in place of its own."""
    if isinstance(source, os.PathLike) or (
        isinstance(source, str) and source.lower().endswith((".toml", *SUFFIXES))
    ):
        source = load(source)
    source = source.problem if isinstance(source, Fit) else source
    source = source.linearize() if isinstance(source, NonlinearPlant) else source
    problem = source if isinstance(source, Problem) else Problem(source)
    given = {key: value for key, value in settings.items() if value is not None}
    problem = problem.updated(**given) if given else problem
    method_named(problem.options.method)
    return problem.selected
