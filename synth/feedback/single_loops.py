"""One degree of freedom for an unstable plant: decouple it into single loops, and stabilise each.

With b_j holding the forbidden poles of row j, W = X diag(1/b_j) makes G W = diag(t_j/b_j). X has a zero for
each of the plant's forbidden poles, so as many modes of W are unseen. They are removed, and nothing is
cancelled in the loop.
"""

from functools import reduce

import numpy as np
import scipy.linalg as la

from unbraid.model.errors import UnsupportedError
from unbraid.model.exact.rational import lcm
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti import loop
from unbraid.model.lti.diagram import stacked
from unbraid.model.lti.matrices import rest_point
from unbraid.model.lti.reduction import Balanced, split
from unbraid.model.lti.system import System, append
from unbraid.model.problem import Problem
from unbraid.model.settings import Options
from unbraid.model.uncertainty.description import Uncertainty
from unbraid.model.uncertainty.plant_set import PlantSet, with_defaults
from unbraid.synth.decouplers.adjugate import Adjugate
from unbraid.synth.decouplers.modes import excited_modes
from unbraid.synth.decouplers.zero_dynamics import signal_scales
from unbraid.synth.feedback.loop_shaping import shaped_feedback
from unbraid.synth.feedback.robustness import TuningModel
from unbraid.synth.region import Region

# A loop may ask for this many times the scaled input, which an unstable pole needs; found by trial.
MAX_LOOP_GAIN = 30.0


def row_poles(plant: System, region: Region) -> tuple[list[list[complex]], int]:
    """The forbidden poles that each output shows, and how many the plant has."""
    rest, floor = rest_point(plant.dt), 1e-6 * loop.speeds(plant).min() * (plant.dt or 1)
    scaled = np.diag(signal_scales(plant)[0]) * plant.pade(2)
    part = split(scaled, lambda pole: region.forbids_value(pole) or abs(pole - rest) < floor)[0]
    modes = excited_modes(part.A.T - rest * np.eye(part.order), part.C.T, floor=floor)
    return [[rest + (mode if abs(mode) > floor else 0j) for mode in row] for row in modes], part.order


def single_loops(problem: Problem, model: System, region: Region, times: list[float]) -> System:
    """The controller from r - y to u, for a model of [W; G W]."""
    m, loops, whole = model.shape[0] - len(times), [], with_defaults(problem)
    # One loop cannot tell which entry is off, so it gets the widest spreads, on its own gain and delays.
    errors = Uncertainty(
        actuator_gain=float(np.max(whole.actuator_gain or 0.0)), delay=float(np.max(whole.delay or 0.0))
    )
    options = Options(max_sensitivity=problem.options.max_sensitivity)
    for j, (name, time) in enumerate(zip(problem.plant.outputs, times, strict=True)):
        plants = PlantSet(Problem(model[m + j, j], uncertainty=errors, options=options))
        if not (found := shaped_feedback(TuningModel(plants, np.array([1 / time])), region, MAX_LOOP_GAIN)):
            raise UnsupportedError(f"No loop was found that stabilises output {name!r} alone. Set dof = 2.")
        loops.append(-found)
    return model[:m, :] * append(*loops)


def exactly_restored(plant: TransferMatrix, adjugate: Adjugate, times: list[float]) -> System:
    """[W; G W] with dead time, where the unseen modes cancel from the exact entries."""
    factors = [1 / adjugate.region.all_pass(lcm(entry.den for entry in row)) for row in plant.rows]
    return adjugate.decoupler(times, factors).model


def restored(plant: System, model: System, region: Region, times: list[float]) -> System:
    """[W; G W] from the decoupler of a rational plant."""
    m, dt = plant.shape[1], plant.dt
    poles, count = row_poles(plant, region)
    factors = [_with_poles(row, region, time) for row, time in zip(poles, times, strict=True)]
    rows, columns = signal_scales(plant)
    W = model[:m, :].mapped(np.diag(1 / columns), np.diag(1 / rows)) * append(*factors)
    floor = 1e-5 * min(loop.speeds(plant).min(), 1 / max(times)) * (dt or 1)
    copies, stable = split(W, lambda pole: region.forbids_value(pole) or abs(pole - rest_point(dt)) < floor)
    W = stable + _leading(copies, copies.order - count, 1 / max(times))
    singles = append(*(model[m + j, j] * factor for j, factor in enumerate(factors)))
    return stacked(W.mapped(np.diag(columns), np.diag(rows)), singles)


def _with_poles(poles: list[complex], region: Region, time: float) -> System:
    """A biproper system with these poles, and allowed zeros."""
    dt, rest = region.dt, rest_point(region.dt)
    parts = [System.gain(1.0, dt=dt)]
    for pole in poles:
        zero = region.mirror(pole) if pole != rest else complex(np.exp(-dt / time) if dt else -1 / time)
        if pole.imag > 0:
            gap = (pole - zero) * (pole - zero.conjugate()) / pole.imag
            A = [[pole.real, pole.imag], [-pole.imag, pole.real]]
            parts.append(System(A, [[0], [1]], [[gap.real, gap.imag]], 1.0, dt=dt))
        elif not pole.imag:
            parts.append(System(pole.real, 1.0, (pole - zero).real, 1.0, dt=dt))
    return reduce(lambda a, b: a * b, parts)


def _leading(system: System, count: int, speed: float) -> System:
    """The `count` states that matter most of a system whose modes need not be stable."""
    shift = 2 * np.abs(la.eigvals(system.A)).max(initial=0.0) + speed * (system.dt or 1)
    stable = System(system.A - shift * np.eye(system.order), system.B, system.C, system.D)
    A, B, C, D = Balanced(stable, 0.0).truncated(count).matrices
    return System(A + shift * np.eye(len(A)), B, C, D, dt=system.dt)
