"""What a study returns."""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from unbraid.model.checks import whole_number
from unbraid.model.io.spreadsheet import csv_line
from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.showing.display import Shown
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios.factors import actuator_names
from unbraid.sim.scenarios.plan import step_notes
from unbraid.sim.scenarios.results import Simulation, printed_note
from unbraid.sim.scenarios.running import run_case
from unbraid.sim.scenarios.simulate import summary
from unbraid.sim.studies.variation import Plants

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from unbraid.sim.studies.chunks import Outcome
    from unbraid.sim.studies.studied_loop import StudiedLoop  # It loads numba, which is slow.

_PER_INPUT = ("peak_input", "input_travel")


class Envelope(NamedTuple):
    """Percentiles of a study's signals over time.

    Attributes
    ----------
    t
        The times, in the plant's unit of time.
    y, u
        The outputs and the inputs, indexed by percentile, time and signal.
    """

    t: Array
    y: Array
    u: Array


class Run(NamedTuple):
    """One run of a study.

    Attributes
    ----------
    run
        Its number, from 0.
    stable
        As in `Study`.
    iae
        The integrated absolute error, summed over all outputs and cases.
    factors, parameters
        What makes its plant, by name. They may be given to a Scenario as they are. `Study.models` says
        whether they apply to an alternative model.
    tuning
        The keywords of `design` that make its controller. It is empty unless the study sweeps them.
    """

    run: int
    stable: bool
    iae: float
    factors: dict[str, float]
    parameters: dict[str, float]
    tuning: dict[str, Any]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Study(Shown):
    """What `study` returns: one loop's results on many plants. Print it for a summary.

    A run is one plant with one tuning, taken through every case. Each array has a row for each finished run,
    and ``study[k]`` describes run k.

    Attributes
    ----------
    problem
        The nominal model.
    stable
        For each run, whether the linear loop is stable with its true delays, and no case diverged.
    factors
        The factors on the gains, time constants and delays, by names such as "gain[top, steam]", and on the
        actuators' gains if the study draws from the uncertainty. A factor of 1 is the nominal value.
    parameters
        The values of the model's named parameters that the study varies, by name.
    measures
        ``measures[case][name]`` has a column for each output or input. The names, such as "iae" and
        "overshoot", and the units are those of `Case`.
    planned
        The number of runs that was asked for. An interrupted study has fewer.

    Examples
    --------
    With a factor k on the gain, the error of this loop is exp(-k t), whose integral is 1/k.

    >>> import unbraid
    >>> loop = unbraid.Loop("1/(5*s + 1)", "5 + 1/s")
    >>> study = unbraid.study(loop, grid={"gain": [0.5, 1, 2]})
    >>> study.stable_share
    1.0
    >>> print(study.measures["r1"]["iae"][:, 0].round(2))
    [2.  1.  0.5]
    >>> study.worst.factors["gain[y1, u1]"]
    0.5
    """

    problem: Problem
    stable: Array
    factors: Mapping[str, Array]
    parameters: Mapping[str, Array]
    measures: Mapping[str, Mapping[str, Array]]
    planned: int
    _tunings: list[dict[str, Any]]
    _studied: "list[list[StudiedLoop]]"
    _outcomes: "dict[str, list[Outcome]]"
    _traced: Array
    _plants: Plants

    @classmethod
    def _of(
        cls,
        loops: Sequence[tuple[Mapping[str, Any], Loop]],
        studied: "list[list[StudiedLoop]]",
        plants: Plants,
        traced: Array,
        done: "list[dict[str, Outcome]]",
    ) -> "Study":
        cases = {name: [chunk[name] for chunk in done] for name in done[0]}
        stable = np.all(
            [np.concatenate([o.stable & ~o.diverged for o in group]) for group in cases.values()], axis=0
        )
        first, count = studied[0][0], len(plants.models)
        finished = plants.part(np.arange(len(stable)) % count)
        factors = dict(zip((item.name for item in first.family.parameters), finished.factors.T, strict=True))
        if first.variation.from_uncertainty:
            factors |= dict(zip(actuator_names(first.setup.truth.plant), finished.actuators.T, strict=True))
        return cls(
            problem=loops[0][1].problem,
            stable=stable,
            factors=factors,
            parameters=dict(zip(first.variation.named, finished.values.T, strict=True)),
            measures={
                name: {key: np.vstack([o.measures[key] for o in group]) for key in group[0].measures}
                for name, group in cases.items()
            },
            planned=count * len(loops),
            _plants=finished,
            _tunings=[dict(tuning) for tuning, _ in loops],
            _studied=studied,
            _outcomes=cases,
            _traced=np.tile(traced, len(loops))[: len(stable)],
        )

    @property
    def stable_share(self) -> float:
        """The share of the finished runs that are stable, from 0 to 1."""
        return float(self.stable.mean())

    @property
    def models(self) -> Array:
        """For each run, the number of its alternative model, from 1, or 0 for the problem's own."""
        return self._plants.models

    @property
    def interrupted(self) -> bool:
        """Whether the study was stopped before all planned runs were finished."""
        return len(self.stable) < self.planned

    @cached_property
    def worst(self) -> Run:
        """The run with the largest IAE over outputs and cases. Unstable runs are worse than stable ones."""
        return self[int(np.lexsort((self._iae, ~self.stable))[-1])]

    def __getitem__(self, run: int) -> Run:
        """Return the plant, the tuning and the result of the run with this number, from 0."""
        run = whole_number(run, "The number of a run", 0, len(self.stable) - 1)
        factors, values = (
            {name: float(column[run]) for name, column in table.items()}
            for table in (self.factors, self.parameters)
        )
        tuning = self._tunings[run // self._per_tuning]
        return Run(run, bool(self.stable[run]), float(self._iae[run]), factors, values, tuning)

    def percentiles(self, levels: Sequence[float] = (5, 50, 95)) -> dict[str, dict[str, Array]]:
        """Return percentiles of the measures, over the stable runs.

        Parameters
        ----------
        levels
            The percentiles, from 0 to 100.

        Returns
        -------
        dict
            As `measures`, with a row for each level. The values are NaN if no run is stable.
        """
        return {
            name: {key: _percentiles(found[self.stable], levels) for key, found in measures.items()}
            for name, measures in self.measures.items()
        }

    def envelope(self, case: str, levels: Sequence[float] = (0, 5, 50, 95, 100)) -> Envelope:
        """Return percentiles of the signals over time, over the stable runs.

        A study of more than 20,000 runs keeps the signals of every n-th run only.

        Parameters
        ----------
        case
            The name of a case, such as "r1".
        levels
            The percentiles, from 0 to 100.

        Returns
        -------
        Envelope
            `t` has up to about 200 times. `y` and `u` are indexed by level, time and signal.
        """
        chunks, kept = self._outcomes[case], self.stable[self._traced]
        t = chunks[0].t
        # Another tuning may have another sample time.
        rows = [np.abs(chunk.t[:, None] - t).argmin(axis=0) for chunk in chunks]
        y, u = (
            _percentiles(
                np.vstack([getattr(chunk, key)[:, at] for chunk, at in zip(chunks, rows, strict=True)])[kept],
                levels,
            )
            for key in "yu"
        )
        return Envelope(t, y, u)

    def simulate(self, run: int) -> Simulation:
        """Simulate one run again, to see its signals in full.

        Parameters
        ----------
        run
            The number of the run, from 0, such as ``study.worst.run``.

        Returns
        -------
        Simulation
            Every case of the study, on that run's plant and with its tuning.
        """
        plant = self._plants.part(np.array([self[run].run]))
        plans, cases = [], []
        for studied in self._studied[run // self._per_tuning]:
            setup = studied.with_noise(studied.members(plant)[0])
            for plan, grid in zip(studied.cases, studied.grids, strict=True):
                plans.append(replace(plan, setup=setup))
                cases.append(run_case(plans[-1], *grid))
        return summary(setup.whole_loop, plans, cases)

    def csv(self) -> str:
        """Return the text of study.csv: a line for each run and case, with its factors and measures."""
        plant, first = self.problem.plant, next(iter(self.measures.values()))
        names = [
            f"{key}[{name}]"
            for key in first
            for name in (plant.inputs if key in _PER_INPUT else plant.outputs)
        ]
        tuned = [f"tuning.{key}" for key in self._tunings[0]]
        models = {"model": self.models} if self.models.any() else {}
        text = io.StringIO()
        text.write(
            csv_line(["case", *tuned, "run", "stable", *models, *self.factors, *self.parameters, *names])
            + "\n"
        )
        for case, measures in self.measures.items():
            table = np.column_stack(
                [
                    np.arange(len(self.stable)),
                    self.stable,
                    *models.values(),
                    *self.factors.values(),
                    *self.parameters.values(),
                    *measures.values(),
                ]
            )
            for k, tuning in enumerate(self._tunings):
                labels = csv_line([case, *map(_setting, tuning.values())]).replace("%", "%%")
                row = labels + ",%d,%d" + ",%.8g" * (table.shape[1] - 2) + "\n"
                text.writelines(
                    row % tuple(values)
                    for values in table[k * self._per_tuning :][: self._per_tuning].tolist()
                )
        return text.getvalue()

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of each signal's envelope in each case, with the worst run."""
        from unbraid.sim.plots.time_responses import plot_envelopes

        envelopes = {name: self.envelope(name) for name in self.measures}
        return plot_envelopes(self.simulate(self.worst.run), envelopes)

    def __str__(self) -> str:
        count, worst = len(self.stable), self.worst
        runs = (
            f"interrupted after {count:,} of {self.planned:,} runs" if self.interrupted else f"{count:,} runs"
        )
        lines = [
            f"Study of {self.problem.name}, {runs}: {self.stable.sum():,} stable ({self.stable_share:.2%})."
        ]
        studied = self._studied[0]
        notes = [*studied[0].variation.notes, *self._noise_notes]
        notes += step_notes([plan for each in studied for plan in each.cases])
        lines += [printed_note(note) for note in notes]
        for k, tuning in enumerate(self._tunings[: math.ceil(count / self._per_tuning)]):
            chosen = np.arange(count) // self._per_tuning == k
            if tuning:
                lines.append(f"With {_settings(tuning)}: {self.stable[chosen].mean():.2%} stable.")
            lines += self._table(chosen & self.stable)
        lines.append(
            f"Worst: run {worst.run}, {'stable' if worst.stable else 'unstable'}, IAE {worst.iae:.4g}, with"
        )
        if worst.tuning:
            lines.append(f"  {_settings(worst.tuning)}")
        changed = [f"  {name} × {factor:.4g}" for name, factor in worst.factors.items() if factor != 1]
        changed += [f"  {name} = {value:.4g}" for name, value in worst.parameters.items()]
        if model := self.models[worst.run]:
            changed = [f"  alternative model {model}", *changed[: len(changed) - len(worst.parameters)]]
        return "\n".join(lines + (changed or ["  the nominal plant"]))

    @property
    def _noise_notes(self) -> list[str]:
        unstated = [each for each in self._studied[0] if each.setup.scenario.noise is None]
        notes = []
        if any(each.noise for each in unstated):
            notes.append(
                "The measurements have the noise of [uncertainty]. Settling times are taken without it."
            )
        if any(each.variation.noise and not each.noise for each in unstated):
            notes.append("A continuous controller has no samples, so the noise of [uncertainty] is left out.")
        return notes

    def _table(self, chosen: Array) -> list[str]:
        if not chosen.any():
            return []
        totals: dict[str, Any] = {
            "iae": np.sum,
            "overshoot": np.max,
            "settling_time": np.max,
            "cross_coupling": np.max,
            "input_travel": np.sum,
        }
        lines = []
        for name, measures in self.measures.items():
            lines.append(
                f"  {self._titles[name]:30}"
                + "".join(f"{level:>10}" for level in ("5%", "median", "95%", "most"))
            )
            for key, total in totals.items():
                found = _percentiles(total(measures[key][chosen], axis=1), (5, 50, 95, 100))
                if found.any():
                    lines.append(f"    {key:28}" + "".join(f"{value:10.3g}" for value in found))
        return lines

    @property
    def _per_tuning(self) -> int:
        return self.planned // len(self._tunings)

    @property
    def _titles(self) -> dict[str, str]:
        return {plan.name: plan.label for studied in self._studied[0] for plan in studied.cases}

    @cached_property
    def _iae(self) -> Array:
        return np.asarray(sum(measures["iae"].sum(axis=1) for measures in self.measures.values()))


def _percentiles(values: Array, levels: Sequence[float]) -> Array:
    if not len(values):
        return np.full((len(levels), *values.shape[1:]), np.nan)
    return np.asarray(np.percentile(values, levels, axis=0, method="nearest"))  # Some may be infinite.


def _setting(value: Any) -> str:
    return " ".join(f"{number:g}" for number in np.ravel(value))


def _settings(tuning: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {_setting(value)}" for key, value in tuning.items())
