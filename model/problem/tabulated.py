"""The problem of a plant that is given as a table of models."""

from typing import Any

from unbraid.model.errors import InputError
from unbraid.model.exact.rational import to_float
from unbraid.model.io.model_table import check_can_vary, parameter_values
from unbraid.model.problem.definition import Problem
from unbraid.model.schedule.table import ModelTable


def problem_of_table(table: ModelTable, **keywords: Any) -> Problem:
    """By default the schedule spans the table, and starts at the model in its middle."""
    names, given = table.grid.names, keywords.pop("parameters", {})
    middle = {name: at for name, at in table.grid.named(table.middle).items() if name not in given}
    parameters = {**given, **middle}
    for name in names:
        check_can_vary(name, parameters)
    values = parameter_values(parameters)
    parts = table.at(tuple(to_float(values[name]) for name in names))._asdict()
    del parts["uncertainty"]  # Each point gets that of its own model.
    parts["plant"] = parts["plant"].named(keywords.pop("inputs", None), keywords.pop("outputs", None))
    schedule = table.grid.ranges | dict(keywords.pop("schedule", {}))
    if len(schedule) > len(names):
        raise InputError(f"The models vary with {' and '.join(names)}. Schedule no other parameter.")
    if doubled := [key for key in parts if keywords.pop(key, None) is not None]:
        raise InputError(f"{doubled[0]} changes with the schedule. Give it with each of the models.")
    return Problem(**parts, parameters=parameters, schedule=schedule, _models=table, **keywords)
