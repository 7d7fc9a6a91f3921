"""Software, processor and hardware in the loop.

Each plugs another controller into the simulator's own loop.
"""

import contextlib
import json
import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from unbraid.api.generating import generate
from unbraid.api.problems import PathLike
from unbraid.api.simulating import Scenarios, chosen_scenarios
from unbraid.codegen.rig_sources import cortex_adaptor, host_adaptor
from unbraid.deploy.selection import check_again
from unbraid.model.checks import one_of, real_number, whole_number
from unbraid.model.errors import InputError, RigError
from unbraid.model.lti.matrices import TINY, Array
from unbraid.model.showing.display import Shown
from unbraid.model.showing.progress import counted, stage
from unbraid.results.design import Design
from unbraid.results.summary import written_text
from unbraid.sim.engine.runner import BusBlock
from unbraid.sim.loops import Plug
from unbraid.sim.rigs.cortex import Cortex
from unbraid.sim.rigs.host import Host
from unbraid.sim.rigs.link import Board
from unbraid.sim.rigs.tools import CPUS
from unbraid.sim.rigs.wire import payload_sizes, remote_block, start_payload
from unbraid.sim.scenarios.cases import plans
from unbraid.sim.scenarios.plan import Plan
from unbraid.sim.scenarios.results import Case, Simulation
from unbraid.sim.scenarios.running import run_case, traced_case
from unbraid.sim.scenarios.simulate import simulate, summary
from unbraid.storage.folder import write_files
from unbraid.verify.selftest import random_response

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A board's compiler may fuse multiplications, which changes the last bits. Ours does not.
BOARD_TOLERANCE = 1e-3
RUNAWAY = 1e12  # Soon after this the code takes y for invalid and holds u, so a diverging case ends here.
MAX_SAMPLES = 20_000  # Of a case whose scenario has no duration, since an emulator or a board is slow.
RANDOM_SIGNALS = ""  # Stands for the run under random signals among the names of cases, which are not empty.


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RigResult(Shown):
    """What `sil`, `pil` and `hil` return. If the run failed, it is the `result` of their RigError.

    Attributes
    ----------
    rig
        "sil", "pil" or "hil".
    simulation
        The runs with the rig's controller, or None if not one began.
    figures
        The content of the JSON file. Every rig gives `passed`, `fault`, the hash of the `design`, and two
        differences in the units of the inputs. `design_difference` is the largest difference of u from the
        design's own simulation. `max_difference` is that from the rig's reference, which for `pil` is the
        host's C, and otherwise the design. `pil` and `hil` add figures of their own.
    fault
        Why the run failed, or "" if it passed.
    written
        The paths of the files that were written.

    Examples
    --------
    >>> import unbraid
    >>> result = unbraid.sil(unbraid.design("examples/motor.toml"))
    >>> result.rig, result.fault, result.figures["passed"]
    ('sil', '', True)
    """

    rig: str
    simulation: Simulation | None
    figures: dict[str, Any]
    fault: str = ""
    written: tuple[Path, ...] = ()

    def plot(self) -> "Figure":
        """Return the Matplotlib figure of `simulation`. If no run began, raise an InputError."""
        if not self.simulation:
            raise InputError("No run began, so there is nothing to plot. See the result's fault.")
        return self.simulation.plot()

    def __str__(self) -> str:
        shown = {key: value for key, value in self.figures.items() if key not in ("passed", "fault")}
        lines = [
            f"  {key}: {value:.3g}" if isinstance(value, float) else f"  {key}: {value}"
            for key, value in shown.items()
        ]
        head = f"{self.rig}: {'failed' if self.fault else 'passed'}"
        return "\n".join(filter(None, [str(self.simulation or ""), head, *lines, written_text(self.written)]))


