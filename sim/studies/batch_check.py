"""Finds a batch that stands for the loops which are built one by one, if there is one."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.lti.family import Family
from unbraid.model.lti.loop import speeds
from unbraid.model.lti.stability import lasting
from unbraid.sim.engine.runner import run
from unbraid.sim.scenarios.plan import Plan
from unbraid.sim.scenarios.setup import Setup
from unbraid.sim.scenarios.wiring import circuit_of
from unbraid.sim.studies.batch import Batch, Runs
from unbraid.sim.studies.batch_moving import Motion
from unbraid.sim.studies.models.shared_poles import count_growing
from unbraid.sim.studies.models.true_models import TrueModels
from unbraid.sim.studies.paths import has_loop_of_delays
from unbraid.sim.studies.variation import Plants

Cases = list[tuple[Plan, float, int]]  # With the step, and how many are taken.

# The formulas in floating point must give the exact model's response to this share of each output's. That
# leaves room for the nine digits to which the exact models between those of a table are rounded.
SAME_RESPONSE = 1e-7
# Two runs are the same if their outputs differ by this share of their largest move, and by this share of
# their level, which is some times the round-off of a controller in float32.
SAME_MOVE, SAME_LEVEL = 1e-4, 1e-6
COMPARED_ROWS = 200


def batch_of(
    setup: Setup,
    family: Family,
    names: tuple[str, ...],
    ends: Plants,
    members: Callable[[Plants], list[Setup]],
    cases: Cases,
) -> Batch | None:
    """`members` builds runs one by one, and `ends` has the least and the largest of their numbers."""
    if setup.nonlinear:
        return None
    batch = Batch(TrueModels(setup, family, bool(names) or setup.plant_moves), names, ends.part(slice(1)))
    batch = replace(batch, probe=_between(ends, batch.nominal))
    probe = cache(lambda: members(batch.probe)[0])
    for candidate in _candidates(batch):
        with suppress(InputError):  # The model is unread, or no run need have the probe's values.
            if _is_faithful(candidate, probe, cases):
                return candidate
    return None


def _between(ends: Plants, nominal: Plants) -> Plants:
    """Each number lies at a share of its own, so that no factor passes for another."""
    draws, both = np.random.default_rng(0), map(np.concatenate, zip(ends[:3], nominal[:3], strict=True))
    factors, actuators, values = (draws.uniform(rows.min(axis=0), rows.max(axis=0))[None] for rows in both)
    return Plants(factors, actuators, values, nominal.models)


def _candidates(batch: Batch) -> Iterator[Batch]:
    setup, models = batch.setup, batch.models
    if setup.plant_moves and setup.course:
        batch = replace(batch, motion=Motion(setup, setup.course))
    yield batch
    if models.may_copy_poles:
        yield replace(batch, models=replace(models, delays_last=True))
    if batch.motion and not batch.names and (batch.probe.factors == 1).all():
        yield replace(batch, models=replace(models, is_read=False))


def _is_faithful(batch: Batch, probe: Callable[[], Setup], cases: Cases) -> bool:
    points = batch.points(batch.nominal)
    if points and not points.fits_batch:
        return False
    built = batch.built(batch.nominal)
    if has_loop_of_delays(built.process) or not batch.takes(batch.nominal, built).all():
        return False
    if batch.models.is_read or batch.models.may_copy_poles:
        copies = _further_copies(batch, batch.nominal, batch.setup)
        if copies is None or copies != _further_copies(batch, batch.probe, probe()):
            return False
    if points and (own := points.feedbacks()):
        both = np.linalg.eigvals(own.A[0]), batch.setup.feedback.resolvent.poles
        if len({lasting(poles, own.dt).sum() for poles in both}) > 1:
            return False
    # No response at one point shows what the states mean while a parameter moves, or where a run rests.
    return not (batch.motion or (points and batch.setup.whole_loop.problem.table)) or _runs_alike(
        batch, probe(), cases
    )


def _further_copies(batch: Batch, plants: Plants, member: Setup) -> int | None:
    """How many more poles on the boundary the batch has. None if it has another response, or more beyond it.

    Those on it do no harm: a verdict counts how a run's roots differ from the nominal one's.
    """
    built, process = batch.built(plants), member.process
    if not batch.takes(plants, built).all():
        return None
    rates = np.quantile(speeds(process), [0, 0.5, 1]) * (0.1 + 1j)  # Off the axis, where a pole may lie.
    for point in np.exp(rates * process.dt) if process.dt else rates:
        exact = process(point)
        errors = np.abs(built.process.response(point)[0] - exact)
        if not (errors <= SAME_RESPONSE * np.abs(exact).max(axis=1, keepdims=True)).all():
            return None
    both = built.loop.A[:1], member.truth.measured_plant.A[None]
    if len({count_growing(A, process.dt)[0] for A in both}) > 1:
        return None
    return int(np.subtract(*(lasting(np.linalg.eigvals(A[0]), process.dt).sum() for A in both)))


def _runs_alike(batch: Batch, member: Setup, cases: Cases) -> bool:
    runs = Runs(batch, batch.probe, batch.built(batch.probe))
    for plan, step, steps in cases:
        circuits = (
            runs.circuit(batch.setup, plan, step),
            circuit_of(member, plan.signals, step, lead_in=plan.lead_in),
        )
        y, alone = (run(circuit, steps, COMPARED_ROWS).y[0] for circuit in circuits)
        y = y if runs.output_shifts is None else y + runs.output_shifts
        before_diverging = np.isfinite(y + alone).all(axis=1)
        y, alone = y[before_diverging], alone[before_diverging]
        if not (
            np.abs(y - alone) <= SAME_MOVE * np.ptp(alone, axis=0).max() + SAME_LEVEL * np.abs(alone)
        ).all():
            return False
    return True
