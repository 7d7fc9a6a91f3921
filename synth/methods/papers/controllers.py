"""Each paper as a `method` of the plant file: its free parameters tuned, and its controller realised."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import flint
import numpy as np

from unbraid.model.errors import NotDecouplableError, UnsupportedError
from unbraid.model.exact.entry import Entry
from unbraid.model.exact.rational import monic
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti.loop import on_error
from unbraid.model.lti.matrices import Array
from unbraid.model.lti.system import System, append
from unbraid.model.problem import Problem
from unbraid.synth.algebra.fractions import coprime_fractions, states_of
from unbraid.synth.algebra.hermite_interpolation import Interpolation
from unbraid.synth.algebra.modal_form import modal_realization
from unbraid.synth.algebra.ring import Ring
from unbraid.synth.decouplers.adjugate import Adjugate
from unbraid.synth.decouplers.exact_inverse import ExactInverse, diagonal_formulas
from unbraid.synth.decouplers.time_constants import chosen_times, rounded_up, time_constants
from unbraid.synth.feedback.closing import ONE_LOOP, close_loop
from unbraid.synth.feedback.robustness import tuning_model
from unbraid.synth.methods.auto import MAX_EXTRA_LAGS, slowed_note
from unbraid.synth.methods.papers.compensator import compensator
from unbraid.synth.methods.papers.fitting import fitted_map
from unbraid.synth.methods.papers.interpolation import existence, four_blocks
from unbraid.synth.methods.papers.observer import with_observer
from unbraid.synth.methods.papers.state_feedback import Law, StatePlant, algorithm_3
from unbraid.synth.methods.papers.two_dof import TwoDof, two_dof
from unbraid.synth.methods.papers.unity_feedback import unity_feedback
from unbraid.synth.region import region_of
from unbraid.synth.synthesis import Synthesis

# Factors on the tuned time constants. Beyond the last, the loop is no longer worth having.
SLOWDOWNS = (1, 2, 4, 10)


@dataclass(frozen=True)
class PaperDesign:
    """A problem of a size for the exact algebra. `truth` differs from it if it is a Padé model."""

    problem: Problem
    truth: Problem
    slowdown: float
    extra_lags: int

    def two_dof(self) -> Synthesis:
        if self.problem.options.dof == 1 and not self._stable:
            raise UnsupportedError(
                '"two-dof" needs dof = 2 on an unstable plant. With one, use "interpolation".'
            )
        # Only the feedback depends on the sensor, and the verdict has shown that it hides no pole.
        sensor = self._sensor if self._sensor and self._sensor.is_rational else None
        found = two_dof(self._plant, sensor, self._ring)
        if self._plant.is_rational:
            return self._close_loop(found.D @ found.solved, found.diagonal_map())
        return close_loop(self.problem, self._delayed_inverse(found), slowdown=self.slowdown)

    def compensator(self) -> Synthesis:
        if self._plant.shape[0] != self._plant.shape[1]:
            raise UnsupportedError('"compensator" is for square plants. Use "two-dof" or "unity-feedback".')
        found = compensator(self._plant, self._ring)
        if self._stable or self.problem.options.dof == 2:
            return self._close_loop(
                coprime_fractions(self._plant, self._ring).D @ found.pre, found.pre_diagonal
            )
        self._check_unity("compensator")
        T = self._diagonal_map(found.pre_diagonal, found.pole_diagonal)
        free = (T - found.closed_loop()) @ (found.pre_diagonal @ found.pole_diagonal).inverse()
        return self._on_error(found.controller(free), T)

    def unity_feedback(self) -> Synthesis:
        self._check_unity("unity-feedback")
        found, (p, m) = unity_feedback(self._plant, self._ring), self._plant.shape
        delta, theta = found.delta_left @ found.delta_right, found.theta_left @ found.theta_right
        T = self._diagonal_map(delta, theta)
        # With spare inputs, the least-effort Q_A is easier to find from a fraction of low degree than from
        # the form's R.
        if m > p:
            return self._on_error(
                existence(four_blocks(self._plant, None, 1), np.eye(p) > 0, self._ring).controller(T), T
            )
        base = TransferMatrix.identity(p, T.dt) * (found.alpha[0, 0] * found.form.Lambda[p - 1, p - 1])
        return self._on_error(found.controller((T - base) @ (delta @ theta).inverse()), T)

    def interpolation(self) -> Synthesis:
        problem, inverse = self.problem, self._structured
        found = existence(
            four_blocks(self._plant, self._sensor, problem.options.dof), problem.allowed_entries, self._ring
        )
        if not found.exists:
            raise NotDecouplableError(found.reason)
        if problem.options.dof == 2:
            return close_loop(self.truth, inverse, slowdown=self.slowdown)
        T = inverse.maps(self._times)[1]
        if not found.is_reachable(T):
            factors = [found.delta_theta[i, i] for i, _ in found._places]
            T = self._fitted(found._problem, found._places, factors)
            return replace(self._on_error(found.controller(T), T), notes=(ONE_LOOP,))
        return self._on_error(found.controller(T), T)

    def state_feedback(self) -> Synthesis:
        problem, ring, (p, _) = self.problem, self._ring, self._plant.shape
        if problem.options.dof == 1:
            raise UnsupportedError('"state-feedback" treats references and measurements apart. Set dof = 2.')
        if not isinstance(problem.options.structure, str):  # It has no blocks, so it is tuned without them.
            return replace(self, problem=problem.updated(structure="diagonal")).state_feedback()
        order = list(range(p))
        if problem.options.structure == "upper":
            order.reverse()
        A, B, C, D = states_of(problem.plant)
        flip = flint.fmpq_mat(np.eye(p, dtype=int)[order].tolist())
        model = StatePlant((A, B, flip * C, flip * D), ring)
        shapes = [ring.region.lag(self._times[j], 1) for j in order]
        lags = [monic(shape.den) for shape in shapes]
        law = model.triangular(None, lags=lags)
        ahead = TransferMatrix.identity(p, ring.dt)
        note = "State feedback makes the plant triangular (Algorithm 1)."
        chosen: Law = law
        static = model.falb_wolovich(None, lags)
        if problem.options.structure not in ("lower", "upper") and static.stable and static.law:
            chosen, note = static.law, "Static state feedback makes the plant diagonal (Falb and Wolovich)."
        elif problem.options.structure not in ("lower", "upper"):
            second = algorithm_3(law, lags)
            ahead = second.precompensators[0].part(range(p))
            note += (
                f" A pre-compensator of order {second.order} makes it diagonal (Algorithm 3; "
                f"Algorithm 2 would take {model.algorithm_2().order})."
            )
        T = chosen.closed_loop.part(columns=range(p)) @ ahead
        roll_off = TransferMatrix.diagonal(
            [
                shape ** (self.extra_lags + (0 if t.relative_degree else 1))
                for t, shape in zip(T.diagonal_entries(), shapes, strict=True)
            ],
            ring.dt,
        )
        scaling = roll_off @ T.map(ring.region.steady_gain).inverse()
        plant = np.eye(p)[order] * chosen.realization
        measured = problem.sensor.pade(1) * plant if problem.sensor else plant
        core = with_observer(
            measured,
            chosen.F,
            chosen.G[:, :p],
            tuning_model(self.truth, 1 / np.array(self._times)),
            ring.region,
        )
        prefilter = modal_realization((ahead @ scaling).part(columns=order), self._speed)
        return Synthesis(
            controller=core * append(prefilter, System.gain(np.eye(measured.shape[0]), dt=ring.dt)),
            formulas=diagonal_formulas((T @ scaling).part(order, order)),
            time_constants=tuple(self._times),
            notes=(note, "An observer estimates the states, and a constant load for integral action."),
        )

    @cached_property
    def _plant(self) -> TransferMatrix:
        return self.problem.plant.exact_entries()

    @cached_property
    def _sensor(self) -> TransferMatrix | None:
        return self.problem.sensor.exact_entries() if self.problem.sensor else None

    @cached_property
    def _stable(self) -> bool:
        return not region_of(self.problem).forbidden_poles(self.problem.measured_plant)

    @cached_property
    def _times(self) -> list[float]:
        problem = self.problem
        if problem.options.time_constant is not None:
            return chosen_times(problem, [0.0] * problem.plant.shape[0])
        return [rounded_up(time * self.slowdown) for time in time_constants(problem, self._structured)]

    @property
    def _speed(self) -> float:
        return float(np.exp(-np.log(self._times).mean()))

    @cached_property
    def _ring(self) -> Ring:
        return Ring.for_plant(self.problem.plant, region_of(self.problem))

    @cached_property
    def _structured(self) -> ExactInverse:
        """The inverse for the structure that was asked for."""
        return self._inverse(self.problem.allowed_entries)

    def _inverse(self, allowed: Array) -> ExactInverse:
        inverse = ExactInverse.of(self._plant, self.problem.plant.outputs, self._ring, allowed)
        return replace(inverse, extra_lags=self.extra_lags)

    def _close_loop(self, X: TransferMatrix, T: TransferMatrix) -> Synthesis:
        inverse = ExactInverse.of_diagonal(X, T, self.problem.plant.outputs, self._ring)
        inverse = replace(inverse, extra_lags=self.extra_lags)
        return close_loop(self.truth, inverse, slowdown=self.slowdown)

    def _delayed_inverse(self, found: TwoDof) -> Adjugate:
        """The paper's feedforward D N_pi, per unit of each channel, so that tuning can choose Q_d.

        The factor in which delays meet is left out of the channels: its inverse is a loop, not a formula.
        """
        channels = (found.delta_left @ found.delta_right).diagonal_entries()
        # Each is one term times that factor, so the ratio of their first terms is the quotient.
        first = Entry([next(iter(found._mixing))])
        per_unit = [first / Entry([next(iter(channel))]) for channel in channels]
        inverse = replace(
            Adjugate.of(self.problem.plant, self._plant, self._ring.region),
            columns=found.D @ found.solved @ TransferMatrix.diagonal(per_unit, self._ring.dt),
            remainder=found._mixing,
        )
        if not inverse.is_practical:
            raise UnsupportedError("The paper's decoupler is too large to install, or hides an integrator.")
        return inverse

    def _check_unity(self, method: str) -> None:
        if self.problem.sensor:
            raise UnsupportedError(
                f'"{method}" closes a unity feedback loop. With a sensor, use "interpolation".'
            )

    def _diagonal_map(self, delta: TransferMatrix, theta: TransferMatrix) -> TransferMatrix:
        """A diagonal T that delta divides, while theta divides I - T."""
        p, ring = delta.shape[0], self._ring
        if self._stable:
            return self._inverse(np.eye(p) > 0).maps(self._times)[1]
        ones = TransferMatrix([[1]] * p, ring.dt)
        problem = Interpolation(
            (ones * 0).above(theta.inverse() @ ones), delta.inverse().above(theta.inverse()), ring
        )
        return self._fitted(problem, [(j, j) for j in range(p)], [Entry.of(1)] * p)

    def _fitted(
        self, problem: Interpolation, places: list[tuple[int, int]], factors: list[Entry]
    ) -> TransferMatrix:
        orders = self._structured.lag_orders
        return fitted_map(
            problem,
            places,
            factors,
            self.problem.plant,
            self._times,
            orders,
            self.problem.options.max_sensitivity,
        )

    def _on_error(self, controller: TransferMatrix, T: TransferMatrix) -> Synthesis:
        return Synthesis(
            controller=on_error(modal_realization(controller, self._speed)),
            formulas=diagonal_formulas(T),
            time_constants=tuple(self._times),
            notes=() if self._stable else (ONE_LOOP,),
        )


Construction = Callable[[PaperDesign], Synthesis]


def candidates(
    problem: Problem, construction: Construction, truth: Problem | None = None
) -> Iterator[Synthesis]:
    """Slower and slower, unless the user gave the time constants."""
    slowdowns = SLOWDOWNS if problem.options.time_constant is None else (1,)
    lags = (0,) if truth in (None, problem) else range(1, MAX_EXTRA_LAGS + 1)
    for slowdown, extra_lags in itertools.product(slowdowns, lags):
        made = construction(PaperDesign(problem, truth or problem, slowdown, extra_lags))
        yield replace(made, notes=(*made.notes, slowed_note(slowdown))) if slowdown > 1 else made
