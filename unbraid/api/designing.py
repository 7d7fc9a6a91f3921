"""From a problem to its analysis, its design, or a design by each method."""

from collections.abc import Sequence
from typing import Any

from unbraid.api.problems import as_problem
from unbraid.api.simulating import simulate
from unbraid.comparison import Comparison
from unbraid.deploy.selection import first_verified
from unbraid.model.checks import Numbers
from unbraid.model.errors import DesignError, InputError
from unbraid.model.scenario import Scenario
from unbraid.model.showing.progress import counted
from unbraid.results.design import Design
from unbraid.sim.scenarios.plan import UNIT_STEPS
from unbraid.synth.analysis import overview as analysis
from unbraid.synth.methods.table import METHOD_NAMES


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
    return analysis.analyze(as_problem(problem, structure=structure, dof=dof, outputs=outputs, inputs=inputs))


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
    chosen = as_problem(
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
    chosen, designs, refusals = as_problem(problem), {}, {}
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