def sil(design: Design, folder: PathLike | None = None, scenario: Scenarios = None) -> RigResult:
    """Test the generated C as software in the loop.

    The C is compiled for this machine and run against the simulated plant, and then under random signals.
    Its u must equal the design's in every bit.

    Parameters
    ----------
    design
        What `design` returned.
    folder
        Where sil.json and sil.csv are written. If it holds this design's C, that is tested as it stands,
        edits included; otherwise the code is generated into it. Without a folder, nothing is written.
    scenario
        A Scenario, the name of one in the plant file, or a list of those. The default is as for `simulate`.

    Returns
    -------
    RigResult
        The runs, and their difference from the design.

    Raises
    ------
    RigError
        The code does not compile, or u differs from the design's. In the second case the files are written
        all the same, and the error's `result` holds the runs.
    MissingToolError
        There is no C compiler that works.

    Examples
    --------
    >>> import unbraid
    >>> result = unbraid.sil(unbraid.design("examples/motor.toml"), "out")
    >>> result.figures["max_difference"]
    0.0
    >>> [path.name for path in result.written]
    ['sil.json', 'sil.csv']
    """
    runner = _Runner.of(design, scenario)
    host = runner.run(Host(_sources(design, folder) | host_adaptor(design._source)))
    return runner.compare("sil", host, runner.designed, {}, folder)


def pil(
    design: Design, folder: PathLike | None = None, scenario: Scenarios = None, *, cpu: str = "cortex-m4"
) -> RigResult:
    """Test the generated C as a processor in the loop.

    The C is cross-compiled, and run in an emulator against the simulated plant, and then under random
    signals. Its u must equal that of the design, and that of the C compiled for this machine, in every bit.

    Parameters
    ----------
    design
        What `design` returned.
    folder
        Where pil.json and pil.csv are written. The C is taken from it, or generated, as in `sil`.
    scenario
        A Scenario, the name of one in the plant file, or a list of those. The default is as for `simulate`.
    cpu
        "cortex-m4", which has a floating-point unit, or "cortex-m0", which has none.

    Returns
    -------
    RigResult
        Its `figures` also have the `cpu` and the `compiler`; `instructions_per_step`, the largest count among
        the first `counted_steps` steps; and the memory, as `flash_bytes`, `ram_bytes` and `stack_bytes`.

    Raises
    ------
    RigError
        The code does not compile, fails in the emulator, or gives another u.
    MissingToolError
        A compiler or the emulator is missing. The extra "pil" installs both.

    Examples
    --------
    >>> import unbraid
    >>> design = unbraid.design("examples/motor.toml")  # doctest: +SKIP
    >>> unbraid.pil(design, cpu="cortex-m0").figures["max_difference"]  # doctest: +SKIP
    0.0
    """
    cpu = one_of(cpu, tuple(CPUS), "cpu")
    runner = _Runner.of(design, scenario)
    files, program = _sources(design, folder), design._loop.program
    core = Cortex(files | cortex_adaptor(design._source), cpu, payload_sizes(program))

    host = runner.run(Host(files | host_adaptor(design._source)))
    emulated = runner.run(_remote(design, core))
    figures = {
        "cpu": cpu,
        "compiler": core.compiler,
        "instructions_per_step": core.worst,
        "counted_steps": core.counted_steps,
    }
    figures |= {key: getattr(core, key) for key in ("flash_bytes", "ram_bytes", "stack_bytes")}
    return runner.compare("pil", emulated, host, figures, folder)


