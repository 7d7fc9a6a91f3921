"""The problem that is left when an operator takes an input over."""

from dataclasses import replace
from typing import Any

from unbraid.model.problem.definition import Problem
from unbraid.model.selection import Selection, with_input_as_disturbance


def in_manual(problem: Problem, by_hand: int, let_go: int | None, sample_time: float) -> Problem:
    """The part of a selected problem that stays in automatic without an input and an output.

    That input is a measured disturbance to it.
    """
    plant, options, target = problem.plant, problem.options, problem.target
    (p, m), whole = plant.shape, problem.unselected
    rest = Selection((p, m), [i for i in range(p) if i != let_go], [j for j in range(m) if j != by_hand])
    own: dict[str, Any] = {
        "method": "auto",
        "structure": "diagonal",
        "dof": 2,
        "outputs": [plant.outputs[i] for i in rest.outputs],
        "inputs": [plant.inputs[j] for j in rest.inputs],
    }
    name, column = plant.inputs[by_hand], problem.selection.inputs[by_hand]
    name += " by hand" * (name in problem.disturbance_labels)
    model = whole.local
    return replace(
        whole,
        **with_input_as_disturbance(model.plant, model.disturbance, model.u0, model.d0, column),
        disturbance_names=(*problem.disturbance_labels, name),
        measured=(*problem.measured, name),
        scenarios=(),
        controller=None,
        options=replace(options, **own, **rest.settings(options)),
        target=replace(target, manual=False, sample_time=sample_time, **rest.settings(target)),
        _by_hand=column,
    ).selected
