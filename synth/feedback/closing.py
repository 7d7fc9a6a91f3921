"""Close the loop around a decoupler: u = X r + K (z - Z r), or the same through an internal model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti import loop
from unbraid.model.lti.diagram import diagram
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.showing.progress import stage
from unbraid.synth.decouplers.adjugate import Adjugate
from unbraid.synth.decouplers.interface import Decoupler, Inversion
from unbraid.synth.decouplers.time_constants import (
    Allowance,
    channel_speeds,
    chosen_times,
    rounded_up,
    time_constants,
)
from unbraid.synth.feedback.choice import continued_feedback, feedback_note, optimized_feedback
from unbraid.synth.feedback.optimization import MET, Optimizer
from unbraid.synth.feedback.ringing import calm_times, smoothed
from unbraid.synth.feedback.robustness import LOAD_WEIGHT, tuning_model
from unbraid.synth.feedback.single_loops import exactly_restored, restored, single_loops
from unbraid.synth.region import region_of
from unbraid.synth.synthesis import Synthesis, Tuning

ONE_LOOP = "With one degree of freedom the feedback sets the response, so time_constant only guides it."
# A spare input with less than this share of the effect of the others has to move ten times as far.
WEAK_INPUT = 0.1
# With one degree of freedom, channels are slowed by these factors until the loop is robust.
SLOWDOWNS = 1.4 ** np.arange(12)
# The tuning of a channel is not smooth in the plant. Between the points of a schedule, the interpolated time
# constant is therefore kept, unless the channel asks for this many times as long a one.
KEPT_WITHIN = 3.0


@dataclass(frozen=True)
class Guide:
    """What one point of a schedule takes over from the others, so that all have one form and like speeds."""

    allowance: Allowance | None = None
    near: Tuning | None = None
    plant: System | None = None  # Its plant, from u to z. None if `near` is interpolated for this very point.


NO_GUIDE = Guide()


@stage("Tuning the feedback")
def close_loop(
    problem: Problem,
    inversion: Inversion,
    *,
    slowdown: float = 1.0,
    times: Sequence[float] = (),
    guide: Guide = NO_GUIDE,
) -> Synthesis:
    """Tune the channels, unless `times` has their time constants, and add the feedback."""
    tuned = [
        rounded_up(time * slowdown) for time in times or time_constants(problem, inversion, guide.allowance)
    ]
    if guide.near and not guide.plant:
        tuned = [
            own if own > KEPT_WITHIN * near else rounded_up(near)
            for own, near in zip(tuned, guide.near.fastest, strict=True)
        ]
    if problem.options.dof == 2:
        made = _two_degrees(problem, inversion, tuned, guide)
    elif not region_of(problem).forbidden_poles(problem.measured_plant):
        tunes = problem.options.time_constant is None and not problem.sensor
        chosen = _robust_times(problem, inversion, tuned) if tunes else chosen_times(problem, tuned)
        made = _internal_model(problem, inversion, inversion.decoupler(chosen), chosen)
    else:
        made = _single_loops(problem, inversion, chosen_times(problem, tuned))
    notes = [
        f"Output {channel.output!r} could follow with no lag; it has one so that the loop rolls off."
        for channel in inversion.channels
        if not channel.relative_degree
    ]
    return replace(made, notes=(*made.notes, *notes))


def _two_degrees(problem: Problem, inversion: Inversion, tuned: list[float], guide: Guide) -> Synthesis:
    """The feedback is tuned for the channels' own speeds, whatever response the user asks of them."""
    region, (p, m) = region_of(problem), problem.plant.shape
    decoupler = inversion.decoupler(tuned)
    model = tuning_model(problem, channel_speeds(problem, decoupler.model), _used_inputs(problem, decoupler))
    optimizer = Optimizer(model, decoupler.model.frequency_response(model.grid))
    times, smoothing, near = chosen_times(problem, tuned), [0.0] * p, guide.near
    if near and near.feedback:
        found = continued_feedback(optimizer, region, near.feedback, guide.plant)
    else:
        found = optimized_feedback(optimizer, region)
    if found and problem.options.time_constant is None:
        if near:  # The same choices, so that the decoupler keeps its form.
            shares = np.array([near.times, near.smoothing]) / near.fastest
            times, smoothing = ([float(f"{time:.3g}") for time in row] for row in shares * tuned)
        else:
            times, smoothing = calm_times(
                optimizer, decoupler.model, found.structure.system(), tuned, inversion.lag_orders
            )
    if times != tuned:
        decoupler = inversion.decoupler(times)
    decoupler = smoothed(decoupler, smoothing, region, problem.plant.outputs)
    if not found:
        if region.forbidden_poles(problem.measured_plant) or problem.sensor:
            raise UnsupportedError(
                "No feedback was found that stabilises the plant. An unstable pole may be too fast for the "
                "dead time, or lie almost on an unstable zero. Check the model, or measure closer to the "
                "instability."
            )
        made = _internal_model(problem, inversion, decoupler, times)
        return replace(
            made, notes=(*made.notes, "No optimised feedback was found, so the model itself serves.")
        )
    feedback = found.structure.system()
    return Synthesis(
        controller=with_feedback(decoupler.model, feedback, problem.sensor),
        formulas=decoupler.formulas,
        time_constants=tuple(times),
        layout="feedforward",
        parts=((decoupler.model[:m, :], "r", "f"), (feedback, "e", "c")),
        notes=(*decoupler.notes, feedback_note(found.structure)),
        tuning=Tuning(
            inversion=inversion,
            decoupler=decoupler.model,
            fastest=tuple(tuned),
            times=tuple(times),
            smoothing=tuple(smoothing),
            feedback=found,
        ),
    )


