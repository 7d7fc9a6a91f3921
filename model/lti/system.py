"""The one system type: state space with internal delays, and its algebra."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unbraid.model.checks import real_array, real_number, refuse_coefficients, signal_names, whole_number
from unbraid.model.errors import InputError, UnsupportedError
from unbraid.model.exact.matrices import delayed_entries, exact_state_space, rational_entries, to_array
from unbraid.model.exact.quotient import quotient
from unbraid.model.exact.rational import Poly, to_float
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti import matrices
from unbraid.model.lti.arguments import Signals, finite_array, fitting_matrices, names_or_numbers, positions
from unbraid.model.lti.delays import TIME_TOLERANCE, pade_matrices, same_times, shift_register
from unbraid.model.lti.matrices import Array, Matrices, block_diag
from unbraid.model.lti.response import Resolvent, transfer_values

# Far over any useful order. It only keeps a mistyped one from filling the memory.
MAX_APPROXIMANT_ORDER = 200


class Formula:
    """The base of `unbraid.s` and its kin. Systems leave it to these to work out what they give together."""


class System:
    """A linear system with exact dead times: the one type for plants, controllers and loops.

    It is a state-space model whose last inputs w and last outputs v are joined through pure delays::

        dx/dt or x[k+1] = A x + B [u; w]
                 [y; v] = C x + D [u; w]        w_i(t) = v_i(t - delays[i])

    To make one from transfer functions or from another library's model, use `unbraid.system`.

    Systems are immutable, and operators join them. ``G * K`` and ``G @ K`` put K in series before G, and
    ``G + H`` and ``G - H`` put two in parallel. ``G / H`` is G times the inverse of H, if that is proper and
    causal. An operand may also be a constant matrix, or a number or an expression in `unbraid.s`, which
    stands for that multiple of the identity. ``G["top", "reflux"]`` picks outputs and inputs by name, index,
    slice or list. ``G(x)`` is the transfer matrix at a complex s or z, or at each of an array of them.

    Parameters
    ----------
    A, B, C, D
        The matrices. With k delays, the last k columns of B and D belong to w, and the last k rows of C and
        D to v. D defaults to zero.
    delays
        The dead times, which are positive and in the model's unit of time. In a discrete system each is at
        least `dt`, and one that is no multiple of `dt` interpolates linearly between its two samples.
    dt
        The sample time in the model's unit of time, or 0 in continuous time.
    inputs, outputs
        The names of u and y. They default to u1, u2, ... and y1, y2, ...

    Attributes
    ----------
    A, B, C, D, delays
        As given, in read-only arrays.
    dt
        As given.
    inputs, outputs
        The names, in tuples.
    shape
        The numbers of outputs and of inputs, without v and w.

    Examples
    --------
    >>> import unbraid
    >>> lag = unbraid.System([[-0.2]], [[0.4]], [[1]], inputs=["steam"], outputs=["temperature"])
    >>> lag(0).real.tolist()  # The steady-state gain.
    [[2.0]]
    >>> lag * unbraid.System.delay([3]).named(inputs=["valve"])
    <System (valve) -> (temperature): 1 states, 1 delays, continuous>
    """

    __array_ufunc__ = None  # So that `array * system` reaches __rmul__.

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike | None = None,
        *,
        delays: ArrayLike = (),
        dt: float = 0.0,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> None:
        self.A, self.B, self.C, self.D = fitting_matrices(A, B, C, D)
        self.delays = finite_array(delays, "delays", 1)
        self.dt = real_number(dt, "dt", least=0)
        count = len(self.delays)
        if count > min(self.D.shape):
            raise InputError(f"{count} delays need as many last rows and columns of D, which has fewer.")
        if count and ((least := self.delays.min()) <= 0 or least < self.dt * (1 - TIME_TOLERANCE)):
            raise InputError(f"delays must be positive, and at least dt; got {self.delays.tolist()}.")
        self.shape = (self.D.shape[0] - count, self.D.shape[1] - count)
        self.outputs = names_or_numbers(outputs, self.shape[0], "outputs", "y")
        self.inputs = names_or_numbers(inputs, self.shape[1], "inputs", "u")
        self.exact: TransferMatrix | None = None
        """Internal. The exact entries, if the system was made from them."""
        self.ideal: TransferMatrix | None = None
        """Internal. The entries of a controller as written, if this system filters their derivatives."""
        self._written: System | None = None  # The plant that this one simplifies, if a Problem made it.

    @classmethod
    def gain(cls, matrix: ArrayLike, *, dt: float = 0.0) -> System:
        """Make the system y = matrix u, which has no states.

        Parameters
        ----------
        matrix
            The gains, with a row for each output and a column for each input.
        dt
            The sample time, or 0 in continuous time.

        Returns
        -------
        System
            The constant gain.

        Examples
        --------
        >>> import unbraid
        >>> unbraid.System.gain([[1, 2, 3], [4, 5, 6]]).shape
        (2, 3)
        """
        return cls([], [], [], matrix, dt=dt)

    @classmethod
    def delay(cls, times: ArrayLike, *, dt: float = 0.0) -> System:
        """Make the system y_i(t) = u_i(t - times[i]).

        Parameters
        ----------
        times
            The dead time of each signal, in units of time and not in samples. A time may be zero.
        dt
            The sample time, or 0 in continuous time.

        Returns
        -------
        System
            The delays side by side, with one input and one output for each time.

        Examples
        --------
        >>> import unbraid
        >>> unbraid.System.delay([3, 0])
        <System (u1, u2) -> (y1, y2): 0 states, 1 delays, continuous>
        """
        times = real_array(times, "times", 1)
        late = np.flatnonzero(times)
        ports = len(times) + np.arange(len(late))
        D = np.diag(np.concatenate([times == 0, np.zeros(len(late))]))
        D[late, ports] = D[ports, late] = 1
        return cls([], [], [], D, delays=times[late], dt=dt)

    @property
    def order(self) -> int:
        """The number of states. Delays are not counted."""
        return len(self.A)

    @property
    def T(self) -> System:
        """The system with the transposed transfer matrix. Its signals have the default names."""
        return System(self.A.T, self.C.T, self.B.T, self.D.T, delays=self.delays, dt=self.dt)

    def named(self, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None) -> System:
        """Rename the signals.

        Parameters
        ----------
        inputs, outputs
            One name for each signal. If a list is left out, those names stay.

        Returns
        -------
        System
            A copy with the new names.

        Examples
        --------
        >>> import unbraid
        >>> G = unbraid.system("2/(5*s+1)")
        >>> G.named(["steam"], ["temperature"]).inputs
        ('steam',)
        """
        renamed = copy.copy(self)
        if outputs is not None and outputs is not self.outputs:
            renamed.outputs = signal_names(outputs, self.shape[0], "outputs", "y")
        if inputs is not None and inputs is not self.inputs:
            renamed.inputs = signal_names(inputs, self.shape[1], "inputs", "u")
        return renamed

    def __call__(self, points: ArrayLike) -> Array:
        """The transfer matrix at complex values of s or z. The shape is that of `points`, then `shape`."""
        x = np.asarray(points, complex)
        H = transfer_values(self.matrices, self.resolvent, self.delays, self.dt, x.ravel())
        return H.reshape(*x.shape, *self.shape)

    def frequency_response(self, frequencies: ArrayLike) -> Array:
        """Evaluate the transfer matrix over frequency, with the true delays.

        Parameters
        ----------
        frequencies
            One frequency or an array of them, in radians per unit of time.

        Returns
        -------
        numpy.ndarray
            Complex gains, indexed by frequency, output and input. For a single number there is no first
            index. At a pole the gain is not finite.

        Examples
        --------
        >>> import unbraid
        >>> G = unbraid.system("2/(5*s+1)")
        >>> G.frequency_response([0, 0.2])[:, 0, 0].round(6).tolist()
        [(2+0j), (1-1j)]
        """
        return self(self.points_at(np.asarray(frequencies, float)))

    def poles(self) -> Array:
        """Find the poles, hidden modes included.

        Returns
        -------
        numpy.ndarray
            The eigenvalues of A, sorted by real part: values of s per unit of time, or values of z. If a
            discrete system has a delay in a loop, its delays count as states.

        Raises
        ------
        InputError
            A continuous system has a delay in a loop, and so infinitely many poles.

        Examples
        --------
        >>> import unbraid
        >>> G = unbraid.system("2/(5*s+1)")
        >>> G.poles().tolist()
        [(-0.2+0j)]
        """
        if self._delays_in_loops().any():
            if self.dt:
                return self.pade(1).poles()
            raise InputError(
                "A delay lies in a loop, so the system has infinitely many poles. "
                "Use .pade(order).poles() for the dominant ones, or unbraid.is_stable(system)."
            )
        return np.sort_complex(np.linalg.eigvals(self.A))

    def pade(self, order: int) -> System:
        """Replace each delay by its Padé approximant. `unbraid.pade` also measures the error of that.

        Parameters
        ----------
        order
            The degree of each approximant's numerator and denominator, from 1 to 200. In discrete time it
            has no effect, since each delay becomes an exact chain of states.

        Returns
        -------
        System
            A system without delays. In continuous time it has `order` more states for each delay.

        Examples
        --------
        >>> import unbraid
        >>> unbraid.system("2*exp(-3*s)/(5*s+1)").pade(4)
        <System (u1) -> (y1): 5 states, 0 delays, continuous>
        """
        order = whole_number(order, "The Padé order", 1, MAX_APPROXIMANT_ORDER)
        if not len(self.delays):
            return self
        parts = [
            shift_register(time / self.dt) if self.dt else pade_matrices(time, order) for time in self.delays
        ]
        return self.with_delays_as(append(*(System(*part, dt=self.dt) for part in parts)))

    def minimal(self, tolerance: float = 1e-10) -> System:
        """Drop unused delays, and the states that are uncontrollable or unobservable.

        A delay counts as an input and an output here, so states are not merged across it. An unstable hidden
        mode is dropped like any other: test stability before this, and not after.

        Parameters
        ----------
        tolerance
            The relative size under which a singular value counts as zero in the tests of rank.

        Returns
        -------
        System
            A system with the same transfer matrix and the same names.

        Examples
        --------
        >>> import unbraid
        >>> G = unbraid.system("2/(5*s+1)")
        >>> (G + G).order, (G + G).minimal().order
        (2, 1)
        """
        used = self.pruned()
        A, B, C = matrices.minimal(used.A, used.B, used.C, tolerance)
        return System(A, B, C, used.D, delays=used.delays, dt=self.dt).named(self.inputs, self.outputs)

    def inverse(self) -> System:
        """Make the system that undoes this one.

        Returns
        -------
        System
            The inverse, whose inputs have the names of these outputs, and the other way round. It is
            unstable if this system has unstable zeros.

        Raises
        ------
        InputError
            The direct feedthrough from u to y is not square and invertible, so no inverse is proper and
            causal.

        Examples
        --------
        >>> import unbraid
        >>> unbraid.system("(s+2)/(s+1)").inverse().poles().tolist()
        [(-2+0j)]
        """
        p, m = self.shape
        try:
            gain = matrices.inverse(self.D[:p, :m])
        except np.linalg.LinAlgError:
            raise InputError(
                "The system has no proper, causal inverse: its instantaneous gain is not invertible. "
                "unbraid.analyze gives the delays and lags that an inverse needs."
            ) from None
        n = self.order
        whole = np.block([[self.A, self.B], [self.C, self.D]])
        # Express [x; u; w] by [x; y; w], and let u take the place of y among the outputs.
        swap = np.eye(len(whole))
        swap[n : n + m] = np.hstack([-gain @ self.C[:p], gain, -gain @ self.D[:p, m:]])
        whole = whole @ swap
        whole[n : n + m] = swap[n : n + m]
        parts = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
        return System(*parts, delays=self.delays, dt=self.dt, inputs=self.outputs, outputs=self.inputs)

    def feedback(self, other: System | ArrayLike = 1.0, *, sign: float = -1.0) -> System:
        """Close the loop y = G (u + sign H y), where G is this system and H is `other`.

        Parameters
        ----------
        other
            The return path: a system, a constant matrix, or a number for that multiple of the identity.
        sign
            -1 for negative feedback, and 1 for positive feedback.

        Returns
        -------
        System
            The closed loop from u to y, with the true delays and this system's names.

        Raises
        ------
        InputError
            The shapes or the sample times do not fit, or the loop is ill-posed.

        Examples
        --------
        >>> import unbraid
        >>> G = unbraid.system("2/(5*s+1)")
        >>> G.feedback(2).poles().round(6).tolist()
        [(-1+0j)]
        """
        (p, m), back = self.shape, self._operand(other, self.shape[0])
        if back.shape != (m, p):
            raise InputError(f"Feedback around a {p}×{m} system must be {m}×{p}; got {_size(back)}.")
        wiring = np.block([[np.zeros((m, p)), sign * np.eye(m)], [np.eye(p), np.zeros((p, m))]])
        loop = wire([self, back], wiring, np.eye(m + p, m), np.eye(p, p + m))
        return loop.named(self.inputs, self.outputs)

    def __mul__(self, other: System | ArrayLike) -> System:
        if isinstance(other, Formula):
            return NotImplemented
        first = self._operand(other, self.shape[1])
        (p, k), m = self.shape, first.shape[1]
        if first.shape[0] != k:
            raise InputError(f"In series, a {_size(self)} system cannot follow a {_size(first)} one.")
        wiring = np.zeros((k + m, p + k))
        wiring[:k, p:] = np.eye(k)
        chain = wire([self, first], wiring, np.eye(k + m, m, -k), np.eye(p, p + k))
        return chain.named(self.inputs if isinstance(other, Real) else first.inputs, self.outputs)

    def __rmul__(self, other: ArrayLike) -> System:
        return self * other if isinstance(other, Real) else self._operand(other, self.shape[0]) * self

    def __add__(self, other: System | ArrayLike) -> System:
        if isinstance(other, Formula):
            return NotImplemented
        (p, m), beside = self.shape, self._operand(other, self.shape[0])
        if beside.shape != self.shape:
            raise InputError(f"In parallel, the shapes must agree; got {_size(self)} and {_size(beside)}.")
        both = append(self, beside).mapped(np.tile(np.eye(p), 2), np.tile(np.eye(m), (2, 1)))
        return both.named(self.inputs, self.outputs)

    def __truediv__(self, other: System | ArrayLike) -> System:
        if isinstance(other, Formula):
            return NotImplemented
        divisor = self._operand(other, 1)
        size = divisor.shape[0]
        if divisor.shape not in ((1, 1), (self.shape[1],) * 2):
            raise InputError(
                f"A {_size(self)} system cannot be divided by a {_size(divisor)} one. The divisor must be "
                "square, with as many inputs as the dividend or with one."
            )
        append(self, divisor)  # Checks the sample times.
        if not divisor.order and not len(divisor.delays) and size == 1 and divisor.D.any() and not self.exact:
            return self * float(1 / divisor.D.item())
        result = self._over_shared_states(divisor) or self._over(divisor)
        return result.named(divisor.outputs if size > 1 else self.inputs, self.outputs)

    def __rtruediv__(self, other: ArrayLike) -> System:
        return self._operand(other, self.shape[1]) / self

    __radd__ = __add__
    __matmul__ = __mul__
    __rmatmul__ = __rmul__

    def __neg__(self) -> System:
        return self * -1.0

    def __sub__(self, other: System | ArrayLike) -> System:
        if isinstance(other, Formula):
            return NotImplemented
        return self + -self._operand(other, self.shape[0])

    def __rsub__(self, other: ArrayLike) -> System:
        return -self + other

    def __getitem__(self, key: tuple[Signals, Signals]) -> System:
        rows, columns = positions(key[0], self.outputs), positions(key[1], self.inputs)
        part = self.mapped(np.eye(self.shape[0])[rows], np.eye(self.shape[1])[:, columns]).pruned()
        return part.named([self.inputs[j] for j in columns], [self.outputs[i] for i in rows])

    def to_control(self) -> Any:
        """Convert to state space of python-control.

        That library has no delays, so apply `pade` first to a continuous system that has any. Discrete
        delays become states. It allows no point in a signal's name, so "FIC101.OP" becomes "FIC101_OP".

        Returns
        -------
        control.StateSpace
            The same system, with its sample time and names.

        Examples
        --------
        >>> import unbraid
        >>> unbraid.system("2*exp(-3*s)/(5*s+1)").pade(2).to_control().nstates
        3
        """
        import control

        plain = self._for_python_control()
        return control.ss(*plain.matrices, plain.dt, inputs=list(plain.inputs), outputs=list(plain.outputs))

    def to_control_tf(self) -> Any:
        """Convert to a transfer function of python-control. Delays and names are treated as in `to_control`.

        Returns
        -------
        control.TransferFunction
            The same system, with each entry in lowest terms.

        Raises
        ------
        UnsupportedError
            The entries would have to be worked out from more than 100 states.

        Examples
        --------
        >>> import unbraid
        >>> G = unbraid.system("2/(5*s+1)")
        >>> G.to_control_tf().den[0][0].tolist()
        [1.0, 0.2]
        """
        import control

        def descending(poly: Poly) -> list[float]:
            return [to_float(c) for c in reversed(poly.coeffs())] or [0.0]

        plain = self._for_python_control()
        rows = (plain.exact or rational_entries(plain.matrices, plain.dt)).rows
        num = [[descending(entry.num) for entry in row] for row in rows]
        den = [[descending(entry.den) for entry in row] for row in rows]
        return control.tf(num, den, plain.dt, inputs=list(plain.inputs), outputs=list(plain.outputs))

    def __repr__(self) -> str:
        time = f"dt={self.dt:g}" if self.dt else "continuous"
        signals = f"({', '.join(self.inputs)}) -> ({', '.join(self.outputs)})"
        return f"<System {signals}: {self.order} states, {len(self.delays)} delays, {time}>"

    @property
    def matrices(self) -> Matrices:
        """Internal. A, B, C and D."""
        return self.A, self.B, self.C, self.D

    @cached_property
    def resolvent(self) -> Resolvent:
        """Internal. Evaluates the rational part, from [u; w] to [y; v], at many points."""
        return Resolvent(*self.matrices)

    @classmethod
    def with_input_delays(cls, entries: TransferMatrix) -> System:
        """Internal. Proper, causal entries as the least state space behind delayed copies of the inputs."""
        (p, m), dt = entries.shape, entries.dt
        taps = sorted(
            {(j, time) for row in entries.rows for j, entry in enumerate(row) for time in entry.terms}
        )
        if not taps:
            return cls.gain(np.zeros((p, m)), dt=dt)
        terms = [
            (i, k, row[j].terms[time])
            for i, row in enumerate(entries.rows)
            for k, (j, time) in enumerate(taps)
            if time in row[j].terms
        ]
        A, B, C, D = (to_array(M) for M in exact_state_space(terms, (p, len(taps))))
        late = cls.delay([to_float(time) for _, time in taps], dt=dt)
        copies = late.mapped(np.eye(len(taps)), np.eye(m)[[j for j, _ in taps]])
        return cls(*matrices.balance(A, B, C), D, dt=dt) * copies

    def exact_entries(self) -> TransferMatrix:
        """Internal. The entries as they were typed, or else worked out exactly from the matrices."""
        if self.exact is not None:
            return self.exact
        plain = self.pade(1) if self.dt else self
        return delayed_entries(plain.matrices, plain.delays, plain.dt)

    def _over_shared_states(self, divisor: System) -> System | None:
        """A quotient such as L/(I + L), whose parts have the same states and delays, with one copy."""
        (p, m), size = self.shape, divisor.shape[0]
        mine = self.A, self.B, self.C[p:], self.D[p:], self.delays
        theirs = divisor.A, divisor.B, divisor.C[size:], divisor.D[size:], divisor.delays
        if size != m or (self.exact and divisor.exact) or not all(map(np.array_equal, mine, theirs)):
            return None
        # The inverse of [I G; 0 H] is [I -G/H; 0 1/H].
        B = np.hstack([np.zeros((self.order, p)), self.B])
        D = np.hstack([np.eye(p + len(divisor.D), p), np.vstack([self.D[:p], divisor.D])])
        both = System(self.A, B, np.vstack([self.C[:p], divisor.C]), D, delays=self.delays, dt=self.dt)
        try:
            return both.inverse().mapped(-np.eye(p, p + m), np.eye(p + m, m, -p))
        except InputError:
            return None

    def _over(self, divisor: System) -> System:
        """The quotient by way of exact entries, in which common factors and delays cancel."""
        p, m = self.shape
        try:
            forward, echo = quotient(self.exact_entries(), divisor.exact_entries())
        except UnsupportedError:
            return self * append(*[divisor.inverse()] * (m // divisor.shape[0]))
        if not echo:
            result = System.with_input_delays(forward)
            result.exact = forward
            return result
        # y = forward u + echo y, as one system, so that the two share their poles.
        both = System.with_input_delays(forward.beside(TransferMatrix.diagonal([echo] * p, self.dt)))
        return wire([both], np.eye(m + p, p, -m), np.eye(m + p, m), np.eye(p))

    def _for_python_control(self) -> System:
        """Without delays, and with "_" for each "." in a name, and more of them if that name is taken."""
        if len(self.delays) and not self.dt:
            raise InputError(
                f"python-control has no delays, and this system has {len(self.delays)}. "
                "Approximate them first, with .pade(order)."
            )
        renamed = {name: name for name in (*self.inputs, *self.outputs)}
        for name in [name for name in renamed if "." in name]:
            new = name.replace(".", "_")
            while new in renamed.values():
                new += "_"
            renamed[name] = new
        inputs, outputs = [renamed[name] for name in self.inputs], [renamed[name] for name in self.outputs]
        return self.named(inputs, outputs).pade(1)

    def points_at(self, frequencies: Array) -> Array:
        """Internal. The values of s or z at frequencies in radians per unit of time."""
        return np.exp(1j * frequencies * self.dt) if self.dt else 1j * frequencies

    def _operand(self, other: System | ArrayLike, size: int) -> System:
        if isinstance(other, System):
            return other
        refuse_coefficients(other, "The operand")
        return System.gain(float(other) * np.eye(size) if isinstance(other, Real) else other, dt=self.dt)

    def mapped(self, left: Array, right: Array) -> System:
        """Internal. left * self * right, for constant matrices."""
        return _mapped(self.matrices, self.delays, self.dt, left, right)

    def _graph(self) -> Array:
        """How the states and the delayed signals drive one another."""
        p, m = self.shape
        return np.block([[self.A, self.B[:, m:]], [self.C[p:], self.D[p:, m:]]])

    def _delays_in_loops(self) -> Array:
        if not len(self.delays):
            return np.zeros(0, bool)
        return matrices.on_cycle(self._graph())[self.order :]

    def pruned(self, *, keep_states: bool = False) -> System:
        """Internal. Without the states and delays that lie on no path from an input to an output.

        With `keep_states`, hidden modes stay, and so do the delays that they drive or are driven by.
        """
        (p, m), n = self.shape, self.order
        driven = np.asarray(np.vstack([self.B[:, :m], self.D[p:, :m]]).any(axis=1))
        seen = np.asarray(np.hstack([self.C[:p], self.D[:p, m:]]).any(axis=0))
        if keep_states:
            driven[:n] = seen[:n] = True
        used = matrices.on_path(self._graph(), driven, seen)
        x, w = slice(n) if keep_states else used[:n], used[n:]
        rows, columns = np.r_[np.ones(p, bool), w], np.r_[np.ones(m, bool), w]
        parts = self.A[x][:, x], self.B[x][:, columns], self.C[rows][:, x], self.D[rows][:, columns]
        return System(*parts, delays=self.delays[w], dt=self.dt)

    def with_delays_as(self, substitute: System) -> System:
        """Internal. With `substitute` from v to w, in place of the delays."""
        (p, m), k = self.shape, len(self.delays)
        wiring = np.zeros((m + 2 * k, p + 2 * k))
        wiring[m:, p:] = np.roll(np.eye(2 * k), k, axis=0)
        parts = [System(*self.matrices, dt=self.dt), substitute]
        joined = wire(parts, wiring, np.eye(m + 2 * k, m), np.eye(p, p + 2 * k))
        return joined.named(self.inputs, self.outputs)


def check_is_system(given: Any, function: str) -> None:
    if not isinstance(given, System):
        raise InputError(
            f"{function} takes a System, but this is a {type(given).__name__}. Make one with unbraid.system."
        )


def append(*systems: System) -> System:
    """The systems side by side, unconnected."""
    parts, delays = _side_by_side(systems)
    return System(*parts, delays=delays, dt=systems[0].dt)


def _side_by_side(systems: Sequence[System]) -> tuple[Matrices, Array]:
    """The matrices and the delays."""
    dt = systems[0].dt
    if any(system.dt != dt and not same_times(system.dt, dt) for system in systems):
        times = sorted({system.dt for system in systems})
        raise InputError(f"Systems with the sample times {times} cannot be joined; use unbraid.sample first.")
    A, B, C, D = (block_diag(*blocks) for blocks in zip(*(one.matrices for one in systems), strict=True))

    def delays_last(axis: int) -> Array:
        is_delay = [k >= system.shape[axis] for system in systems for k in range(system.D.shape[axis])]
        return np.array(is_delay).argsort(kind="stable")

    rows, columns = delays_last(0), delays_last(1)
    delays = np.concatenate([system.delays for system in systems])
    return (A, B[:, columns], C[rows], D[rows][:, columns]), delays


def _mapped(parts: Matrices, delays: Array, dt: float, left: Array, right: Array) -> System:
    (A, B, C, D), through = parts, np.eye(len(delays))
    L, R = block_diag(left, through), block_diag(right, through)
    return System(A, B @ R, L @ C, L @ D @ R, delays=delays, dt=dt)


def wire(parts: Sequence[System], wiring: Array, into: Array, out: Array) -> System:
    """Feed the parts with `wiring` @ (their outputs) + `into` @ u; the result is `out` @ (their outputs)."""
    (A, B, C, D), delays = _side_by_side(parts)
    W = block_diag(wiring, np.zeros((len(delays),) * 2))
    identity, through = np.eye(len(D)), D @ W
    try:
        solved = matrices.inverse(identity - through) if through.any() else identity
    except np.linalg.LinAlgError:
        raise InputError(
            "The loop is ill-posed: its instantaneous gain is one. Add a lag or a delay to it."
        ) from None
    C, D, BW = solved @ C, solved @ D, B @ W
    return _mapped((A + BW @ C, B + BW @ D, C, D), delays, parts[0].dt, out, into)


def _size(system: System) -> str:
    return "×".join(map(str, system.shape))
