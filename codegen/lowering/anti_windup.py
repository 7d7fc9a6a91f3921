"""Anti-windup: ways to tell a controller what its limits took away.

Each gives the discrete controller one more input for each plant input: the excess, which is the applied input
minus the one asked for. The excess has no direct effect on what is asked, so there is no algebraic loop.
`unbraid.deploy` chooses among the schemes by simulation.
"""

from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.optimize import linear_sum_assignment

from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.lti import loop, matrices
from unbraid.model.lti.diagram import diagram, stacked
from unbraid.model.lti.matrices import Array, block_diag
from unbraid.model.lti.sampling import as_measured
from unbraid.model.lti.stability import is_stable
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem

# State feedback on the plant model takes a state for each sample of delay, so it is left to small models.
MAX_RECOVERY_STATES = 120
# With this much more gain, the undamped mode that Tustin's rule can leave at z = -1 shows as unstable.
GAIN_MARGIN = 1.02
# At this share of the loop's bandwidth, the integrators are all that counts of the controller.
LOW_FREQUENCY = 1e-4
# In an equilibrated gain, a direction this much weaker than the strongest is round-off, and is not inverted.
RANK_TOLERANCE = 1e-9
# An entry of its inverse below this is round-off too. Setting it to zero saves a term in the code.
NEGLIGIBLE_ENTRY = 1e-12
# The observer sizes the references by the plant's gain at this share of the bandwidth, and takes the
# measurements to be wrong by this share of their size. Both were found by trial.
REFERENCE_FREQUENCY = 0.3
MEASUREMENT_SHARE = 0.03
# This much more noise on each state keeps the observer's Riccati equation solvable where the inputs leave
# an integrator alone, and is too little to change its gain otherwise.
STATE_NOISE = 1e-10
# In radians per sample, just below π: the highest frequency at which a discrete plant's gain is taken.
NEAR_NYQUIST = 3
# One correction of the other inputs is enough only if the correction of that would be much smaller again.
MOST_BESIDE = 0.5


class Method(Enum):
    CONDITIONING = auto()
    PAIRED_CONDITIONING = auto()
    OBSERVER = auto()
    BACK_CALCULATION = auto()
    MODEL_RECOVERY = auto()


class Scheme(NamedTuple):
    """`setting` is a gain, or for the observer the noise that it assumes, relative to the inputs' ranges."""

    method: Method
    setting: float

    def __str__(self) -> str:
        """What a user reads."""
        match self.method:
            case Method.CONDITIONING if self.setting == 1:
                return "Hanus conditioning"
            case Method.CONDITIONING:
                return f"Hanus conditioning with a gain of {self.setting:g}"
            case Method.PAIRED_CONDITIONING:
                return (
                    "Hanus conditioning, under which an input at its limit holds back its own channel alone"
                )
            case Method.OBSERVER:
                return f"an observer (a Kalman filter for a relative noise of {self.setting:g})"
            case Method.BACK_CALCULATION:
                return f"back-calculation with a gain of {self.setting:g}"
            case Method.MODEL_RECOVERY:
                return f"model recovery {'with' if self.setting else 'without'} state feedback"


# By their names in design.json, the cheapest first.
_SCHEMES = {
    "paired conditioning": Scheme(Method.PAIRED_CONDITIONING, 1.0),
    "conditioning 1": Scheme(Method.CONDITIONING, 1.0),
    "conditioning 0.3": Scheme(Method.CONDITIONING, 0.3),
    "observer 0.01": Scheme(Method.OBSERVER, 0.01),
    "observer 0.3": Scheme(Method.OBSERVER, 0.3),
    "observer 3": Scheme(Method.OBSERVER, 3.0),
    "back-calculation 3": Scheme(Method.BACK_CALCULATION, 3.0),
    "back-calculation 1": Scheme(Method.BACK_CALCULATION, 1.0),
    "back-calculation 0.2": Scheme(Method.BACK_CALCULATION, 0.2),
    "model 1": Scheme(Method.MODEL_RECOVERY, 1.0),
    "model 0": Scheme(Method.MODEL_RECOVERY, 0.0),
}
SCHEMES = tuple(_SCHEMES)
# A governor can keep the inputs off their limits altogether, which spares paired conditioning's second clamp.
GOVERNED_SCHEMES = SCHEMES[1:]
# A model of the plant would have states that are not in line from one point of a schedule to the next.
SCHEDULED_SCHEMES = tuple(name for name in SCHEMES if _SCHEMES[name].method is not Method.MODEL_RECOVERY)


