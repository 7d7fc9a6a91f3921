"""Design anew on the sampled plant, so that the loop is decoupled at the samples however slow they are."""

import itertools
import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unbraid.model.exact.entry import VARIABLE, Entry
from unbraid.model.exact.rational import to_float
from unbraid.model.exact.state_space import realize
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti import loop
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.sampling import as_measured
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.uncertainty.description import Uncertainty
from unbraid.model.uncertainty.plant_set import Member, PlantSet
from unbraid.synth.methods.candidates import synthesize
from unbraid.synth.synthesis import Synthesis

# Each candidate is simulated between the samples too, at each sample time that is tried.
MAX_CANDIDATES = 3
# Each sample of a delay adds a degree to the polynomials of the exact algebra, which grows too slow.
MAX_DELAY_SAMPLES = 300


def obstacle(problem: Problem, sample_time: float) -> str:
    """Why no design is made on the sampled plant, or nothing."""
    if problem.sensor and (problem.sensor.order or len(problem.sensor.delays)):
        return "a sensor with dynamics cannot be sampled apart from the plant"
    if problem.plant.delays.max(initial=0) > MAX_DELAY_SAMPLES * sample_time:
        return f"a delay is over {MAX_DELAY_SAMPLES} samples"
    return ""


def redesigns(problem: Problem, sample_time: float) -> Iterator[Synthesis]:
    """Candidates, the best first."""
    plant, sensor = problem.plant, problem.sensor
    sampled = Problem(
        _sampled(plant, sample_time).named(plant.inputs, plant.outputs),
        sensor=System.gain(sensor.D, dt=sample_time) if sensor else None,
        disturbance=as_measured(problem.disturbance, sample_time) if problem.disturbance else None,
        uncertainty=_sampled_uncertainty(problem, sample_time),
        options=replace(problem.options, pade=None, max_input_noise=_noise_limits(problem)),
    )
    return itertools.islice(synthesize(sampled), MAX_CANDIDATES)


def _sampled_uncertainty(problem: Problem, dt: float) -> Uncertainty:
    """The sampled plant has no named parameters, so their extremes join the alternative models."""
    plants = PlantSet(problem)
    others = list(plants.uncertainty.models)
    if count := len(plants.uncertainty.parameters):
        for signs in loop.sign_patterns(count):
            errors = plants.nominal.errors
            errors[plants.named] = signs * plants.spreads[plants.named]
            others.append(plants.plant(Member(errors)))
    given, models = plants.uncertainty, [as_measured(other, dt) for other in others]
    return replace(given, gain=given.gain or 0.0, parameters={}, models=models)


def _noise_limits(problem: Problem) -> list[float] | None:
    """The sampled problem has no limits on its inputs, from which these would follow."""
    if problem.uncertainty.noise is None or not np.isfinite(limits := problem.input_noise_limits).any():
        return None
    return [min(limit, sys.float_info.max) for limit in limits.tolist()]


def _sampled(plant: System, dt: float) -> System:
    """Entry by entry where no pole has to be shared, so that long delays stay delay lines."""
    if not (plant.exact and len(plant.delays) and is_stable(plant)):
        return as_measured(plant, dt)

    def sampled(entry: Entry) -> Entry:
        total = Entry()
        for delay, part in entry:
            whole, fraction = split_samples(to_float(delay) / dt)
            rest = realize(TransferMatrix([[part]])) * System.delay([fraction * dt])
            total += as_measured(rest, dt).exact_entries()[0, 0] / VARIABLE ** int(whole)
        return total

    return realize(TransferMatrix(plant.exact.map(sampled).rows, dt))
