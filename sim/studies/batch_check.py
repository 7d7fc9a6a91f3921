"""Whether a batch with named parameters stands for the loops that the exact reader builds."""

from collections.abc import Callable

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.lti.loop import speeds
from unbraid.model.lti.stability import lasting
from unbraid.sim.scenarios.plan import Plan
from unbraid.sim.scenarios.setup import Setup
from unbraid.sim.studies.batch import Batch
from unbraid.sim.studies.variation import Plants

# The formulas in floating point must give the exact model's response to this share of each output's.
SAME_RESPONSE = 1e-8


def is_faithful(
    batch: Batch, ends: Plants, members: Callable[[Plants], list[Setup]], cases: list[Plan]
) -> bool:
    """It is tried on the nominal run, and on one with the largest values."""
    least, largest = ends.factors
    shares = np.random.default_rng(0).uniform(size=len(least))  # So that no factor passes for another.
    probe = ends.part(slice(1, 2))._replace(factors=(least + shares * (largest - least))[None])
    for plants in (batch.nominal, probe):
        try:
            (member,) = members(plants)
        except InputError:  # No run need have these values together.
            return False
        if any(member.least_move(plan.signals) != batch.setup.least_move(plan.signals) for plan in cases):
            return False  # The runs of a batch share their settling band.
        if not _has_plant(batch, plants, member):
            return False
    return _has_controller(batch)


def _has_plant(batch: Batch, plants: Plants, member: Setup) -> bool:
    """With the same response, and no further copy of a pole that does not decay."""
    stack, process = batch.processes(plants), member.process
    if not batch.takes(stack).all():
        return False
    if (
        batch.lasting_poles(stack).sum()
        != lasting(member.truth.measured_plant.resolvent.poles, stack.dt).sum()
    ):
        return False
    rates = np.quantile(speeds(process), [0, 0.5, 1]) * (0.1 + 1j)  # Off the axis, where a pole may lie.
    for point in np.exp(rates * stack.dt) if stack.dt else rates:
        exact = process(point)
        errors = np.abs(stack.response(point, process.shape[1])[0] - exact)
        if not (errors <= SAME_RESPONSE * np.abs(exact).max(axis=1, keepdims=True)).all():
            return False
    return True


def _has_controller(batch: Batch) -> bool:
    setup = batch.setup
    if not (own := batch.feedbacks(batch.nominal)):
        return True
    if not setup.sample_time or (setup.course and setup.course.moves):
        return False
    both = np.linalg.eigvals(own.maps[0, : own.order, : own.order]), setup.feedback.resolvent.poles
    return len({lasting(poles, setup.sample_time).sum() for poles in both}) == 1