def scheme_named(name: str) -> Scheme:
    if name not in _SCHEMES:
        raise InputError(f"anti_windup is {name!r}, but must be one of: {', '.join(SCHEMES)}.")
    return _SCHEMES[name]


def workable(
    problem: Problem, controller: System, time: float, among: Iterable[str] = SCHEMES
) -> Iterator[str]:
    """The names of the schemes under which the controller comes to rest while its inputs are saturated."""
    m, signals = controller.shape
    for name in among:
        if _SCHEMES[name].method is Method.PAIRED_CONDITIONING and companions(controller, problem) is None:
            continue
        try:
            saturated = loop.feedback_part(protected(problem, controller, _SCHEMES[name], time), signals)
            stable = all(is_stable(saturated.feedback(gain * np.eye(m))) for gain in (1, GAIN_MARGIN))
        except (ValueError, UnsupportedError):  # A Riccati equation may have no solution.
            continue
        if stable:
            yield name


def companions(controller: System, problem: Problem) -> Array | None:
    """How far each input moves at once beside a unit move of another, if that one's reference is the cause.

    Each input belongs to the reference that drives it the hardest. None if those drive the others about as
    hard.
    """
    p, m = problem.plant.shape
    direct = controller.D[:m, :p]
    if p != m or np.linalg.matrix_rank(direct) < m:
        return None
    own = linear_sum_assignment(np.abs(direct * np.linalg.inv(direct).T), maximize=True)[1]
    if not direct[range(m), own].all():
        return None
    beside = direct[:, own] / direct[range(m), own] - np.eye(m)
    return np.asarray(beside) if matrices.spectral_radius(np.abs(beside)) < MOST_BESIDE else None


def stuck_inputs(problem: Problem, controller: System, name: str, time: float) -> list[int]:
    """Those with which the loop is unstable if one of them sticks, and the scheme is told so."""
    p, m = problem.plant.shape
    whole, plant = (
        protected(problem, controller, _SCHEMES[name], time),
        as_measured(problem.measured_plant, controller.dt),
    )
    feedback, lost = loop.feedback_part(whole, p).pruned(), []
    for j, stuck in enumerate(np.eye(m)):
        # From what is asked to [z; the excess]. A lasting mode that only this input drives is not the loop's
        # fault.
        around = stacked((plant * np.diag(1 - stuck)).pruned(), System.gain(-np.diag(stuck), dt=plant.dt))
        try:
            if not is_stable(loop.closed(around, feedback)):
                lost.append(j)
        except UnsupportedError:
            lost.append(j)
    return lost


def protected(problem: Problem, controller: System, scheme: Scheme, time: float) -> System:
    """From [r; z; excess] to u. `time` is how long the loop takes to respond."""
    if scheme.method is Method.MODEL_RECOVERY:
        return _with_model(problem, controller, scheme.setting, time)
    (p, m), (A, B, C, D) = problem.plant.shape, controller.matrices
    # The weights of the excess in the states, in u, and in the signals that go into delay lines.
    if scheme.method is Method.OBSERVER:
        into = np.vstack([_observer_gain(problem, controller, scheme.setting, time), np.zeros((len(D), m))])
    else:
        # The references become those that would have asked for the applied input: at once under Hanus
        # conditioning, and through the integrators within `time` under back-calculation.
        if scheme.method is not Method.BACK_CALCULATION:
            effect = D[:m, :p]
        else:
            effect = -controller.frequency_response(LOW_FREQUENCY / time)[:, :p].imag * LOW_FREQUENCY
        into = np.vstack([B[:, :p], np.zeros((m, p)), D[m:, :p]]) @ _pseudo_inverse(effect) * scheme.setting
    at = controller.shape[1]
    B, D = (np.hstack([M[:, :at], part, M[:, at:]]) for M, part in ((B, into[: len(A)]), (D, into[len(A) :])))
    return System(A, B, C, D, delays=controller.delays, dt=controller.dt)