def with_feedback(decoupler: System, feedback: System, sensor: System | None = None) -> System:
    """From [r; z] to u, for a decoupler from r to [u; y]."""
    (m, measured), p = feedback.shape, decoupler.shape[1]
    blocks = {f"ahead:{m} y": (decoupler, "r"), "back": (feedback, "z - expected")}
    blocks["expected"] = (sensor or System.gain(np.eye(measured), dt=decoupler.dt), "y")
    return diagram({"r": p, "z": measured}, blocks, "ahead + back")


def with_internal_model(decoupler: System, sensor: System | None = None) -> System:
    """For a stable plant: u = X (r + the model's measurements - the plant's)."""
    rows, p = decoupler.shape
    blocks = {
        f"u:{rows - p} y": (decoupler, "r + expected - z"),
        "expected": (sensor or System.gain(np.eye(p), dt=decoupler.dt), "y"),
    }
    return diagram({"r": p, "z": p}, blocks, "u")


def _used_inputs(problem: Problem, decoupler: Decoupler) -> Array:
    """All but the spare inputs that the references leave alone, and that would have to move far to matter.

    The tuning scales each input by its effect, so it cannot see that one is weak.
    """
    plant, (low, high, _) = problem.plant, problem.input_limits
    if plant.shape[0] == plant.shape[1] or region_of(problem).forbidden_poles(plant):
        return np.ones(plant.shape[1], bool)
    slow = loop.speeds(plant).min()
    moved = decoupler.model.frequency_response(slow / 2)[: plant.shape[1]].any(axis=1)
    effects = np.abs(plant.frequency_response(slow / 2)) * (
        high - low if np.isfinite(high - low).all() else 1
    )
    return np.asarray(
        moved | (effects > WEAK_INPUT * effects[:, moved].max(axis=1, keepdims=True)).any(axis=0)
    )


def _internal_model(
    problem: Problem, inversion: Inversion, decoupler: Decoupler, times: list[float]
) -> Synthesis:
    p, m = problem.plant.shape
    identity = System.gain(np.eye(p), dt=problem.plant.dt)
    return Synthesis(
        controller=with_internal_model(decoupler.model, problem.sensor),
        formulas=decoupler.formulas,
        time_constants=tuple(times),
        layout="internal model",
        parts=((decoupler.model[:m, :], "v", "u"), (identity, "e", "c")),
        notes=decoupler.notes,
        tuning=Tuning(
            inversion=inversion,
            decoupler=decoupler.model,
            fastest=tuple(times),
            times=tuple(times),
            smoothing=(0.0,) * p,
        ),
    )


def _single_loops(problem: Problem, inversion: Inversion, times: list[float]) -> Synthesis:
    region, decoupler = region_of(problem), inversion.decoupler(times)
    if isinstance(inversion, Adjugate):
        model = exactly_restored(problem.plant.exact_entries(), inversion, times)
    else:
        model = restored(problem.plant.pade(problem.options.pade or 1), decoupler.model, region, times)
    return Synthesis(
        controller=loop.on_error(single_loops(problem, model, region, times)),
        formulas=tuple(
            f"a loop around {text}, with the output's unstable poles" for text in decoupler.formulas
        ),
        time_constants=tuple(times),
        notes=(*decoupler.notes, ONE_LOOP),
    )


def _robust_times(problem: Problem, inversion: Inversion, tuned: list[float]) -> list[float]:
    """With one degree of freedom, robustness and quiet inputs can only be bought with slower channels."""
    p, m = problem.plant.shape
    model = tuning_model(problem, 1 / np.array(tuned))
    tried: list[tuple[float, list[float]]] = []
    for factor in SLOWDOWNS:
        times = [rounded_up(time * factor) for time in tuned]
        if max(times) * problem.least_decay_rate >= 1 and tried:
            break
        X, T = np.split(inversion.decoupler(times).model.frequency_response(model.grid), [m], axis=1)
        excess = model.score(-X @ np.linalg.inv(np.eye(p) - T)).excess
        if excess <= MET:
            return times
        tried.append((excess * factor**LOAD_WEIGHT, times))
    return min(tried)[1]
