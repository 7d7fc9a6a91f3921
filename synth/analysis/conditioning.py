"""How accurate a model must be: how near its gains at rest are to singular, and through which entries."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unbraid.model.lti import matrices
from unbraid.model.lti.family import Family
from unbraid.model.lti.matrices import TINY, Array
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.uncertainty.plant_set import SINGULAR_SHARE, Member, PlantSet
from unbraid.model.uncertainty.singularity import gains_at_rest, integrates, nearest_singular
from unbraid.synth.analysis.pairing import relative_gains

# As many entries as one step test would be repeated for.
NAMED_ENTRIES = 4
# All corners of this many named parameters are tried. Of more, each is tried alone.
MAX_JOINT_PARAMETERS = 5
# Under this, the figure is the round-off of a matrix that is singular as it stands.
SINGULAR_ALREADY = 1e-9

NO_INTEGRAL_ACTION = "No controller with integral action is stable on all those plants."


class Conditioning(NamedTuple):
    """The figures of `Analysis` that have these names, and the same in sentences."""

    singular_error: float | None = None
    singular_values: tuple[float, ...] = ()
    condition_number: float | None = None
    accuracy: tuple[str, ...] = ()


def conditioning(problem: Problem) -> Conditioning:
    plant = problem.plant
    gains, (outputs, inputs) = gains_at_rest(plant), plant.shape
    if not np.isfinite(gains).all() or not _has_own_gains(plant):
        return Conditioning()
    scaled, units = _scaled(problem, gains)
    values = np.linalg.svd(scaled, compute_uv=False)
    regular = values[-1] > SINGULAR_ALREADY * values[0]
    ratio = float(values[0] / values[-1]) if regular else None
    what = "the gains at rest and the integrators' slopes" if integrates(plant) else "the gains at rest"
    lines = []
    if ratio and len(values) > 1:
        listed = ", ".join(f"{value:.3g}" for value in values)
        lines.append(
            f"With {units}, {what} have the singular values {listed} (condition number {ratio:.3g})."
        )
    error = singular_error(plant) if outputs == inputs else None
    if error and outputs > 1:
        lines.append(_needed_accuracy(plant, gains, error))
    if refusal := past_singular(problem):
        lines.append(refusal)
    return Conditioning(None if integrates(plant) else error, tuple(values.tolist()), ratio, tuple(lines))


def singular_error(plant: System) -> float:
    """Of a square plant. An integrating entry counts with the slope of its step response."""
    size = min(nearest_singular(gains_at_rest(plant)).size, 1.0)
    return size if size > SINGULAR_ALREADY else 0.0


def past_singular(problem: Problem) -> str:
    """Why the stated uncertainty holds a plant that integral action cannot serve, or nothing.

    The determinant of the gains at rest decides the sign that the integral action needs. Where it vanishes
    or turns within the set, no one controller has the right sign for all.
    """
    outputs, inputs = problem.plant.shape
    if not problem.uncertainty.states_model_error or not outputs == inputs == problem.measured_plant.shape[0]:
        return ""
    plants = PlantSet(problem)
    gains, spreads = gains_at_rest(problem.plant), plants.gain_spreads
    if not np.isfinite(gains).all() or not singular_error(problem.plant):
        return ""
    if spreads.any() and (share := nearest_singular(gains, spreads).size) <= 1:
        return _too_wide(problem.plant, gains, spreads, share)
    if not is_stable(problem.plant):  # A pole that passes through rest turns the determinant too.
        return ""
    for member, name in _other_plants(plants):
        plant = plants.plant(member)
        if not is_stable(plant):
            continue
        other = gains_at_rest(plant)
        if np.linalg.slogdet(other).sign != np.linalg.slogdet(gains).sign:
            return (
                f"The determinant of the gains at rest does not keep its sign {name}. {NO_INTEGRAL_ACTION} "
                "Narrow [uncertainty] to plants on one side, and design a controller for each side."
            )
    return ""


def _has_own_gains(plant: System) -> bool:
    """Not so if one integrator feeds several rows and columns, whose slopes then say nothing of the rest."""
    if not integrates(plant):
        return True
    return any(item.kind == "gain" and item.entry for item in Family.of(plant, entry_gains=True).parameters)


def _scaled(problem: Problem, gains: Array) -> tuple[Array, str]:
    """In the ranges that the user gives; without them, so that the choice of units has no effect."""
    low, high, _ = problem.input_limits
    if np.isfinite(high - low).all() and not integrates(problem.plant):
        moved = gains * (high - low) / 2
        if problem.target.y_max:
            ranges = np.array(problem.target.y_max)[:, None]
            return moved / ranges, "inputs and outputs scaled by their ranges"
        reach = np.linalg.norm(moved, axis=1, keepdims=True).clip(min=TINY)
        return moved / reach, "inputs scaled by their ranges, and outputs by how far those move them"
    rows, columns = matrices.equilibrate(gains)
    return rows[:, None] * gains * columns, "inputs and outputs scaled to like effects"


def _needed_accuracy(plant: System, gains: Array, error: float) -> str:
    if error >= 1 - SINGULAR_ALREADY:
        return "No error in the gains makes the plant singular, as long as their signs are right."
    least = "" if nearest_singular(gains).exact else ", and smaller ones may"
    weights = np.abs(relative_gains(gains))
    # Entry (i, j) alone makes the matrix singular at a relative error of -1 over its relative gain.
    alone = [f"{name} ({_percent(1 / weight)})" for name, weight in _weightiest(plant, weights)]
    return (
        f"The gains must be known to better than {_percent(error)}: errors of that size can make the plant "
        f"singular{least}. These entries matter most, each with the error that would do so alone: "
        f"{', '.join(alone)}."
    )


def _too_wide(plant: System, gains: Array, spreads: Array, share: float) -> str:
    used = spreads[gains != 0]
    if (used == used.max()).all():
        figure = (
            f"Errors of {_percent(share * used.max())} in the gains can make the plant singular, and "
            f"[uncertainty] gain allows {_percent(used.max())}."
        )
        goal = f"within about {_percent(SINGULAR_SHARE * share * used.max())}"
    else:
        figure = (
            f"The plant can turn singular at {share:.2g} times the spreads of [uncertainty] gain; with equal "
            f"errors in all gains it does so at {_percent(singular_error(plant))}."
        )
        goal = f"about {1 / (SINGULAR_SHARE * share):.2g} times more closely"
    names = [name for name, _ in _weightiest(plant, np.abs(relative_gains(gains)) * spreads)]
    return (
        f"{figure} {NO_INTEGRAL_ACTION} Measure the gains {goal}, above all those of {', '.join(names)}; "
        "or control fewer outputs. If the errors move together, put them on a named parameter instead."
    )


def _weightiest(plant: System, weights: Array) -> list[tuple[str, float]]:
    """Rounded, so that round-off does not order equal weights."""
    order = np.argsort(-weights.round(9), axis=None, kind="stable")[:NAMED_ENTRIES]
    entries = zip(*np.unravel_index(order, weights.shape), strict=True)
    return [
        (f"{plant.inputs[j]!r} to {plant.outputs[i]!r}", float(weights[i, j]))
        for i, j in entries
        if weights[i, j] > SINGULAR_ALREADY
    ]


def _other_plants(plants: PlantSet) -> Iterator[tuple[Member, str]]:
    """The alternative models, and the corners of the named parameters, each with words for it."""
    for number in range(1, len(plants.models)):
        yield Member(plants.nominal.errors, number), f"in model {number} of [uncertainty]"
    names = list(plants.uncertainty.parameters)
    corners = [*np.eye(len(names)), *-np.eye(len(names))]
    if 1 < len(names) <= MAX_JOINT_PARAMETERS:
        corners += map(np.array, itertools.product([1, -1], repeat=len(names)))
    for signs in corners:
        member = plants.nominal
        member.errors[plants.named] = signs * plants.spreads[plants.named]
        values = (
            f"{name} = {plants.problem.parameter_value(name) * factor:.4g}"
            for name, factor in plants.describe(member).items()
        )
        yield member, f"at {' and '.join(values)}, which [uncertainty] allows"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < 10 else "over 1000%"
