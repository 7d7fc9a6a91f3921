"""Whether the loops can be separated, at what price, and what another structure would save."""

import textwrap
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from unbraid.model.problem import Problem
from unbraid.model.schedule.grid import in_words
from unbraid.model.showing.display import Shown
from unbraid.model.showing.progress import stage
from unbraid.synth.analysis.along_schedule import survey
from unbraid.synth.analysis.alternatives import Alternative, alternatives, eased, label, savings
from unbraid.synth.analysis.conditioning import conditioning
from unbraid.synth.analysis.existence import verdict
from unbraid.synth.analysis.left_out import left_out_drift
from unbraid.synth.analysis.output_sets import OutputSet, described
from unbraid.synth.analysis.pairing import Pairing, pairing
from unbraid.synth.decouplers.interface import Channel, without_set_point
from unbraid.synth.decouplers.limits import Known, Limits, limits, structured
from unbraid.synth.feedforward import any_inversion, cancellations
from unbraid.synth.region import region_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Analysis(Shown):
    """Whether a plant can be decoupled, and the limits that this puts on each output.

    `unbraid.analyze` returns it. Print it for a summary.

    Attributes
    ----------
    name : str
        The name of the problem.
    decouplable : bool
        Whether a stable loop exists with the requested structure and degrees of freedom.
    reason : str
        Why that is so, and if there is no such loop, what to change.
    channels : tuple of Channel
        For each output, the delay, relative degree and unstable zeros that no diagonal loop with those
        degrees of freedom can avoid. It is empty if the outputs cannot be moved independently.
    structure_channels : tuple of Channel
        The same for the diagonal entries of a loop with the requested structure.
    alternatives : tuple of Alternative
        The structures that would ease those limits, with two degrees of freedom. They are sought for plants
        with up to five outputs.
    advice : tuple of str
        The alternatives in words, and any approximation or doubt in the analysis.
    pairing : Pairing or None
        The relative gains, and the pairing for single loops. It is None if `channels` is empty.
    singular_error : float or None
        The least relative error in the entries' gains that makes G(0) singular. Past it, no controller with
        integral action is stable on all the plants. It is None if the plant is not square, or integrates.
    singular_values : tuple of float
        Of the gains at rest in scaled units, the largest first. `accuracy` names the scaling. There are none
        if one integrator is shared across rows and columns.
    condition_number : float or None
        The ratio of the first of those to the last. It is None if the gains are singular.
    accuracy : tuple of str
        Those figures in words, the entries that matter most, and whether the stated uncertainty is too wide.
    output_sets : tuple of OutputSet
        If there are more outputs than inputs, up to five sets that could be controlled, the best first.
    feedforward : tuple of str
        For each measured disturbance: what a feedforward can cancel of it, and what remains and why.
    along_schedule : tuple of str
        The limits in each stretch of a schedule's range. All else is of the parameters' own values, but
        `decouplable` is true only if it is so throughout.
    lost_at : tuple of dict
        Values of the parameters at which decoupling is lost, by name.

    Examples
    --------
    >>> import unbraid
    >>> analysis = unbraid.analyze("examples/wood_berry.toml")
    >>> analysis.decouplable
    True
    >>> [channel.delay for channel in analysis.channels]
    [1.0, 3.0]
    >>> analysis.to_dict()["channels"][0]["relative_degree"]
    1
    >>> round(analysis.singular_error, 2)
    0.17
    """

    name: str
    decouplable: bool
    reason: str
    channels: tuple[Channel, ...] = ()
    structure_channels: tuple[Channel, ...] = ()
    alternatives: tuple[Alternative, ...] = ()
    advice: tuple[str, ...] = ()
    pairing: Pairing | None = field(default=None, compare=False)
    singular_error: float | None = None
    singular_values: tuple[float, ...] = ()
    condition_number: float | None = None
    accuracy: tuple[str, ...] = ()
    output_sets: tuple[OutputSet, ...] = ()
    feedforward: tuple[str, ...] = ()
    along_schedule: tuple[str, ...] = ()
    lost_at: tuple[dict[str, float], ...] = ()
    _problem: Problem = field(compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The analysis as plain data, which is what ``unbraid analyze --json`` prints.

        Returns
        -------
        dict
            A key for each attribute. A zero is given as [real part, imaginary part]. The pairing names its
            inputs, and has `rga_magnitude` in place of the complex `rga_over_frequency`.
        """

        def plain(channels: tuple[Channel, ...]) -> list[dict[str, Any]]:
            return [asdict(c) | {"zeros": [[z.real, z.imag] for z in c.zeros]} for c in channels]

        return {
            "name": self.name,
            "decouplable": self.decouplable,
            "reason": self.reason,
            "channels": plain(self.channels),
            "structure_channels": plain(self.structure_channels),
            "alternatives": [vars(item) | {"channels": plain(item.channels)} for item in self.alternatives],
            "advice": list(self.advice),
            "pairing": _pairing_table(self.pairing, self._problem.plant.inputs) if self.pairing else None,
            "singular_error": self.singular_error,
            "singular_values": list(self.singular_values),
            "condition_number": self.condition_number,
            "accuracy": list(self.accuracy),
            "output_sets": [vars(item) | {"channels": plain(item.channels)} for item in self.output_sets],
            "feedforward": list(self.feedforward),
            "along_schedule": list(self.along_schedule),
            "lost_at": list(self.lost_at),
        }

    def plot(self) -> "Figure":
        """Plot the magnitude of each entry of the plant, and of its relative gain, over frequency.

        Returns
        -------
        matplotlib.figure.Figure
            A column of panels for each output, with a curve for each input.
        """
        from unbraid.synth.analysis.plot import plot_interaction

        return plot_interaction(self._problem, self.pairing)

    def __str__(self) -> str:
        problem, options = self._problem, self._problem.options
        asked = f"structure {label(options.structure)}, dof {options.dof}"
        lines = [
            f"{self.name}: {'can' if self.decouplable else 'cannot'} be decoupled ({asked}).",
            self.reason,
        ]
        tables = [
            ("No decoupling controller can remove these from the response of each output:", self.channels)
        ]
        if self.structure_channels != self.channels:
            tables.append(
                (f"With structure {label(options.structure)}, these remain:", self.structure_channels)
            )
        for title, channels in tables:
            if channels:
                lines += [title, *(_channel_line(channel, problem) for channel in channels)]
        if self.output_sets:
            lines.append(
                "The best sets, by what their channels must carry and by the error that they tolerate:"
            )
            lines += [f"  {described(item, problem)}" for item in self.output_sets]
        if self.along_schedule:
            own = in_words(problem.values_at(problem.point))
            lines.append(f"That is for {own}, as is all below. Along the schedule:")
            lines += [f"  {text}" for text in self.along_schedule]
        lines += [*self.feedforward, *self.advice, *self.accuracy]
        if self.pairing and len(self.channels) > 1:
            lines += ["Relative gain array (RGA) at steady state:", *_rga_lines(self.pairing, problem)]
            lines += self.pairing.advice
        return "\n".join(textwrap.fill(line, 110, subsequent_indent="    ") for line in lines)


def analyze(problem: Problem) -> Analysis:
    if not problem.schedule:
        return _at_one_point(problem)
    own, along = _at_one_point(problem.at(problem.point)), survey(problem)
    if own.decouplable and along.lost:
        values, reason = along.lost[0]
        own = replace(own, decouplable=False, reason=f"Decoupling is lost at {in_words(values)}. {reason}")
    lost_at = tuple(values for values, _ in along.lost)
    return replace(own, along_schedule=along.sentences, lost_at=lost_at, _problem=problem)


@stage("Analysing")
def _at_one_point(problem: Problem) -> Analysis:
    found, plant, region = verdict(problem), problem.plant, region_of(problem)
    if not found.limits:
        return Analysis(
            name=problem.name,
            decouplable=False,
            reason=found.reason,
            advice=problem.simplifications,
            output_sets=found.output_sets,
            **conditioning(problem)._asdict(),
            _problem=problem,
        )
    channels, p = found.limits.channels, plant.shape[0]
    two_dof = limits(plant, region) if found.interpolates else found.limits
    assert two_dof
    known: Known = {tuple(range(p)): two_dof}
    asked = None
    if problem.options.structure != "diagonal":
        asked = structured(plant, region, problem.allowed_entries, known)
    others = alternatives(problem, two_dof.channels, known)
    advice = savings(problem, others, two_dof.channels)
    if saved := eased(two_dof.channels, channels):
        advice.append(f"A second degree of freedom would ease the limits to: {saved}.")
    advice += [
        f"The gain at rest is singular, so output {name!r} cannot hold a set-point of its own."
        for name in without_set_point(channels, plant.dt)
    ]
    return Analysis(
        name=problem.name,
        decouplable=found.possible,
        reason=found.reason,
        channels=channels,
        structure_channels=asked.channels if asked else channels,
        alternatives=others,
        advice=(*problem.simplifications, *advice, *found.limits.doubts, *left_out_drift(problem)),
        pairing=pairing(plant),
        feedforward=_feedforward(problem, two_dof),
        **conditioning(problem)._asdict(),
        _problem=problem,
    )


def _feedforward(problem: Problem, diagonal: Limits) -> tuple[str, ...]:
    if not problem.measured or without_set_point(diagonal.channels, problem.plant.dt):
        return ()
    inversion = any_inversion(problem, diagonal)
    return tuple(one.words for one in cancellations(problem, inversion)) if inversion else ()


def _channel_line(channel: Channel, problem: Problem) -> str:
    if time := channel.least_response_time(problem.plant.dt):
        return f"  {channel}; so it takes {time:.3g} {problem.time_unit} or more to respond"
    return f"  {channel}"


def _rga_lines(found: Pairing, problem: Problem) -> list[str]:
    cells = [["", *problem.plant.inputs]]
    for name, row in zip(problem.plant.outputs, found.rga, strict=True):
        # Round-off is shown as 0, and adding 0 takes the sign off a negative zero.
        cells.append([name, *(f"{gain + 0:.3g}" for gain in row.round(9))])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map(str.rjust, row, widths)) for row in cells]


def _pairing_table(found: Pairing, inputs: tuple[str, ...]) -> dict[str, Any]:
    return {
        "rga": found.rga.tolist(),
        "inputs": [inputs[j] for j in found.inputs],
        "niederlinski": found.niederlinski,
        "advice": list(found.advice),
        "frequencies": found.frequencies.tolist(),
        "rga_magnitude": np.abs(found.rga_over_frequency).tolist(),
    }
