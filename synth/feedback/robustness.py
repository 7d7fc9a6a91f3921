"""How a feedback does on the set of plants, over frequency and with the true delays."""

import itertools
import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from unbraid.model.lti import loop, matrices
from unbraid.model.lti.matrices import TINY, Array
from unbraid.model.problem import Problem
from unbraid.model.uncertainty.plant_set import Member, PlantSet
from unbraid.model.uncertainty.responses import SetResponse
from unbraid.model.uncertainty.worst_case import WorstCase, allowance

# What it counts, as a factor, if errors within the set can make the loop unstable.
FRAGILE = 10.0
# Where the limits cannot be met, half the load error is worth 7% more sensitivity.
LOAD_WEIGHT = 0.1
GRID_DENSITY = 30  # Frequencies per decade.
# The quick score tries so many patterns of the actuators' errors, which are all that three inputs have, and
# as many alternative models.
QUICK_CORNERS = 8
# A delay's ripples get this many points in each radian, up to this multiple of the fastest channel's speed.
# It is at least the last number of radians of the longest delay, by which a 10% error has turned it round.
RIPPLE_POINTS, RIPPLE_REACH, MAX_RIPPLE_POINTS, LEAST_RADIANS = 5, 6, 400, 30
# Beyond this scaled gain, chains of integrators leave nothing but round-off of the sensitivity.
MAX_GAIN = 1e9
# A sample time that is still to be chosen is at most this share of the fastest response; shorter is quieter.
LONGEST_SAMPLE = 0.1
# At this product of sample time and speed, the hold costs 17° of phase. The tuning does not adapt to more:
# verification then refuses the sample time, and names one that passes.
LONGEST_HOLD = 0.6
# A sample time that is still to be chosen is taken as this share of the fastest response or unstable mode.
# Otherwise the feedback could run far ahead of the channels, and need a much shorter one than they do.
ASSUMED_SAMPLE = 0.03
# The options that choose the decoupler. They reach a tuning only through its speeds and its response.
DECOUPLER_OPTIONS = ("method", "structure", "dof", "pade", "time_constant")
# The settings of the target that reach a tuning only through its speeds and its limits on noise, if at all.
NOT_TUNED_FOR = (
    "precision",
    "discretization",
    "prewarp",
    "u_min",
    "u_max",
    "rate_max",
    "y_max",
    "manual",
    "tracking",
)


@dataclass(frozen=True, order=True)
class Score:
    excess: float  # The factor by which the loop passes its limits on sensitivity and noise, or 1.
    load: float = math.inf  # About the integrated error after steps of all loads, in scaled units.
    nominal: float = 1.0  # The part of the excess that the sensitivity on the model has already.

    @property
    def passes(self) -> bool:
        return self.excess <= 1

    @property
    def price(self) -> float:
        """For choosing among loops that miss their limits."""
        return float(self.excess * self.load**LOAD_WEIGHT)


