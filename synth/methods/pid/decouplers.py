"""The PID methods: u = D v, where v comes from one PID loop for each output."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.exact.entry import Entry
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti import loop
from unbraid.model.lti.loop import on_error
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.stability import is_stable, rates
from unbraid.model.lti.system import System, append
from unbraid.model.problem import Problem
from unbraid.synth.analysis.pairing import near_rest, sound_pairings
from unbraid.synth.decouplers.inverted_decoupling import padding
from unbraid.synth.decouplers.limits import MAX_ADJUGATE_SIZE, Limits
from unbraid.synth.decouplers.pade_inverse import PadeInverse
from unbraid.synth.decouplers.time_constants import chosen_times, natural_speeds
from unbraid.synth.methods.pid.blocks import Block, as_printed, exact_block, fitted_element, fitted_process
from unbraid.synth.methods.pid.tuning import Loops, in_time_of
from unbraid.synth.region import region_of
from unbraid.synth.synthesis import Synthesis

Elements = dict[tuple[int, int], Block]
Decoupler = Callable[["Paired"], tuple[System, list[Block], str]]

# Each pairing that is tried takes a whole tuning.
MAX_PAIRINGS = 4
# Luyben's rule alone often misses max_sensitivity by a quarter. A miss by this factor points to the pairing.
POOR_SENSITIVITY = 1.5
OTHER_PAIRING = (
    "The pairing is not the one that the relative gains at rest advise, which has no robust tuning."
)
# An entry of the inverse gain under this share of its column is round-off.
NO_GAIN = 1e-9
# Delays are padded as whole numbers of ticks, so that equal ones stay equal.
TICKS_PER_UNIT = 1e9
# Where the plant has no exact inverse of a practical size, "ideal" inverts a Padé model of this order.
IDEAL_PADE_ORDER = 3
# A block is fitted up to this multiple of the plant's own bandwidth, which the loops will not pass.
FITTED_BANDWIDTH = 3


def design(problem: Problem, limits: Limits, decoupler: Decoupler | None) -> Synthesis:
    """PID loops behind the decoupler, which is a method of `Paired`. With None, they drive the inputs."""
    method, plant = problem.options.method, problem.measured_plant
    if (rates(plant.resolvent.poles, plant.dt).real > near_rest(plant)).any():
        raise UnsupportedError(f'"{method}" is for stable and integrating plants. Use method = "auto".')
    sensor = problem.sensor
    if sensor and (
        sensor.shape[0] != sensor.shape[1]
        or not np.allclose(sensor.frequency_response(0), np.eye(sensor.shape[0]))
    ):
        raise UnsupportedError(
            f'"{method}" needs a sensor that reads each output with unit gain at rest. Use method = "auto".'
        )
    # A decoupler undoes most of what the pairing does, but single loops depend on it.
    advised, *others = sound_pairings(plant)[: 1 if decoupler else MAX_PAIRINGS]
    best, peak = _tuned(Paired(problem, limits, advised), decoupler)
    for inputs in others:
        if peak <= POOR_SENSITIVITY * problem.options.max_sensitivity:
            break
        with contextlib.suppress(UnsupportedError):
            other, other_peak = _tuned(Paired(problem, limits, inputs), decoupler)
            if other_peak < peak:
                best, peak = replace(other, notes=(*other.notes, OTHER_PAIRING)), other_peak
    return best


def _tuned(paired: "Paired", form: Decoupler | None) -> tuple[Synthesis, float]:
    """The design for one pairing, and its `Loops.penalized_peak`."""
    problem = paired.problem
    plant = problem.measured_plant
    decoupler, blocks, note = form(paired) if form else paired.multiloop()
    targets = paired.signals if form else paired.names
    hold = 0.0 if plant.dt else problem.target.sample_time or 0.0
    loops = Loops(problem, decoupler, problem.plant.outputs, targets, hold)
    given = None if problem.options.time_constant is None else chosen_times(problem, paired.inputs)
    if not form and not given and (found := loops.by_biggest_log_modulus()):
        pids, times = found[0], list[float]()
        tuning = (
            "The loops have Luyben's BLT tuning: Ziegler-Nichols settings, "
            f"detuned by a factor of {found[1]:.3g}."
        )
    else:
        pids, times = loops.by_lambda(given, problem.options.max_sensitivity)
        lambdas = ", ".join(f"{time:g}" for time in times)
        tuning = f"The loops have lambda tuning, with the closed-loop time constants {lambdas}."
    made = Synthesis(
        controller=on_error(decoupler * loops.controller(pids)),
        formulas=tuple(f"a {'PID' if pid.rate else 'PI'} loop" for pid in pids),
        time_constants=tuple(times),
        loops=tuple(pids),
        blocks=tuple(blocks),
        notes=(note, tuning),
        max_interaction=math.inf,
    )
    return made, loops.penalized_peak(pids)


@dataclass(frozen=True)
class Paired:
    """Each method returns the decoupler from v to all of u, its blocks, and what the user must know of it."""

    problem: Problem
    limits: Limits
    inputs: tuple[int, ...]

    def multiloop(self) -> tuple[System, list[Block], str]:
        return (
            System.gain(self._spread, dt=self._plant.dt),
            [],
            "There is no decoupler: each loop drives one input.",
        )

    def static(self) -> tuple[System, list[Block], str]:
        inverse = np.linalg.inv(self._response[0])
        # Dividing each column by its paired entry also takes out the phase of an integrator.
        pivots = np.where(
            np.abs(np.diag(inverse)) > NO_GAIN * np.abs(inverse).max(axis=0),
            np.diag(inverse),
            np.abs(inverse).max(axis=0),
        )
        gains = (inverse / pivots).real
        elements = {(i, j): Block(gain=float(gains[i, j])) for i, j in np.ndindex(gains.shape)}
        return *self._forward(elements), "The decoupler is a matrix of gains: exact at rest, and only there."

    def simplified(self) -> tuple[System, list[Block], str]:
        count, inverse, exact = len(self.inputs), np.linalg.inv(self._response), self._entries
        adjugate = exact.adjugate()[0] if exact and count <= MAX_ADJUGATE_SIZE else None
        elements = self._elements(
            lambda i, j: (adjugate[i, j], adjugate[j, j]) if adjugate else None,
            inverse / np.diagonal(inverse, axis1=1, axis2=2)[:, None],
        )
        lead = [max(-elements[i, j].delay for i in range(count)) for j in range(count)]
        elements = {
            (i, j): replace(block, delay=round(block.delay + lead[j], 12))
            for (i, j), block in elements.items()
        }
        return *self._forward(elements), "Each input is the sum of the blocks that lead to it."

    def inverted(self) -> tuple[System, list[Block], str]:
        count, G, exact, names = len(self.inputs), self._response, self._entries, self.names
        elements = self._elements(
            lambda i, j: (-exact[i, j], exact[i, i]) if exact else None,
            -G / np.diagonal(G, axis1=1, axis2=2)[:, :, None],
        )
        delays = [
            [
                round(elements[i, j].delay * TICKS_PER_UNIT) if elements[i, j].gain else None
                for j in range(count)
            ]
            for i in range(count)
        ]
        added = np.array(padding(delays, list(range(count))) or [0] * count) / TICKS_PER_UNIT
        inner = [f"{name} (early)" if time else name for name, time in zip(names, added, strict=True)]
        crossing = {
            (i, j): replace(
                block,
                source=inner[j],
                target=inner[i],
                delay=max(round(block.delay + added[j] - added[i], 8), 0),
            )
            for (i, j), block in elements.items()
            if i != j and block.gain
        }
        try:
            closed = System.gain(np.eye(count)).feedback(_matrix(crossing, count), sign=1)
        except InputError:
            closed = None
        if not closed or not is_stable(closed):
            raise UnsupportedError(
                'The inverted decoupler is unstable by itself for this plant. Use "simplified" or "auto".'
            )
        blocks = [Block(source=v, target=u, gain=1.0) for v, u in zip(self.signals, inner, strict=True)]
        late = [
            Block(source=a, target=b, gain=1.0, delay=float(t))
            for a, b, t in zip(inner, names, added, strict=True)
            if t
        ]
        decoupler = self._spread * in_time_of(System.delay(added) * closed, self._plant.dt)
        return (
            decoupler,
            [*blocks, *crossing.values(), *late],
            "Each input is the sum of the blocks that lead to it, from its loop and from the other inputs.",
        )

    def ideal(self) -> tuple[System, list[Block], str]:
        plant = self.problem.plant
        inversion = self.limits.inversion or PadeInverse.of(plant, region_of(self.problem), IDEAL_PADE_ORDER)
        if not inversion or not is_stable(plant):
            raise UnsupportedError('"ideal" would cancel the plant\'s integrators. Use "inverted" or "auto".')
        models = [fitted_process(self._grid, self._response[:, j, j]) for j in range(len(self.inputs))]
        shortest = 0.5 / loop.speeds(plant).max()
        times = [
            as_printed(max(sum(model.lags) / order, shortest))
            for model, order in zip(models, inversion.lag_orders, strict=True)
        ]
        made, gains = inversion.decoupler(times), np.diag(self._response[0]).real
        decoupler = made.model[: plant.shape[1], :] * np.diag(gains)
        seen = "; ".join(f"{gain:.4g} × {text}" for gain, text in zip(gains, made.formulas, strict=True))
        return (
            decoupler,
            [],
            f"The decoupler is the plant's inverse, with {decoupler.order} states and no form in standard "
            f"blocks. The loops see {seen}.",
        )

    @property
    def names(self) -> list[str]:
        return [self.problem.plant.inputs[j] for j in self.inputs]

    @property
    def signals(self) -> list[str]:
        return [f"v{k + 1}" for k in range(len(self.inputs))]

    @property
    def _plant(self) -> System:
        return self.problem.measured_plant

    @property
    def _spread(self) -> Array:
        return np.eye(self._plant.shape[1])[:, self.inputs]

    @property
    def _entries(self) -> TransferMatrix | None:
        exact = self._plant.exact
        return exact.part(columns=self.inputs) if exact and not exact.dt else None

    @cached_property
    def _grid(self) -> Array:
        return np.append(near_rest(self._plant), loop.frequencies(self._plant, per_decade=20))

    @cached_property
    def _response(self) -> Array:
        return self._plant.frequency_response(self._grid)[:, :, self.inputs]

    def _elements(
        self, ratio: Callable[[int, int], tuple[Entry, Entry] | None], responses: Array
    ) -> Elements:
        """Exact where a ratio of entries has the form of a block, and else fitted. Delays may be negative."""
        speed = float(np.exp(np.log(natural_speeds(self._plant, self._grid)).mean()))
        weights = 1 / (1 + (self._grid / (FITTED_BANDWIDTH * speed)) ** 3)
        elements = {}
        for i, j in np.ndindex(responses.shape[1:]):
            parts = ratio(i, j) if i != j else (Entry.of(1), Entry.of(1))
            block = exact_block(parts[0] / parts[1]) if parts and len(parts[1].terms) == 1 else None
            elements[i, j] = block or fitted_element(self._grid, responses[:, i, j], weights)
        return elements

    def _forward(self, elements: Elements) -> tuple[System, list[Block]]:
        live = {
            (i, j): replace(b, source=self.signals[j], target=self.names[i])
            for (i, j), b in elements.items()
            if b.gain
        }
        return self._spread * in_time_of(_matrix(live, len(self.inputs)), self._plant.dt), list(live.values())


def _matrix(elements: Elements, count: int) -> System:
    if not elements:
        return System.gain(np.zeros((count, count)))
    rows, columns = (list(side) for side in zip(*elements, strict=True))
    return append(*(block.as_system() for block in elements.values())).mapped(
        np.eye(count)[:, rows], np.eye(count)[columns]
    )
