"""Run a study in chunks, on all cores or on a cluster. The chunks do not depend on the workers."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import joblib
import numpy as np

from unbraid.model.errors import InputError
from unbraid.model.lti.family import Family
from unbraid.model.lti.matrices import Array
from unbraid.model.scenario import Scenario, StudyPlan
from unbraid.model.showing.progress import stage
from unbraid.sim.loops import Loop
from unbraid.sim.rigs.tools import optional
from unbraid.sim.scenarios.cases import plans
from unbraid.sim.scenarios.plan import Plan
from unbraid.sim.studies.chunks import Outcome
from unbraid.sim.studies.outcomes import Study
from unbraid.sim.studies.sheltered import sheltered
from unbraid.sim.studies.studied_loop import StudiedLoop
from unbraid.sim.studies.variation import Plants, varied

MAX_TRACES = 20_000  # The envelopes of a larger study are those of every n-th run.
# Starting processes costs as much as this many runs that are built one by one.
PROCESS_START = 300
SCHEDULER_SECONDS = 10  # A scheduler that is up answers far sooner.


def study(
    loops: Sequence[tuple[Mapping[str, Any], Loop]],
    scenarios: Sequence[Scenario],
    plan: StudyPlan,
    *,
    workers: int | None,
    scheduler: str | None,
    progress: bool | None,
) -> Study:
    """`loops` has a loop for each tuning."""
    planned = _with_common_steps([plans(loop, scenarios, loads=False) for _, loop in loops])
    truth = planned[0][0].setup.truth
    variation, plants = varied(plan, loops[0][1].problem, truth, scenarios)
    count = len(plants.models)
    studied = [
        [
            StudiedLoop(setup, [p for p in cases if p.setup is setup], variation, plants.ends)
            for setup in dict.fromkeys(p.setup for p in cases)
        ]
        for cases in planned
    ]
    for alike in zip(*studied, strict=True):
        for each in alike:
            _check(each, variation.family_of(truth.plant), plants)
        if not alike[0].setup.scenario.duration:
            _share_horizons(alike)
    total = count * len(loops)
    traced = np.arange(count) % math.ceil(total / MAX_TRACES) == 0
    size = min(each.chunk for group in studied for each in group)
    jobs = [
        joblib.delayed(_outcomes)(group, plants.part(slice(k, k + size)), traced[k : k + size])
        for group in studied
        for k in range(0, count, size)
    ]
    # Compiled batches release the interpreter's lock, so threads do, and need no memory of their own.
    threads = total < PROCESS_START or all(each.is_batched for each in studied[0])
    done: list[dict[str, Outcome]] = []
    with (
        _backend(scheduler, threads, studied),
        stage("Simulating", total=total, unit="runs", shown=progress) as bar,
    ):
        try:
            start = joblib.Parallel(workers or -1, return_as="generator", batch_size=1)
            for outcomes in start(jobs) if threads or scheduler else sheltered(start, jobs):
                done.append(outcomes)
                bar.advance(len(next(iter(outcomes.values())).stable))
        except KeyboardInterrupt:
            if not done:
                raise
    return Study._of(loops, studied, plants, traced, done)


def _with_common_steps(planned: list[list[Plan]]) -> list[list[Plan]]:
    """Every tuning takes the smallest of their default steps, so that the measures compare."""
    common = []
    for alike in zip(*planned, strict=True):
        chosen = min(
            alike, key=lambda plan: (abs(plan.default.size) if plan.default else 1, not plan.lead_in)
        )
        if chosen.default and chosen.lead_in:
            longest = max(plan.lead_in.time for plan in alike if plan.lead_in)
            step = replace(chosen.default, lead_in=chosen.lead_in._replace(time=longest))
            chosen = replace(chosen, default=step)
        common.append([replace(chosen, setup=plan.setup) for plan in alike])
    return [list(cases) for cases in zip(*common, strict=True)]


def _share_horizons(tunings: Sequence[StudiedLoop]) -> None:
    """Every tuning gets the horizon of the slowest, so that the measures compare."""
    horizons = np.max([[step * steps for step, steps in each.grids] for each in tunings], axis=0).tolist()
    for each in tunings:
        pairs = zip(each.grids, horizons, strict=True)
        each.__dict__["grids"] = [(step, max(round(time / step), 1)) for (step, _), time in pairs]


def _check(studied: StudiedLoop, family: Family, plants: Plants) -> None:
    if studied.family.parameters != family.parameters:
        raise InputError(
            "The scenarios' true plants have different parameters. Study each scenario by itself."
        )
    changed = (plants.factors != 1).any() or (plants.actuators != 1).any() or plants.models.any()
    if changed:
        studied.setup.check_variable(studied.setup.truth.disturbance)
    if studied.setup.nonlinear and (changed or studied.variation.named):
        raise InputError(
            "A study varies linear plants. Use the plant's .linearize(), or sweep only the tuning."
        )


def _outcomes(studied: list[StudiedLoop], plants: Plants, traced: Array) -> dict[str, Outcome]:
    return {name: found for each in studied for name, found in each.outcomes(plants, traced).items()}


@contextlib.contextmanager
def _backend(scheduler: str | None, threads: bool, payload: object) -> Iterator[None]:
    """Send joblib's jobs to threads, to processes, or to the cluster at `scheduler`."""
    if scheduler is None:
        with joblib.parallel_config("threading" if threads else "loky"):
            yield
        return
    distributed = optional("distributed", "dask")
    try:
        distributed.protocol.pickle.dumps(payload)  # joblib would wait for ever on a job that cannot be sent.
    except Exception as error:
        raise InputError(
            f"The study cannot be sent to the cluster ({error}). Use plain functions in it."
        ) from None
    try:
        client = distributed.Client(scheduler, timeout=SCHEDULER_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from None
    with client, joblib.parallel_config("dask", client=client):
        yield
