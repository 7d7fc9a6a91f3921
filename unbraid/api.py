"""The steps of the command line, in Python."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from unbraid.codegen import rig_sources
from unbraid.codegen.backends.source import Source
from unbraid.codegen.backends.st_blocks import plc_files
from unbraid.comparison import Comparison
from unbraid.deploy.selection import check_again, first_verified
from unbraid.fitting.result import Fit
from unbraid.fmu import packed_fmu
from unbraid.model.checks import Numbers, is_list, located, per_signal, real_number, suggestion, whole_number
from unbraid.model.errors import DesignError, InputError
from unbraid.model.io.datafiles import SUFFIXES
from unbraid.model.io.plantfile import read_plant_file
from unbraid.model.nonlinear import NonlinearPlant
from unbraid.model.problem import Problem
from unbraid.model.scenario import Scenario
from unbraid.model.schedule.table import MAX_PARAMETERS, ModelTable
from unbraid.model.showing.display import picture
from unbraid.model.showing.progress import counted, stage
from unbraid.report.page import report
from unbraid.results import Build, Code, Design, checked_design
from unbraid.sim.loops import Loop
from unbraid.sim.scenarios import simulate as simulator
from unbraid.sim.scenarios.plan import UNIT_STEPS
from unbraid.sim.scenarios.results import Simulation
from unbraid.sim.studies.outcomes import Study
from unbraid.storage.designfile import design_json
from unbraid.storage.folder import retire_sources, write_files
from unbraid.synth.analysis import overview as analysis
from unbraid.synth.methods.table import METHOD_NAMES, method_named
from unbraid.verify.selftest import check_printed, vectors
from unbraid.version import VERSION

Scenarios = Scenario | str | Sequence[Scenario | str] | None
PathLike = str | os.PathLike[str]
# More processes than any one machine has cores for: such a number is a slip.
MAX_WORKERS = 4096


def load(path: PathLike, *, variable: str | None = None) -> Problem:
    """Read a plant file.

    Parameters
    ----------
    path
        A TOML plant file, a MATLAB script, or a .mat or .npz file that holds A, B, C and D.
    variable
        Which variable of a MATLAB script is the plant. It is needed only if several could be.

    Returns
    -------
    Problem
        The plant, with all that the file says about its design and its target.

    Raises
    ------
    InputError
        The file cannot be read, or something in it is wrong. The message says where.

    Examples
    --------
    >>> import unbraid
    >>> problem = unbraid.load("examples/wood_berry.toml")
    >>> problem.plant.shape, problem.time_unit
    ((2, 2), 'min')
    """
    problem = read_plant_file(Path(path), variable)
    with located(str(Path(path))):
        method_named(problem.options.method)
    return problem


def scheduled(models: Mapping[Any, Any], over: str | Sequence[str], **keywords: Any) -> Problem:
    """Make one problem of the models of a plant at several values of measured parameters.

    Between those values, the models and their operating points are interpolated.

    Parameters
    ----------
    models
        By the value of the parameter, or by a pair of values for each combination of two: a Problem, a Fit,
        the path of a plant file, a NonlinearPlant, or a plant as `unbraid.system` takes it. Each keeps its
        operating point and its uncertainty. The names and the unit of time are those of the first.
    over
        The name of the parameter, or the names of both.
    **keywords
        Those of `Problem`. By default `schedule` spans the models, and `parameters` has the values of the one
        in the middle.

    Returns
    -------
    Problem
        For `analyze`, `design` and `build`.

    Examples
    --------
    >>> import unbraid
    >>> models = {1: "3*exp(-4*s)/(10*s+1)", 2: "2*exp(-2*s)/(6*s+1)"}
    >>> problem = unbraid.scheduled(models, "flow", parameters={"flow": 1.5})
    >>> problem.schedule, problem.plant.delays.tolist()
    ({'flow': (1.0, 2.0)}, [3.0])
    """
    names = [over] if isinstance(over, str) else list(over)
    if not isinstance(models, Mapping) or not models or not 1 <= len(names) <= MAX_PARAMETERS:
        raise InputError("Give the models by the values of one or two parameters, as in {1: low, 2: high}.")
    problems = {}
    for key, model in models.items():
        with located(f"The model at {key!r}"):
            problems[per_signal(key if is_list(key) else [key], len(names), "Its key", "parameter")] = (
                _problem(model)
            )
    first = next(iter(problems.values()))
    if len({one.time_unit for one in problems.values()}) > 1:
        raise InputError("The models have different units of time. Give all the same time_unit.")
    table = ModelTable.of(names, [(point, one.local) for point, one in problems.items()], shares_states=False)
    shared = ("name", "time_unit", "input_units", "output_units", "disturbance_names", "measured")
    defaults = {key: getattr(first, key) for key in shared} | {
        "inputs": first.plant.inputs,
        "outputs": first.plant.outputs,
    }
    return Problem.of_table(table, **defaults | keywords)


def analyze(
    problem: Any,
    *,
    structure: str | Sequence[int] | None = None,
    dof: int | None = None,
    outputs: Sequence[str | int] | None = None,
    inputs: Sequence[str | int] | None = None,
) -> analysis.Analysis:
    """Say whether the loops can be separated, and what that costs each output.

    The cost is the delay, the relative degree and the unstable zeros that no decoupling controller can
    remove from an output's response.

    Parameters
    ----------
    problem
        A Problem, a Fit, the path of a plant file, a NonlinearPlant, or a plant as `unbraid.system` takes it.
    structure, dof, outputs, inputs
        As for `design`. They override the keys of the same name in the plant file.

    Returns
    -------
    Analysis
        The verdict with its reason, the cost for each output, and advice on pairing. A plant that cannot
        be decoupled raises no error.

    Examples
    --------
    >>> import unbraid
    >>> analysis = unbraid.analyze("examples/wood_berry.toml")
    >>> [channel.delay for channel in analysis.channels]
    [1.0, 3.0]
    """
    return analysis.analyze(_problem(problem, structure=structure, dof=dof, outputs=outputs, inputs=inputs))


def design(
    problem: Any,
    *,
    method: str | None = None,
    structure: str | Sequence[int] | None = None,
    dof: int | None = None,
    time_constant: Numbers | None = None,
    max_sensitivity: float | None = None,
    pade: int | None = None,
    decay_rate: float | None = None,
    radius: float | None = None,
    max_input_noise: Numbers | None = None,
    outputs: Sequence[str | int] | None = None,
    inputs: Sequence[str | int] | None = None,
    sample_time: float | None = None,
    discretization: str | None = None,
    prewarp: float | None = None,
    precision: str | None = None,
    u_min: Numbers | None = None,
    u_max: Numbers | None = None,
    rate_max: Numbers | None = None,
    y_max: Numbers | None = None,
    manual: bool | None = None,
    tracking: bool | None = None,
) -> Design:
    """Design a decoupling controller with integral action, and verify it.

    The designed loop is checked with the true delays. Then the sampled controller is checked, in the
    arithmetic of the generated code and within its limits, against the continuous plant.

    Each keyword overrides the key of the same name under [design] or [target] in the plant file. The
    defaults below hold where neither is given. Times are in the plant's time unit.

    Parameters
    ----------
    problem
        A Problem, a Fit, the path of a plant file, a NonlinearPlant, or a plant as `unbraid.system` takes it.
    method
        "auto" (the default) chooses a construction that suits the plant. "two-dof", "compensator",
        "interpolation", "state-feedback" and "unity-feedback" each follow a paper; all but the first need
        `pade` for a plant with dead time. "ideal", "inverted", "simplified" and "static" put PID loops
        behind a decoupler of that kind, and "multiloop" uses PID loops alone.
    structure
        Which outputs a reference may move. With "diagonal" (the default), only its own; with "lower" or
        "upper", also those after or before its own; with block sizes such as ``[2, 1]``, those of its block.
    dof
        Degrees of freedom. With 2 (the default) the controller treats references and measurements apart;
        with 1 it sees only their difference.
    time_constant
        Of each output's response to its reference: one number, or one for each output. The default is tuned.
    max_sensitivity
        The peak of the sensitivity function that the tuning tries to stay under: a ratio above 1, by
        default 1.6. A lower one gives a more robust and slower loop.
    pade
        Design on a Padé model of this order, from 1 to 20, instead of on the true delays. The result is
        still verified with the true delays.
    decay_rate
        Every mode of the closed loop must decay faster than exp(-decay_rate t). It is per time unit, and 0
        by default.
    radius
        For a discrete plant, in place of `decay_rate`: every pole of the closed loop must lie inside a
        circle of this radius, which is at most 1.
    max_input_noise
        The standard deviation that the sensors' noise (`Uncertainty.noise`) may cause in each input, in the
        input's unit. The default is 1% of the range of each input that has limits.
    outputs, inputs
        The outputs to control and the inputs to use, by name or by number from 1; all by default. The
        controller has these signals only, in this order. The other outputs are still simulated.
    sample_time
        Of the generated code. The default is the longest round one that costs little coupling and
        robustness. A discrete plant has its own.
    discretization
        How the controller is sampled: "tustin", "zoh" (zero-order hold), "exact" (designed again on the
        sampled plant), or "auto" (the default), which chooses.
    prewarp
        The frequency at which Tustin's rule is exact, in radians per time unit.
    precision
        The arithmetic of the generated code: "float32" (the default), "float64" or "fixed". Fixed point
        needs `u_min`, `u_max` and `y_max`.
    u_min, u_max
        The range of each input, in its own unit and including the operating point: one number, or one for
        each input with an infinite entry for no limit. With any limit, the code has anti-windup.
    rate_max
        How fast each input may move, in its own unit per time unit: one number, or one for each input.
    y_max
        The largest magnitude to be expected of each output and its reference, in the output's unit: one
        number, or one for each output.
    manual
        Let an operator put any one input, or all, in manual. The other loops then get a design of their own.
    tracking
        Let the caller say what the actuators really got, so that an override or a stuck valve winds nothing
        up.

    Returns
    -------
    Design
        The controller, its margins, and notes on whatever was approximated or not honoured.

    Raises
    ------
    NotDecouplableError
        No such controller exists.
    UnsupportedError
        One may exist, but the method does not cover this plant.
    VerificationError
        The result failed a check. The message names a change that was tried and passes, if one was found.
    InputError
        The plant or a keyword is wrong.

    Examples
    --------
    >>> import unbraid
    >>> design = unbraid.design("examples/wood_berry.toml", time_constant=[1, 3], sample_time=0.1)
    >>> design.formulas
    ('exp(-s)/(1 + s)', 'exp(-3 s)/(1 + 3 s)')
    >>> design.cross_coupling < 0.02
    True
    """
    chosen = _problem(
        problem,
        method=method,
        structure=structure,
        dof=dof,
        time_constant=time_constant,
        max_sensitivity=max_sensitivity,
        pade=pade,
        decay_rate=decay_rate,
        radius=radius,
        max_input_noise=max_input_noise,
        outputs=outputs,
        inputs=inputs,
        sample_time=sample_time,
        discretization=discretization,
        prewarp=prewarp,
        precision=precision,
        u_min=u_min,
        u_max=u_max,
        rate_max=rate_max,
        y_max=y_max,
        manual=manual,
        tracking=tracking,
    )
    return first_verified(chosen)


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


@stage("Generating the code")
def generate(
    design: Design,
    folder: PathLike | None = None,
    *,
    plant: bool = False,
    plant_step: float | None = None,
    firmware: bool = False,
    fmu: bool = False,
    st: bool = False,
) -> Code:
    """Make the controller in C and Python, with self-tests and notes on how to use it.

    Parameters
    ----------
    design
        A Design. One that was opened from a file, or changed, has to pass the checks again.
    folder
        Where to write the files, all of them or none. By default they are only returned.
    plant
        Also make the plant in C, for a real-time simulator.
    plant_step
        The time step of that plant, in the plant's time unit; the sample time by default. It implies `plant`.
    firmware
        Also make the board's end of `hil`.
    fmu
        Also pack the controller as an FMI 2.0 co-simulation unit, and the plant too if that is asked for.
        Each has a binary for this computer, one for Windows if MinGW or zig is installed, and two for macOS
        if zig is. The result says which it holds.
    st
        Also make a function block for a PLC in IEC 61131-3 Structured Text, as text and as PLCopen XML.

    Returns
    -------
    Code
        The text of each file, and the memory and the operations that the controller needs.

    Raises
    ------
    VerificationError
        The design does not pass on its plant.
    UnsupportedError
        Structured Text was asked for a design in fixed point.

    Examples
    --------
    >>> import unbraid
    >>> design = unbraid.design([["2/(5*s+1)"]], time_constant=1)
    >>> code = unbraid.generate(design, "out")
    >>> "controller_step" in code.files["controller.h"]
    True
    """
    design = check_again(design)
    source, problem = design._source, design.problem
    test = vectors(design)
    files = source.files(test) | (rig_sources.firmware(source) if firmware else {})
    files |= plc_files(source, test) if st else {}
    check_printed(design, files[f"{source.name}.py"])
    units: list[Source | rig_sources.PlantSource] = [source]
    if plant or plant_step is not None:
        step = design.sample_time if plant_step is None else real_number(plant_step, "plant_step", above=0)
        if problem.plant.dt and step != design.sample_time:
            raise InputError("A discrete plant steps by its dt. Leave out the plant's step.")
        units.append(model := rig_sources.PlantSource(problem, step, VERSION))
        files |= model.files()
    packed = {f"{unit.name}.fmu": packed_fmu(unit, files) for unit in units} if fmu else {}
    fmus = {name: unit.content for name, unit in packed.items()}
    written = () if folder is None else write_files(Path(folder), {**files, **fmus})
    platforms = {name: unit.platforms for name, unit in packed.items()}
    missing = {name: unit.missing for name, unit in packed.items()}
    return Code(files, source.footprint, fmus, written, platforms, missing)


def build(problem: Any, folder: PathLike, *, pade: int | None = None) -> Build:
    """Design, simulate and generate, and write it all to a folder, with a report.

    Parameters
    ----------
    problem
        As for `design`; or a Design, whose controller is then kept.
    folder
        It gets report.html, design.json, simulation.csv, steps.png and the files of `generate`. If the
        design fails, the source of an earlier build there is renamed, so that it is not used by mistake.
    pade
        Simulate with Padé approximants of this order. It does not affect the design.

    Returns
    -------
    Build
        The design, the simulation, the code and the report.

    Raises
    ------
    DesignError
        As for `design`.

    Examples
    --------
    >>> import unbraid
    >>> built = unbraid.build([["2/(5*s+1)"]], "out")
    >>> [path.name for path in built.written[:2]]
    ['report.html', 'design.json']
    """
    if isinstance(problem, Design):
        made = check_again(problem)
    else:
        made = design_for(_problem(problem), Path(folder))
    simulation, code = simulate(made, pade=pade), generate(made)
    page = report(made, simulation, code)
    files = {
        "report.html": page,
        "design.json": design_json(made),
        **simulation_files(simulation),
        **code.files,
    }
    return Build(made, simulation, code, page, write_files(Path(folder), files))


def compare(problem: Any, *, methods: Sequence[str] = METHOD_NAMES) -> Comparison:
    """Design by each method, and rank the methods on the plants of the uncertainty.

    Parameters
    ----------
    problem
        As for `design`. Its other settings hold for every method. A schedule stands at its parameters'
        values.
    methods
        The names of the methods; all by default. One that gives no design is listed with its reason.

    Returns
    -------
    Comparison
        The designs and their simulations, by method. It prints as tables.

    Raises
    ------
    DesignError
        No method gave a design. The error is that of the first.

    Examples
    --------
    >>> import unbraid
    >>> comparison = unbraid.compare("examples/wood_berry.toml", methods=["inverted", "compensator"])
    >>> list(comparison.designs), list(comparison.refusals)
    (['inverted'], ['compensator'])
    """
    chosen, designs, refusals = _problem(problem), {}, {}
    chosen = (chosen.at(chosen.point) if chosen.schedule else chosen).updated(manual=False, tracking=False)
    failures: list[DesignError] = []
    for method in counted("Method", [methods] if isinstance(methods, str) else list(methods), str):
        try:
            designs[method] = design(chosen, method=method)
        except DesignError as error:
            failures.append(error)
            refusals[method] = str(error)
    if not designs:
        raise failures[0] if failures else InputError("methods is empty. Name at least one.")
    simulations = {method: simulate(made, Scenario(name=UNIT_STEPS)) for method, made in designs.items()}
    return Comparison(designs=designs, simulations=simulations, refusals=refusals)


def design_for(problem: Problem, folder: Path) -> Design:
    """A design whose failure leaves no controller source of that name in the folder."""
    try:
        return design(problem)
    except DesignError as error:
        if retired := retire_sources(folder, problem.identifier):
            names = ", ".join(path.name for path in retired)
            raise type(error)(f"{error} The source of an earlier build is kept as {names}.") from None
        raise


@stage("Writing the results")
def simulation_files(simulation: Simulation) -> dict[str, str | bytes]:
    return {"simulation.csv": simulation.csv(), "steps.png": picture(simulation.plot(), "png")}


@stage("Writing the results")
def comparison_files(comparison: Comparison) -> dict[str, str | bytes]:
    return {"comparison.csv": comparison.csv(), "comparison.png": picture(comparison.plot(), "png")}


@stage("Writing the results")
def study_files(study: Study) -> dict[str, str | bytes]:
    return {"study.csv": study.csv(), "study.png": picture(study.plot(), "png")}


def _problem(source: Any, **settings: Any) -> Problem:
    if isinstance(source, os.PathLike) or (
        isinstance(source, str) and source.lower().endswith((".toml", *SUFFIXES))
    ):
        source = load(source)
    source = source.problem if isinstance(source, Fit) else source
    source = source.linearize() if isinstance(source, NonlinearPlant) else source
    problem = source if isinstance(source, Problem) else Problem(source)
    given = {key: value for key, value in settings.items() if value is not None}
    problem = problem.updated(**given) if given else problem
    method_named(problem.options.method)
    return problem.selected


def _loop(subject: Design | Loop) -> Loop:
    return subject if isinstance(subject, Loop) else checked_design(subject)._loop


def _retuned(problem: Problem, keys: dict[str, Any]) -> Loop:
    try:
        return first_verified(problem.updated(**keys))._loop
    except DesignError as error:
        raise type(error)(f"With the tuning {keys}: {error}") from None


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