def hil(
    design: Design,
    port: str,
    folder: PathLike | None = None,
    scenario: Scenarios = None,
    *,
    baud: int = 115_200,
    speed: float | None = None,
    timeout: float = 0.5,
) -> RigResult:
    """Test a board as hardware in the loop, with this computer as the plant.

    The board runs the firmware of ``generate(design, firmware=True)``, and is reached over a serial port.
    Its u may differ from the design's by 0.1% of that input's largest move, since its compiler may fuse
    multiplications.

    Parameters
    ----------
    design
        What `design` returned.
    port
        The name of the serial port, such as "/dev/ttyACM0" or "COM3".
    folder
        Where hil.json and hil.csv are written. If the link fails or the run is interrupted, hil.csv has the
        log so far. Without a folder, nothing is written.
    scenario
        A Scenario, the name of one in the plant file, or a list of those. The default is as for `simulate`.
    baud
        The speed of the port, in bits per second.
    speed
        At 1 the plant runs in real time, and at 10 ten times as fast. Without it the two run in lock-step:
        each sample follows as soon as the board has answered.
    timeout
        How long to wait for each answer before asking again, in seconds.

    Returns
    -------
    RigResult
        Its `figures` also have the `mode`; the number of `steps`, `retries` and `missed_deadlines`; and, in
        seconds, the `period`, `latency_median`, `latency_max` and `jitter`. A latency runs from sending y to
        having u, and the jitter is its standard deviation.

    Raises
    ------
    RigError
        The board is silent, restarts, runs another design, or gives another u.
    InputError
        The port cannot be opened.
    MissingToolError
        The package pyserial is missing. The extra "hil" installs it.

    Examples
    --------
    >>> import unbraid
    >>> design = unbraid.design("examples/motor.toml")  # doctest: +SKIP
    >>> unbraid.hil(design, "/dev/ttyACM0", "out").figures["passed"]  # doctest: +SKIP
    True
    """
    speedup = 1.0 if speed is None else real_number(speed, "speed", above=0)
    baud, timeout = whole_number(baud, "baud", 50, 10**8), real_number(timeout, "timeout", above=0)
    runner = _Runner.of(design, scenario)
    program, source = design._loop.program, design._source
    board = Board(
        str(port),
        baud,
        timeout,
        source.fingerprint,
        payload_sizes(program)[2],
        float(source.seconds) / speedup,
        speed is not None,
    )

    with contextlib.closing(board):
        played = runner.run(_remote(design, board), with_random_signals=False)
    figures = {"mode": "lock-step" if speed is None else "real time", **asdict(board.timing)}
    return runner.compare("hil", played, runner.designed, figures, folder, BOARD_TOLERANCE)


@dataclass(frozen=True)
class _Runs:
    simulation: Simulation | None
    inputs: dict[str, Array]  # u of each case, and under random signals.
    error: BaseException | None = None


@dataclass(frozen=True)
class _Runner:
    """Runs a rig's controller through the cases that the design has run, step for step."""

    design: Design
    designed: _Runs

    @classmethod
    def of(cls, design: Design, given: Scenarios) -> "_Runner":
        check_again(design)
        scenarios = chosen_scenarios(design.problem, given, None)
        if any(scenario.continuous for scenario in scenarios):
            raise InputError(
                "A rig runs the sampled controller, and a scenario says continuous. Choose the others."
            )
        planned = plans(design._loop, scenarios)
        whole = simulate(design._loop, scenarios).cases.values()
        cases = [_shortened(plan, case) for plan, case in zip(planned, whole, strict=True)]
        simulation = summary(design._loop, planned, cases)
        inputs = {name: case.u for name, case in simulation.cases.items()}
        return cls(design, _Runs(simulation, inputs | {RANDOM_SIGNALS: random_response(design)}))

    @stage("Running the rig")
    def run(self, plug: Plug, *, with_random_signals: bool = True) -> _Runs:
        assert self.designed.simulation
        loop, designed = self.design._loop.with_plug(plug), self.designed.simulation.cases
        planned = plans(loop, list(dict.fromkeys(case.setup.scenario for case in designed.values())))
        inputs, cases, error = dict[str, Array](), list[Case](), None
        try:
            if with_random_signals:  # These reach limits and coefficients that the scenarios may not.
                inputs[RANDOM_SIGNALS] = random_response(self.design, plug)
            for plan in counted("Case", planned, lambda plan: repr(plan.name)):
                case, error = traced_case(plan, *designed[plan.name].grid)
                if len(case.t):
                    cases.append(case)
                inputs[plan.name] = case.u
                if error:
                    break
        except (RigError, KeyboardInterrupt) as stopped:
            error = stopped
        return _Runs(summary(loop, planned[: len(cases)], cases) if cases else None, inputs, error)

    def compare(
        self,
        rig: str,
        runs: _Runs,
        reference: _Runs,
        figures: dict[str, Any],
        folder: PathLike | None,
        tolerance: float = 0.0,
    ) -> RigResult:
        """Judge the runs, write the files, and raise if they failed. `tolerance` is a share of u's move."""
        rest = self.design.problem.operating_point[2]
        off, share, case = _difference(runs, self.designed, rest)
        apart = _difference(runs, reference, rest)[0]
        fault = ""
        if runs.error:
            fault = str(runs.error) or "The run was interrupted."
        elif share > tolerance:
            where = "Under random signals" if case == RANDOM_SIGNALS else f"In case {case!r}"
            fault = (
                f"{where}, u differs from the design's by {off:.3g}. "
                "If the code was edited, run `unbraid generate` again; else check the compiler's flags."
            )
        elif apart > 0 and reference is not self.designed:
            fault = f"u differs from that of the host's C by {apart:.3g}. Check the host's compiler."
        known = {"design": self.design._source.fingerprint, "max_difference": apart, "design_difference": off}
        result = RigResult(
            rig=rig,
            simulation=runs.simulation,
            figures={"passed": not fault, "fault": fault} | known | figures,
            fault=fault,
        )
        if folder is not None:
            plain = {key: None if value == math.inf else value for key, value in result.figures.items()}
            log = runs.simulation.csv() if runs.simulation else "case,t\n"
            result = replace(
                result,
                written=write_files(
                    Path(folder), {f"{rig}.json": json.dumps(plain, indent=1) + "\n", f"{rig}.csv": log}
                ),
            )
        if runs.error and not isinstance(runs.error, RigError):
            raise runs.error
        if fault:
            raise RigError(fault, result)
        return result


