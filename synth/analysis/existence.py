"""Whether a stable loop of the requested kind exists at all."""

from dataclasses import dataclass, replace

import numpy as np

from unbraid.model.exact.formula import complex_text
from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.showing.progress import stage
from unbraid.synth.algebra.ring import Ring
from unbraid.synth.algebra.size import too_large
from unbraid.synth.analysis.left_out import left_out_instability
from unbraid.synth.analysis.output_sets import OutputSet, best_output_sets, too_many_outputs
from unbraid.synth.decouplers.interface import SAME_ROOT, Channel
from unbraid.synth.decouplers.limits import Limits, has_dead_time, limits
from unbraid.synth.decouplers.modes import hidden_mode
from unbraid.synth.feedback.single_loops import row_poles
from unbraid.synth.methods.papers.interpolation import Existence, existence, four_blocks
from unbraid.synth.region import region_of


@dataclass(frozen=True)
class Verdict:
    """Whether the requested decoupling is possible, with the reason in the user's words."""

    possible: bool
    reason: str
    limits: Limits | None = None  # Of a diagonal loop.
    interpolates: bool = False  # Whether only the exact interpolation can design it.
    obstacle: str = ""  # Why no method can design it, although it may be possible.
    output_sets: tuple[OutputSet, ...] = ()  # If there are more outputs than inputs.


@stage("Analysing")
def verdict(problem: Problem) -> Verdict:
    plant, region = problem.plant, region_of(problem)
    p, m = plant.shape
    if m < p:
        best = best_output_sets(problem)
        return Verdict(False, too_many_outputs(problem, best), output_sets=best)
    if not (found := limits(plant, region)):
        dependent = next((i for i in range(p) if not limits(plant, region, range(i + 1))), p - 1)
        return Verdict(
            False,
            f"The plant is singular: output {plant.outputs[dependent]!r} cannot be moved independently of "
            "the others. Leave that output out of [design] outputs, or add an input that acts on it.",
        )
    if runaway := left_out_instability(problem):
        return Verdict(False, runaway, found)
    if plant.exact and has_dead_time(plant) and (copy := hidden_mode(plant, region.forbids_value)):
        # Typed entries hide nothing: this mode is a second copy, which their realisation could not avoid.
        obstacle = (
            f"Entries with different delays share the pole at {complex_text([copy[0]])} across both rows and "
            "columns, which no state space with plain delays can express. If each output has such a pole of "
            "its own, check the gains; else give those entries delays that are a row's plus a column's."
        )
        doubtful = replace(found, doubts=(*found.doubts, f"No controller can be designed here. {obstacle}"))
        return Verdict(True, "Every output can be moved independently.", doubtful, obstacle=obstacle)
    if hidden := hidden_mode(problem.measured_plant, region.forbids_value):
        return Verdict(
            False,
            f"No loop is stable: the mode at {complex_text([hidden[0]])} is unstable or decays too slowly, "
            f"and {hidden[1]}. Add an actuator or a sensor for it, or take it out of the model if it does "
            "not belong there.",
            found,
        )
    if problem.options.dof == 2:
        return Verdict(
            True, "Every output can be moved independently, and two degrees of freedom then suffice.", found
        )
    if problem.measured_plant.shape[0] != p:
        return Verdict(False, "With dof = 1 the sensor needs a row for each reference. Set dof = 2.", found)
    if not region.forbidden_poles(problem.measured_plant):
        return Verdict(True, "Every output can be moved independently, and the plant is stable.", found)
    return _one_dof_verdict(problem, found)


def _one_dof_verdict(problem: Problem, found: Limits) -> Verdict:
    """An unstable plant: each channel must be 0 at its zeros, and 1 at the poles that its output shows."""
    plant, region = problem.plant, region_of(problem)
    poles = row_poles(plant, region)[0]

    def coinciding(channel: Channel, candidates: list[complex]) -> list[complex]:
        return [z for z in channel.zeros if any(abs(z - pole) <= SAME_ROOT * abs(z) for pole in candidates)]

    everywhere = [pole for row in poles for pole in row]
    if not problem.sensor and not any(coinciding(channel, everywhere) for channel in found.channels):
        return Verdict(
            True, "No unstable pole lies on an unstable zero, so one degree of freedom suffices.", found
        )
    if has_dead_time(problem.measured_plant) or too_large(problem.measured_plant):
        if not problem.sensor and problem.options.structure == "diagonal":
            for channel, row in zip(found.channels, poles, strict=True):
                if shared := coinciding(channel, row):
                    reason = (
                        f"The closed loop of {channel.output!r} would have to be both 0 and 1 at "
                        f"{complex_text(shared[:2])}, where the plant has a zero and a pole. Set dof = 2."
                    )
                    return Verdict(False, reason, found)
        doubt = (
            "The exact test for one degree of freedom does not cover dead time or large plants, so this "
            "verdict is not proved. With dof = 2, decoupling is proved to be possible."
        )
        return Verdict(
            True, "Every output can be moved independently.", replace(found, doubts=(*found.doubts, doubt))
        )
    p, ring = plant.shape[0], Ring.for_plant(plant, region)
    blocks = four_blocks(plant.exact_entries(), problem.sensor.exact_entries() if problem.sensor else None, 1)

    def test(allowed: Array) -> Existence:
        return existence(blocks, allowed, ring)

    diagonal, asked = test(np.eye(p) > 0), test(problem.allowed_entries)
    if diagonal.exists:
        least = [diagonal.delta_theta[j, j] * diagonal._problem.forced(j) for j in range(p)]
        found = replace(found, channels=tuple(map(ring.channel, plant.outputs, least)))
    if asked.exists:
        return Verdict(True, asked.reason, found, interpolates=True)
    others = [
        f'structure = "{name}"'
        for name, mask in (("lower", np.tri(p)), ("upper", np.tri(p).T))
        if test(mask > 0).exists
    ]
    return Verdict(False, f"{asked.reason} It is possible with {' or '.join(['dof = 2', *others])}.", found)
