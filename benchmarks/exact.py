"""The exact methods on 4×4 plants of order 12, beside sympy's exact inverse of the same plant."""

from functools import partial

import numpy as np
from sympy.polys.matrices import DomainMatrix
from timing import header, row, seconds

import unbraid
from unbraid import theory

FUNCTIONS = ["two_dof", "compensator", "interpolation", "state_feedback", "unity_feedback"]


def random_plant(seed, digits):
    """Dense and unstable. Its poles and zeros are irrational, stable and unstable in one polynomial."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(12, 12))
    A -= (np.linalg.eigvals(A).real.max() - 0.3) * np.eye(12)
    return unbraid.System(*(M.round(digits) for M in (A, rng.normal(size=(12, 4)), rng.normal(size=(4, 12)))))


def main():
    header("plant", "method", "formulas, s", "times sympy", "verified design, s")
    for seed, digits in ((0, 1), (1, 4)):
        plant = random_plant(seed, digits)
        entries = theory.matrix(plant).to_sympy()
        peer, _ = seconds(lambda entries=entries: DomainMatrix.from_Matrix(entries).to_field().inv())
        label = f"{digits} decimals"
        row(label, "sympy: the inverse alone", peer, 1, "")
        for name in FUNCTIONS:
            time, _ = seconds(partial(getattr(theory, name), plant))
            dof = 1 if name in ("interpolation", "unity_feedback") else 2
            whole, _ = seconds(
                partial(unbraid.design, plant, method=name.replace("_", "-"), dof=dof, precision="float64")
            )
            row(label, name, time, time / peer, whole)


if __name__ == "__main__":
    main()