class TuningModel:
    """A set of plants from u to z over frequency, scaled at the intended speeds of the channels."""

    def __init__(self, plants: PlantSet, speeds: Array, hold: float = 0.0, used: Array | None = None) -> None:
        """`hold` is the sample time of the code, or 0 to leave sampling out.

        `used` marks the inputs that the feedback may move; by default all.
        """
        problem = plants.problem
        self.plants, self.speeds, self.hold = plants, speeds, hold
        self.plant, self.max_sensitivity = problem.measured_plant, problem.options.max_sensitivity
        self.used = np.ones(self.plant.shape[1], bool) if used is None else used
        self.grid = self.frequencies(GRID_DENSITY, RIPPLE_POINTS)
        self.G = self.plant.frequency_response(self.grid)
        self.rows, self.columns = self.scales(speeds)
        sizes = np.linalg.norm(self.rows[:, None] * self.G * self.columns, axis=(1, 2))
        usable = (sizes < MAX_GAIN) | (self.grid > speeds.min() / 30)
        self.grid, self.G = self.grid[usable], self.G[usable]
        self.responses = SetResponse(plants, self.grid)
        # To a controller that is sampled by Tustin's rule, the hold is a zero at 2/hold. That is half a
        # sample of delay, and a gain that stops falling near the Nyquist frequency.
        self.held = (1 - 0.5j * self.grid * hold)[:, None, None]
        if self.plant.D[: self.G.shape[1], : self.G.shape[2]].any():  # A direct term is read a sample late.
            self.held /= self.held.conj()
        self.loads = self.G * self.columns
        if load := problem.disturbance:
            Gd = (problem.sensor * load if problem.sensor else load).frequency_response(self.grid)
            sizes = np.linalg.norm(self.rows[:, None] * self.size_near(speeds, Gd), axis=0)
            self.loads = np.concatenate([self.loads, Gd / sizes.clip(min=TINY)], axis=2)

    @property
    def made_from(self) -> tuple[object, ...]:
        """All that a tuning depends on. Another method or arithmetic need not take a new one."""
        problem = self.plants.problem
        rest = {item.name: getattr(problem, item.name) for item in fields(problem)}
        rest |= {"name": "", "source": "", "scenarios": (), "study": None, "controller": None}
        rest["options"] = vars(problem.options) | dict.fromkeys(DECOUPLER_OPTIONS)
        rest["target"] = vars(problem.target) | dict.fromkeys(NOT_TUNED_FOR)
        return rest, self.noise_weights, self.speeds, self.hold, self.used

    @property
    def resolved(self) -> float:
        """The frequency up to which the grid follows the phases of the delays."""
        if not len(self.plant.delays):
            return math.inf
        return float(max(RIPPLE_REACH * self.speeds.max(), LEAST_RADIANS / self.plant.delays.max()))

    def frequencies(self, per_decade: int, per_radian: float) -> Array:
        """A logarithmic grid, and an even one for the ripples of the delays, which the first steps over."""
        grid = loop.frequencies(
            self.plant, per_decade=per_decade, also=np.outer(self.speeds, [0.1, 10]).ravel()
        )
        if not len(self.plant.delays):
            return grid
        top = min(self.resolved, grid[-1])
        count = min(
            per_radian * top * self.plant.delays.max(), MAX_RIPPLE_POINTS * per_radian / RIPPLE_POINTS
        )
        return np.union1d(grid, np.linspace(0, top, int(count) + 2)[1:])

    def size_near(self, speeds: Array, response: Array) -> Array:
        """Each row's gains around its own speed, as a geometric mean that no resonance can upset."""
        distance = np.log(self.grid[:, None] / np.minimum(speeds, self.grid[-1]))
        weights = np.exp(-2 * distance**2) * np.gradient(np.log(self.grid))[:, None]
        logarithms = np.log(np.abs(response).clip(min=1e-150))
        return np.asarray(np.exp(np.einsum("wi,wij->ij", weights / weights.sum(axis=0), logarithms)))

    def scales(self, speeds: Array) -> tuple[Array, Array]:
        return matrices.equilibrate(self.size_near(speeds, self.G))

    def effort(self, response: Array) -> float:
        """The peak gain of a map from outputs to inputs, from the slowest channel's speed up."""
        fast = response[self.grid >= min(self.speeds.min() / 3, self.grid[-1])]
        return float(np.linalg.norm(fast / self.columns[:, None] / self.rows, axis=(1, 2)).max())

    @cached_property
    def noise_weights(self) -> Array:
        """Times |K S|², and summed over frequency and measurements: each input's variance over its limit."""
        problem = self.plants.problem
        step = self.plant.dt or problem.target.sample_time or LONGEST_SAMPLE / self.speeds.max()
        noise = np.zeros(self.plant.shape[0]) + (problem.uncertainty.noise or 0.0)
        shares = loop.noise_shares(self.grid, step, warped=not self.plant.dt)
        return np.asarray(shares[:, None, None] * np.outer(1 / problem.input_noise_limits, noise) ** 2)

    def limit(self, member: Member) -> float:
        """The peak sensitivity that is allowed on this plant."""
        return self.max_sensitivity * allowance(self.plants, member)

    def score(
        self, K: Array, model: Array | None = None, *, give_up: float = math.inf, search: bool = True
    ) -> Score:
        """K is known to stabilise `model`, or else the plant. Past `give_up` the excess is a lower bound.

        Without `search`, only a few fixed corners of the set are tried.
        """
        identity, held = np.eye(self.G.shape[1]), K * self.held
        reference = np.linalg.slogdet(identity - (self.G if model is None else model) @ K)[0]
        difference = identity - self.G @ held
        if loop.has_crossed(np.linalg.slogdet(difference)[0] / reference):
            return Score(math.inf)
        excess = nominal = max(loop.peak(np.linalg.inv(difference)) / self.max_sensitivity, 1.0)
        if excess > give_up:
            return Score(excess)
        case = WorstCase(self.responses, held)
        for found in case.each_source() if search else case.tried(self._corners):
            excess = max(excess, min(found.peak / self.limit(found.member), FRAGILE * nominal))
        S = np.linalg.inv(identity - self.G @ K)
        excess = max(excess, math.sqrt((self.noise_weights * np.abs(K @ S) ** 2).sum(axis=(0, 2)).max()))
        errors = np.abs(self.rows[:, None] * (S @ self.loads)) / self.grid[:, None, None]
        return Score(excess, float(errors.max(axis=0).sum()), nominal)

    @cached_property
    def _corners(self) -> list[Member]:
        """The actuators off in a few patterns; the model's errors all up, and all down; some alternatives."""
        plants, count = self.plants, self.G.shape[2]
        corners = []
        for signs in itertools.islice(loop.sign_patterns(count), QUICK_CORNERS):
            corners.append(Member(plants.spreads * plants.actuators))
            corners[-1].errors[plants.actuators] *= signs
        if (spreads := plants.spreads * ~plants.actuators).any():
            corners += [Member(spreads), Member(-spreads)]
        return corners + [Member(0 * spreads, k) for k in range(1, len(plants.models))][:QUICK_CORNERS]


def tuning_model(problem: Problem, speeds: Array, used: Array | None = None) -> TuningModel:
    """For channels of these speeds, with the hold of the sample time that is given or to be expected."""
    if problem.sensor:
        speeds = np.full(problem.sensor.shape[0], np.exp(np.log(speeds).mean()))
    plant, hold = problem.measured_plant, problem.target.sample_time
    if plant.dt:
        hold = 0.0
    elif not hold:
        poles = plant.resolvent.poles
        hold = ASSUMED_SAMPLE / max(speeds.max(), np.abs(poles[poles.real > 0]).max(initial=0.0))
    return TuningModel(PlantSet(problem), speeds, hold if hold * speeds.max() < LONGEST_HOLD else 0.0, used)
