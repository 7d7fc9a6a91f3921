"""The feedback loop over frequency. Tuning and verification use the same measures."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from unbraid.model.lti.diagram import diagram
from unbraid.model.lti.matrices import TINY, Array, spectral_radius
from unbraid.model.lti.stability import INTEGRATING, rates
from unbraid.model.lti.stacks import along_stack, squared
from unbraid.model.lti.system import System

# The usual allowance for valves and drives (Skogestad and Postlethwaite, Multivariable Feedback Control).
GAIN_ERROR = 0.2
MAX_CORNERS = 32  # Five errors have this many corners. Of more, only a sample is tried.
# A grid reaches from this far under the slowest mode, where all responses have settled, to this far over
# the fastest, where they have rolled off.
GRID_BELOW, GRID_ABOVE = 300, 30
# A mode whose frequency is this many times its decay rate has a peak that a logarithmic grid may step over.
RESONANT = 3
# The grid has points at these multiples of its decay rate from it, but not on the pole, which may lie on the
# axis. An undamped mode is taken to decay at the given share of its frequency.
AROUND_RESONANCE, LEAST_DAMPING = np.array([-2, -1, -0.4, 0.1, 0.5, 1, 2]), 1e-4
# The grid starts this factor above its lower end, so that no point falls on a round frequency, where a pole
# may lie. It ends the other factor under its upper end, where a sampled loop often has a zero.
OFF_ROUND, UNDER_END = 1.0137, 1 - 1e-7
# The peak of a spectral radius is found to this share. Its bounds come from so many power steps, each with a
# small shift that keeps the vector positive.
PEAK_TOLERANCE, POWER_STEPS, POWER_SHIFT = 1e-4, 6, 1e-3
# In the 64th power of a matrix, an eigenvalue that is 5% under the largest has lost 96% of its weight.
SQUARINGS = 6
# In radians: well over what is left of the loop's phase at the ends of a grid, and well under π.
MAX_TURN = 2.0


def speeds(*systems: System) -> Array:
    """The rates, per unit of time, at which the systems do something. Never empty."""
    found = np.concatenate(
        [np.r_[np.abs(rates(system.resolvent.poles, system.dt)), 1 / system.delays] for system in systems]
    )
    dt = systems[0].dt
    found = found[found > INTEGRATING * (1 / dt if dt else found.max(initial=0.0))]
    return found if len(found) else np.array([1 / dt if dt else 1.0])


def frequencies(*systems: System, per_decade: int = 60, also: ArrayLike = ()) -> Array:
    """A grid over all that the systems do and the speeds in `also`, dense around their resonances."""
    known, dt = np.append(speeds(*systems), also), systems[0].dt
    high = np.pi / dt if dt else GRID_ABOVE * known.max()
    low = min(known.min(), high) / GRID_BELOW
    poles = np.concatenate([rates(system.resolvent.poles, dt) for system in systems])
    ringing = poles[poles.imag > RESONANT * np.abs(poles.real)]
    width = np.maximum(np.abs(ringing.real), LEAST_DAMPING * ringing.imag)
    near = (ringing.imag[:, None] + width[:, None] * AROUND_RESONANCE).ravel()
    grid = np.geomspace(low * OFF_ROUND, high * UNDER_END, math.ceil(per_decade * np.log10(high / low)))
    return np.union1d(grid, near[(near > low) & (near < high)])


def feedback_part(controller: System, outputs: int) -> System:
    """From the measurements to u, with every state of the controller."""
    p, m = controller.shape
    return controller.mapped(np.eye(p), np.eye(m)[:, outputs:])


def on_error(controller: System) -> System:
    """From [r; z] to u, for a controller that sees r - z."""
    identity = np.eye(controller.shape[1])
    return controller * np.hstack([identity, -identity])


def with_feedforward(controller: System, forward: System, references: int) -> System:
    """From [r; z; d; the controller's further inputs] to u. `forward` is from d to [u; what is left in z].

    The feedback does not see what the feedforward knows that it leaves, so nothing is answered twice.
    """
    (m, width), measured = controller.shape, forward.shape[0] - controller.shape[0]
    inputs = {"r": references, "z": measured, "d": forward.shape[1], "more": width - references - measured}
    blocks = {f"ahead:{m} left": (forward, "d"), "back": (controller, "r, z - left, more")}
    return diagram(inputs, blocks, "ahead + back")


def closed(measured: System, feedback: System) -> System:
    """The loop u = feedback z + load, from the load to z. The sign is inside the feedback."""
    return measured.feedback(feedback, sign=1)


def peak(S: Array) -> float:
    """The peak over frequency of the spectral radius of |S|, which no change of units affects."""
    sizes = np.abs(S)
    # A few power steps bound the radius from both sides, so that few frequencies need eigenvalues.
    vector = np.ones((*S.shape[:2], 1))
    for _ in range(POWER_STEPS):
        vector = sizes @ vector + POWER_SHIFT * vector
        vector /= vector.max(axis=1, keepdims=True)
    ratios = (sizes @ vector / vector.clip(min=TINY))[:, :, 0]
    upper = ratios.max(axis=1)
    known = spectral_radius(sizes[[upper.argmax(), ratios.min(axis=1).argmax()]]).max()
    return float(spectral_radius(sizes[upper > known * (1 + PEAK_TOLERANCE)]).max(initial=known))


def radii(sizes: Array) -> Array:
    """The spectral radius of each nonnegative matrix in a stack, to a percent at worst, and quickly."""
    power = _high_power(sizes)[0]
    return np.asarray((power.mT * sizes).sum(axis=(-2, -1)) / np.trace(power, axis1=-2, axis2=-1))


def smooth_radii(sizes: Array) -> tuple[Array, Array]:
    """log trace(Mⁿ)^(1/n), which tends to the logarithm of the spectral radius, and its gradient in M."""
    power, logarithm = _high_power(sizes)
    trace, exponent = (power.mT * sizes).sum(axis=(-2, -1)), 2**SQUARINGS + 1
    return (logarithm + np.log(trace)) / exponent, power.mT / trace[..., None, None]


def _high_power(sizes: Array) -> tuple[Array, Array]:
    """M to the power 2^SQUARINGS over a scale that keeps it finite, and the logarithm of that scale."""
    power, logarithm = along_stack(sizes), np.zeros(sizes.shape[:-2])
    for times in (SQUARINGS // 2, SQUARINGS - SQUARINGS // 2):
        scale = power.sum(axis=(-2, -1))
        power, logarithm = (
            squared(power / scale[..., None, None], times),
            2**times * (logarithm + np.log(scale)),
        )
    return power, logarithm


def has_crossed(ratios: Array) -> Array:
    """Whether two loops differ in their unstable poles, from the ratio of their det(I - G K) over frequency.

    Each pole that crosses the axis turns the ratio by π: at the first frequency if it passes through rest,
    and else by the last one.
    """
    angles = np.angle(ratios)
    wraps = np.rint((angles[..., 1:] - angles[..., :-1]) / (2 * np.pi)).sum(axis=-1)
    first, last = angles[..., 0], angles[..., -1] - 2 * np.pi * wraps
    return np.asarray((np.abs(first) > MAX_TURN) | (np.abs(last) > MAX_TURN))


def sensitivity(measured: System, feedback: System) -> System:
    """From a disturbance on z to z."""
    return System.gain(np.eye(measured.shape[0]), dt=measured.dt).feedback(measured * feedback, sign=1)


def sign_patterns(count: int) -> Array:
    """Rows of ±1, starting with all down and all up: every pattern, or a fixed sample if there are many."""
    if 2**count <= MAX_CORNERS:
        signs = np.array(list(itertools.product([-1, 1], repeat=count)))
    else:
        signs = np.random.default_rng(0).choice([-1, 1], (MAX_CORNERS, count))
        signs[0], signs[-1] = -1, 1
    return np.asarray(signs[np.r_[0, -1, 1 : len(signs) - 1]])


def gain_corners(inputs: int) -> Array:
    """Each actuator's gain off by ±GAIN_ERROR."""
    return np.asarray(1 + GAIN_ERROR * sign_patterns(inputs))


def noise_shares(grid: Array, sample_time: float, *, warped: bool = False) -> Array:
    """The share of a white, sampled noise's variance that lies around each frequency.

    With `warped`, the grid is that of a continuous controller, which Tustin's rule folds into the band.
    """
    middles = (grid[1:] + grid[:-1]) / 2 * sample_time
    edges = 2 * np.arctan(middles / 2) if warped else np.minimum(middles, np.pi)
    return np.asarray(np.diff(np.r_[0, edges, np.pi]) / np.pi)


def output_scales(plant: System, time: float) -> Array:
    """How far the inputs move each output within about `time`."""
    return np.asarray(np.linalg.norm(plant.frequency_response(scale_frequency(plant.dt, time)), axis=1))


def scale_frequency(dt: float, time: float) -> float:
    """That of `output_scales`. In discrete time it stays under the Nyquist frequency."""
    return min(1 / time, 3 / dt) if dt else 1 / time


def largest_coupling(sizes: Array, scales: Array) -> float:
    """The largest of a matrix of effects of references on outputs.

    It is taken in the user's units and in each output's own scale, and the smaller counts: a pascal
    beside a mole fraction is no interaction.
    """
    return float(min(sizes.max(), (sizes * scales / scales[:, None]).max()))
