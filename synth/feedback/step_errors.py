"""The integrated absolute error (IAE) of step responses, from their frequency responses."""

import numpy as np

from unbraid.model.lti.matrices import Array

TIMES = 160
# The times run from this share of the fastest channel's response time to this many of the slowest mode's.
FIRST_TIME, LAST_TIME = 0.03, 30.0


class StepErrors:
    """A stable E(s) has the step response e(t) - e(∞) = 2/π ∫ Re(E(jω)/jω) cos(ωt) dω.

    The integrand's first factor is taken as linear between the points of the grid, and then integrated
    exactly, so a coarse grid serves for late times too.
    """

    def __init__(self, grid: Array, fastest: float, slowest: float) -> None:
        times = np.geomspace(FIRST_TIME / fastest, LAST_TIME / slowest, TIMES)[:, None]
        edges = np.append(grid, 2 * grid[-1])  # The factor falls to zero beyond the grid.
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        per_fall = 2 / np.pi * np.sin(middles * times) / times * np.sinc(widths * times / (2 * np.pi))
        self._grid, self._spans = grid, np.gradient(times, axis=0)
        self._transform = np.diff(per_fall, axis=1, prepend=0) / grid

    def integrals(self, E: Array) -> tuple[Array, Array]:
        """The IAE of each entry of responses whose first axis is frequency, and its gradient in Im E."""
        errors = self._transform @ E.imag.reshape(len(E), -1)
        signed = np.sign(errors) * self._spans
        integrals, gradient = (signed * errors).sum(axis=0), self._transform.T @ signed
        return integrals.reshape(E.shape[1:]), gradient.reshape(E.shape)
