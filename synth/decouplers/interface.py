"""What every way of inverting a plant delivers: the limits of its channels, and decouplers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from unbraid.model.exact.formula import complex_text
from unbraid.model.lti.matrices import rest_point
from unbraid.model.lti.system import System

# Two computed roots that differ by less than this share of their size are the same root.
SAME_ROOT = 1e-6


@dataclass(frozen=True, kw_only=True)
class Channel:
    """The limits that decoupling puts on one channel, which is the response from a reference to its output.

    No decoupling controller can remove this delay, this relative degree or these zeros from the response.
    For a square plant they are what makes the matching column of G⁻¹ causal, proper and stable.

    Attributes
    ----------
    output : str
        The name of the output.
    delay : float
        The least dead time, in the plant's unit of time. In discrete time it is 0, and the delay counts
        in `relative_degree`.
    relative_degree : int
        The least excess of poles over zeros. In discrete time it is a number of samples.
    zeros : tuple of complex
        The unstable zeros, as values of s or z, repeated by multiplicity: those in the closed right
        half-plane, or on and outside the unit circle. `decay_rate` and `radius` widen that region.
    chain : bool
        Whether the plant's delays cause infinitely many such zeros. `zeros` then holds the slowest few.

    Examples
    --------
    >>> import unbraid
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> channel = unbraid.analyze(plant).channels[0]
    >>> channel.delay, channel.relative_degree, channel.zeros
    (0.0, 1, ((1+0j),))
    >>> channel.least_response_time(dt=0)
    2.0
    """

    output: str
    delay: float
    relative_degree: int
    zeros: tuple[complex, ...] = ()
    chain: bool = False

    def least_response_time(self, dt: float) -> float:
        """The mean response time that the delay and the unstable zeros cause by themselves.

        It is the integral of the error after a unit step, if the channel has no lag and each zero has a
        pole at its mirror image. In continuous time a zero at z adds Re(2/z) to the delay.

        Parameters
        ----------
        dt : float
            The plant's sample time, or 0 for a continuous plant.

        Returns
        -------
        float
            The time, in the plant's unit of time.
        """
        zeros = [zero for zero in self.zeros if zero != rest_point(dt)]
        if dt:
            return dt * (self.relative_degree + sum(((z + 1) / (z - 1)).real for z in zeros))
        return self.delay + sum(max((2 / zero).real, 0.0) for zero in zeros)

    def __str__(self) -> str:
        listed = complex_text(list(self.zeros))
        zeros = f"unstable zeros at {listed}" if self.zeros else "no unstable zeros"
        if self.chain:
            zeros = "infinitely many unstable zeros" + (f", the slowest at {listed}" if listed else "")
        return f"{self.output}: delay {self.delay:.6g}, relative degree {self.relative_degree}, {zeros}"


@dataclass(frozen=True)
class Decoupler:
    """A stable model from r to [u; y]: the feedforward X, and the map T = G X, which is I at rest."""

    model: System
    formulas: tuple[str, ...]
    notes: tuple[str, ...] = ()


class Inversion(Protocol):
    """One way to invert a plant. It gives a decoupler for any time constants of the channels."""

    @property
    def channels(self) -> tuple[Channel, ...]: ...

    @property
    def lag_orders(self) -> tuple[int, ...]:
        """Channel j depends on its time constant only through `Region.lag(τ, lag_orders[j])`."""

    def decoupler(self, time_constants: Sequence[float]) -> Decoupler: ...


def least_lags(channels: Sequence[Channel]) -> tuple[int, ...]:
    """At least one, so that the loop rolls off."""
    return tuple(max(channel.relative_degree, 1) for channel in channels)


def without_set_point(channels: Sequence[Channel], dt: float) -> list[str]:
    """The outputs whose channels have a zero at rest, so that no constant input holds them where asked."""
    return [channel.output for channel in channels if rest_point(dt) in channel.zeros]
