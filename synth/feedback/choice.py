"""The feedback of a controller with two degrees of freedom: where the optimiser starts, and what is kept."""

import math

import numpy as np

from unbraid.model.lti import loop
from unbraid.model.lti.stability import rates
from unbraid.model.lti.system import System
from unbraid.model.uncertainty.plant_set import is_empirical
from unbraid.synth.feedback.loop_shaping import shaped_feedback
from unbraid.synth.feedback.optimization import Optimizer, Tuned
from unbraid.synth.feedback.robustness import TuningModel
from unbraid.synth.feedback.structures import Structure
from unbraid.synth.region import Region

# Loop shaping may use this many times the gain of the tuned feedforward.
FEEDBACK_EFFORT = 3.0
# Integral action alone is a safe start while its peak sensitivity stays under this.
GENTLE_PEAK = 1.3
# A PID cannot damp a mode with less damping than this, where a model-based feedback can.
RESONANT = 0.3
# A miss of the limits by this factor is not worth a second search.
NEARLY_MET = 1.02
# A neighbour's feedback is adapted to the plant at these multiples of the slowest channel's speed, and then
# weakened by these factors until it stabilises the plant.
AIMED_AT = np.array([0.3, 1.0])
GAIN_FACTORS = (1.0, 0.5, 0.2, 0.05)
# Other filters at one point of a schedule must run beside those of the rest, so they have to be this much
# better.
NEW_FORM_PREMIUM = 1.5
INTERPOLATED_ROOM = 1.02  # A feedback that is tuned anew differs from its neighbours, so a near miss is kept.


def optimized_feedback(optimizer: Optimizer, region: Region) -> Tuned | None:
    """None if no feedback was found that stabilises the plant.

    PIDs suit an empirical model, and a feedback with the plant's own modes suits any other. The second form
    is only tried if the first does not meet the limits.
    """
    model = optimizer.model
    forms = [_pid_start, _shaped_start]
    if not is_empirical(model.plants.problem.plant) or _resonates(model):
        forms.reverse()
    found: list[Tuned] = []
    for start_of in forms:
        start = start_of(optimizer, region)
        if start and (tuned := _best_allowed(optimizer, start, region)):
            found.append(tuned)
            if tuned.excess <= NEARLY_MET:
                break
    return min(found, key=lambda tuned: tuned.rank, default=None)


def continued_feedback(
    optimizer: Optimizer, region: Region, start: Tuned, plant: System | None
) -> Tuned | None:
    """The feedback `start` of a nearby `plant`, with its filters kept and its gains tuned anew.

    If it does not meet the limits as well as it did there, a new one may take its place. Without
    a `plant`, it is interpolated for this one, and stays as it is if it meets them.
    """
    model, structure = optimizer.model, start.structure
    enough = NEARLY_MET * max(start.excess, 1)
    if not plant and not region.forbidden_poles(loop.closed(model.plant, structure.system())):
        excess = model.score(structure.response(model.grid)).excess
        if excess <= INTERPOLATED_ROOM * enough:
            return start
    # Gains that make this plant answer as the other did, around the crossover.
    here, there = (
        one.frequency_response(model.speeds.min() * AIMED_AT) for one in (model.plant, plant or model.plant)
    )
    here, there = (
        np.vstack([*G.real * model.rows[:, None], *G.imag * model.rows[:, None]]) for G in (here, there)
    )
    aim = (
        np.eye(here.shape[1])
        + model.columns[:, None] * np.linalg.lstsq(here * model.columns * model.used, there - here)[0]
    )
    for factor in GAIN_FACTORS:
        aimed = structure.tuned(factor * aim @ structure.gains, structure.lags)
        if region.forbidden_poles(loop.closed(model.plant, aimed.system())):
            continue
        if (kept := _best_allowed(optimizer, aimed, region)) and kept.excess <= enough:
            return kept
        fresh = optimized_feedback(optimizer, region)
        return fresh if not kept or (fresh and NEW_FORM_PREMIUM * fresh.rank < kept.rank) else kept
    return optimized_feedback(optimizer, region)


def feedback_note(structure: Structure) -> str:
    kind = "a matrix of filtered PIDs" if len(structure.lags) else "a loop-shaping controller"
    return (
        f"The feedback is {kind} with {structure.system().order} states, optimised against the worst plants "
        "of the uncertainty. It acts only where the outputs depart from the decoupled response."
    )


def _best_allowed(optimizer: Optimizer, start: Structure, region: Region) -> Tuned | None:
    """The optimiser sees only a grid of frequencies, so the poles are counted here, with the true delays."""
    for tuned in optimizer.rounds(start):
        if not region.forbidden_poles(loop.closed(optimizer.model.plant, tuned.structure.system())):
            return tuned
    return None


def _shaped_start(optimizer: Optimizer, region: Region) -> Structure | None:
    model = optimizer.model
    effort = math.inf if model.plants.problem.sensor else FEEDBACK_EFFORT * model.effort(optimizer.X)
    shaped = shaped_feedback(model, region, effort)
    return Structure.with_poles_of(shaped, direct=_may_be_direct(model)) if shaped else None


def _pid_start(optimizer: Optimizer, region: Region) -> Structure | None:
    """The inverse gain at rest behind integrators, as fast as is gentle. A stable plant allows one."""
    model, direct = optimizer.model, _may_be_direct(optimizer.model)
    if region.forbidden_poles(model.plant):
        return None
    gains = model.rows[:, None] * model.G[0].real * model.columns * model.used
    if np.linalg.matrix_rank(gains, rtol=1e-9) < len(gains):
        return None
    inverse = -(model.columns * model.used)[:, None] * np.linalg.pinv(gains) * model.rows
    identity, start, speed = np.eye(len(gains)), None, 3 * float(model.grid[0])
    while speed < model.speeds.min():
        faster = Structure.pid(inverse * speed, model.speeds, model.plant.dt, model.hold, direct=direct)
        if loop.peak(np.linalg.inv(identity - model.G @ faster.response(model.grid))) > GENTLE_PEAK:
            break
        start, speed = faster, 2 * speed
    return start


def _may_be_direct(model: TuningModel) -> bool:
    """A direct term in the plant and in the feedback would close a loop that sampling cannot follow."""
    count, inputs = model.plant.shape
    return bool(model.plant.dt) or not model.plant.D[:count, :inputs].any()


def _resonates(model: TuningModel) -> bool:
    poles = rates(model.plant.resolvent.poles, model.plant.dt)
    return bool((-poles.real < RESONANT * np.abs(poles)).any())