def _pseudo_inverse(gain: Array) -> Array:
    """With a rank that does not depend on the signals' units."""
    rows, columns = matrices.equilibrate(gain)
    inverse = la.pinv(rows[:, None] * gain * columns, rtol=RANK_TOLERANCE)
    return np.asarray(columns[:, None] * np.where(np.abs(inverse) > NEGLIGIBLE_ENTRY, inverse, 0) * rows)


def _sizes(problem: Problem, time: float) -> tuple[Array, Array]:
    """Of the inputs, and of the measurements that those make within `time`."""
    low, high, rate = problem.input_limits
    spans = np.minimum(high - low, 2 * rate * time)
    frequency = min(1 / time, NEAR_NYQUIST / problem.plant.dt) if problem.plant.dt else 1 / time
    gains = np.abs(problem.measured_plant.frequency_response(frequency))
    inputs = spans if np.isfinite(spans).all() else matrices.equilibrate(gains)[1]
    return inputs, np.linalg.norm(gains * inputs, axis=1).clip(min=1e-150)  # They are divided by.


def _observer_gain(problem: Problem, controller: System, noise: float, time: float) -> Array:
    """A Kalman filter that blames the excess mostly on the references. It mirrors their unstable zeros."""
    m, (inputs, measured) = controller.shape[0], _sizes(problem, time)
    if not controller.order:
        return np.zeros((0, m))
    references = np.linalg.norm(problem.plant.frequency_response(REFERENCE_FREQUENCY / time) * inputs, axis=1)
    weights = np.r_[references, MEASUREMENT_SHARE * measured]
    B = controller.B[:, : len(weights)] * weights
    D = controller.D[:m, : len(weights)] * weights / inputs[:, None]
    A, scale = matrices.evened(controller.A - np.eye(controller.order))
    A, B, C = A + np.eye(len(A)), B / scale[:, None], controller.C[:m] * scale / inputs[:, None]
    R = D @ D.T + noise**2 * np.eye(m)
    P = la.solve_discrete_are(A.T, C.T, B @ B.T + np.diag(STATE_NOISE * (B**2).sum(axis=1)), R, s=B @ D.T)
    return np.asarray(scale[:, None] * np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + B @ D.T).T).T / inputs)


def _with_model(problem: Problem, controller: System, gain: float, time: float) -> System:
    """Model recovery: a plant model hides the excess, and state feedback makes up for it."""
    (p, m), model = problem.plant.shape, as_measured(problem.measured_plant, controller.dt)
    measured, (inputs, sizes) = model.shape[0], _sizes(problem, time)
    if gain:
        if model.order + model.delays.sum() / model.dt > MAX_RECOVERY_STATES:
            raise UnsupportedError("The delays are too long for state feedback.")
        A, B, C, _ = model.pade(1).matrices
        A, B, C = matrices.balance(A, B * inputs, C / sizes[:, None])
        P = la.solve_discrete_are(A, B, gain * C.T @ C, np.eye(m))
        F = -np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)
        model = System(
            A + B @ F,
            B / inputs,
            block_diag(np.diag(sizes), np.diag(inputs)) @ np.vstack([C, F]),
            dt=model.dt,
        )
    else:
        model = model.mapped(np.eye(measured + m, measured), np.eye(m))
    blocks = {f"hidden:{measured} more": (model, "excess"), "asked": (controller, "r, z - hidden")}
    return diagram({"r": p, "z": measured, "excess": m}, blocks, "asked + more")