def _shortened(plan: Plan, case: Case) -> Case:
    """The case, ended before it runs away or would take a rig too long."""
    step, steps = case.grid
    most = steps
    if not plan.setup.scenario.duration:
        most = min(most, MAX_SAMPLES * plan.setup.substeps(step))
    lost = case.t[~(np.abs(case.y) < RUNAWAY).all(axis=1)]
    if len(lost):
        most = min(most, max(round((lost[0] - case.t[1]) / step), 1))
    return run_case(plan, step, most) if most < steps else case


def _remote(design: Design, device: Cortex | Board) -> Plug:
    def plug(inputs: list[int], outputs: list[int], levels: Array | None) -> BusBlock:
        device.start(start_payload(design._loop.program, levels))
        return remote_block(design._loop.program, device.exchange, inputs, outputs)

    return plug


def _difference(runs: _Runs, reference: _Runs, rest: Array) -> tuple[float, float, str]:
    """The largest difference of u, the largest as a share of that input's move, and the latter's case."""
    found = [(0.0, 0.0, "")]
    common = [name for name in runs.inputs if name in reference.inputs]
    moves = (
        np.nan_to_num(np.abs(np.vstack(list(reference.inputs.values())) - rest)).max(axis=0).clip(min=TINY)
    )
    for name in common:
        u, right = runs.inputs[name], reference.inputs[name][: len(runs.inputs[name])]
        gaps = np.where(
            np.isnan(u) & np.isnan(right), 0, np.nan_to_num(np.abs(u - right), nan=np.inf, posinf=np.inf)
        )
        with np.errstate(over="ignore"):
            found.append((float(gaps.max(initial=0)), float((gaps / moves).max(initial=0)), name))
    _, share, case = max(found, key=lambda item: item[1])
    return max(gap for gap, _, _ in found), share, case


def _sources(design: Design, folder: PathLike | None) -> dict[str, str | bytes]:
    """The C in `folder` if it carries this design's stamp, and otherwise newly generated C."""
    names = [design._source.name + ending for ending in (".h", ".c")]
    if folder is not None:
        with contextlib.suppress(OSError):
            found: dict[str, str | bytes] = {name: Path(folder, name).read_bytes() for name in names}
            if all(design._source.stamp.encode() in text for text in found.values()):
                return found
    files = generate(design, folder).files
    return {name: files[name] for name in names}
