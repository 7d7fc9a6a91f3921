"""Run a loop: on its model, or on many plants."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from unbraid.deploy.selection import first_verified
from unbraid.model.checks import is_list, suggestion, whole_number
from unbraid.model.errors import DesignError, InputError
from unbraid.model.problem import Problem
from unbraid.model.scenario import Scenario
from unbraid.model.showing.progress import counted, stage
from unbraid.results.design import Design, checked_design
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios import simulate as simulator
from unbraid.sim.scenarios.plan import UNIT_STEPS
from unbraid.sim.scenarios.results import Simulation
from unbraid.sim.studies.outcomes import Study

Scenarios = Scenario | str | Sequence[Scenario | str] | None
# More processes than any one machine has cores for: such a number is a slip.
MAX_WORKERS = 4096


def simulate(
    design: Design | Loop,
    scenario: Scenarios = None,
    *,
    pade: int | None = None,
    pade_tolerance: float | None = None,
    duration: float | None = None,
) -> Simulation:
    """Run a design's sampled controller, or a Loop, against the continuous plant.

    A design runs with the arithmetic and the limits of its generated code. The plant has its true delays,
    unless `pade` or `pade_tolerance` is given.

    Parameters
    ----------
    design
        A Design, or a Loop with a controller of your own.
    scenario
        A Scenario, the name of one in the plant file, or a list of those. The default is all in the file.
        If it has none, each reference and each disturbance takes a step, until the loop has settled. A step
        has size 1 where the inputs' limits allow it.
    pade
        Replace the plant's delays by Padé approximants of this order.
    pade_tolerance
        Or use the least order at which y differs from its true course by no more than this share of its
        largest move.
    duration
        The length of every run, in the plant's time unit, in place of the scenarios' own.

    Returns
    -------
    Simulation
        A Case for each run, by name, with its signals and its figures of merit.

    Examples
    --------
    >>> import unbraid
    >>> design = unbraid.design("examples/wood_berry.toml", time_constant=[1, 3], sample_time=0.1)
    >>> step = unbraid.Scenario(name="step", references=[1, 0], duration=30)
    >>> case = unbraid.simulate(design, step)["step"]
    >>> bool(case.final_error.max() < 0.001)
    True
    """
    loop = _loop(design)
    scenarios = chosen_scenarios(loop.problem, scenario, duration)
    if pade is None and pade_tolerance is None:
        return simulator.simulate(loop, scenarios)
    return simulator.simulate_with_pade(loop, scenarios, pade, pade_tolerance)


def study(
    design: Design | Loop,
    scenario: Scenarios = None,
    *,
    runs: int | None = None,
    seed: int | None = None,
    distribution: str | None = None,
    gain: Any = None,
    time_constant: Any = None,
    delay: Any = None,
    parameters: Mapping[str, Any] | None = None,
    grid: Mapping[str, Sequence[float]] | None = None,
    tuning: Mapping[str, Sequence[Any]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate the loop on many plants that differ from the model, at random or on a grid.

    The keywords from `runs` to `tuning` override the keys of [study] in the plant file. If nothing is varied,
    the plants are drawn from [uncertainty].

    Parameters
    ----------
    design
        A Design, or a Loop with a controller of your own.
    scenario
        As for `simulate`, but the default steps are those of the references alone.
    runs
        The number of random plants at each point of the grid; 1000 by default.
    seed
        Of the random numbers; 0 by default.
    distribution
        "uniform" (the default), or "normal" with the spread at three standard deviations, and cut there.
    gain, time_constant, delay
        Random spreads, as shares: 0.2 draws a factor from 0.8 to 1.2 for each entry of G. A matrix has one
        spread for each entry.
    parameters
        For named parameters of the model: a spread, or a list of values to sweep.
    grid
        Factors to sweep, on all parameters of a kind or on one:
        ``{"gain": [0.8, 1.2], "delay[top, steam]": [1, 2]}``.
    tuning
        Lists of values of `time_constant` and `max_sensitivity`. Each combination is designed anew, on the
        model.
    workers
        How many cores to use; all by default.
    scheduler
        The address of a Dask scheduler, to run on its cluster instead.
    progress
        Whether to show the progress. The default is to show it on a terminal.

    Returns
    -------
    Study
        For each run: its plant, whether the loop is stable, and its figures of merit. After an interrupt it
        holds the runs that were finished.

    Examples
    --------
    >>> import unbraid
    >>> design = unbraid.design("examples/wood_berry.toml", time_constant=[1, 3], sample_time=0.1)
    >>> result = unbraid.study(design, runs=5, gain=0.05, workers=1)
    >>> int(result.stable.sum())
    5
    """
    from unbraid.sim.studies import study as studies  # Loading numba and joblib takes a second.

    loop = _loop(design)
    given = {"runs": runs, "seed": seed, "distribution": distribution, "grid": grid, "tuning": tuning}
    given |= {"gain": gain, "time_constant": time_constant, "delay": delay, "parameters": parameters}
    plan = replace(loop.problem.study, **{key: value for key, value in given.items() if value is not None})  # type: ignore[arg-type]
    if plan.tuning and not isinstance(design, Design):
        raise InputError(
            "tuning designs the controller anew, so it does not apply to your own. Leave it out."
        )
    tunings = [
        dict(zip(plan.tuning, values, strict=True)) for values in itertools.product(*plan.tuning.values())
    ]
    with stage("Study", shown=progress):
        return studies.study(
            [(keys, _retuned(loop.problem, keys) if keys else loop) for keys in counted("Tuning", tunings)],
            chosen_scenarios(loop.problem, scenario, None),
            plan,
            workers=None if workers is None else whole_number(workers, "workers", 1, MAX_WORKERS),
            scheduler=scheduler,
            progress=progress,
        )


def chosen_scenarios(problem: Problem, given: Scenarios, duration: float | None) -> list[Scenario]:
    known = {scenario.name: scenario for scenario in problem.scenarios}
    items: Any
    if given is None:
        items = list(known) or [Scenario(name=UNIT_STEPS)]
    else:
        items = given if is_list(given) else [given]
    for item in items or [None]:
        if not isinstance(item, Scenario) and not (isinstance(item, str) and item in known):
            advice = (
                suggestion(str(item), known) if known else "Give an unbraid.Scenario, or add one to the file."
            )
            raise InputError(f"There is no scenario {item!r}. {advice}")
    chosen = [known[item] if isinstance(item, str) else item for item in items]
    return chosen if duration is None else [replace(scenario, duration=duration) for scenario in chosen]


def _loop(subject: Design | Loop) -> Loop:
    return subject if isinstance(subject, Loop) else checked_design(subject)._loop


def _retuned(problem: Problem, keys: dict[str, Any]) -> Loop:
    try:
        return first_verified(problem.updated(**keys))._loop
    except DesignError as error:
        raise type(error)(f"With the tuning {keys}: {error}") from None
