"""Entries that share an unstable pole only to the digits of their coefficients."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import designed_into, shared

import unbraid


def unstable_state_space(seed, size=2):
    """Three stable modes and one unstable, in random coordinates."""
    rng = np.random.default_rng(seed)
    poles = np.r_[rng.uniform(0.1, 0.4), -rng.uniform(1, 1.5) * np.array([1, 2.5, 6])]
    basis = rng.normal(size=(4, 4))
    A = basis @ np.diag(poles) @ np.linalg.inv(basis)
    return control.ss(A, rng.normal(size=(4, size)), rng.normal(size=(size, 4)), 0), poles[0]


def typed(G, digits):
    def polynomial(coefficients):
        return "+".join(f"({c:.{digits}g})*s**{k}" for k, c in enumerate(coefficients[::-1]))

    return [
        [f"({polynomial(num)})/({polynomial(den)})" for num, den in zip(*row, strict=True)]
        for row in zip(G.num, G.den, strict=True)
    ]


def unstable_poles(plant):
    return [pole for pole in plant.poles() if pole.real > 0]


def test_the_reactor_with_five_digits_has_one_unstable_pole(tmp_path):
    design = designed_into(tmp_path, shared("cases/rounded_pole.toml"))
    assert design.problem.plant.order == 3
    assert_allclose(unstable_poles(design.problem.plant), [0.1015], atol=1e-4)
    assert design.margins.peak_sensitivity < 1.7
    assert "5 digits" in design.notes[0]
    assert "3 of 6 states" in design.notes[0]
    assert unbraid.load_design(tmp_path / "design.json").notes == design.notes


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("digits", [4, 6, None])
def test_a_transfer_matrix_of_a_state_space_keeps_its_one_unstable_pole(seed, digits):
    true, pole = unstable_state_space(seed, size=2 + seed % 2)
    G = control.tf(true)
    problem = unbraid.Problem(typed(G, digits) if digits else G)
    accuracy = 10.0 ** (2 - (digits or 10))
    assert_allclose(unstable_poles(problem.plant), [pole], rtol=accuracy)
    assert np.abs(problem.plant(1j) - true(1j)).max() < accuracy * np.abs(true(1j)).max()
    assert "merged" in unbraid.analyze(problem).advice[0]


@pytest.mark.parametrize(
    "G",
    [
        [["1/(s-1)", "1/(s-1)"], ["1/(s-1)", "1.1/(s-1)"]],  # Short numbers are meant exactly.
        [["1.2345/(s-1.2345)", "0.1234/(s+1)"], [0, "2.3456/(s-1.2345)"]],  # The residue has full rank.
    ],
)
def test_true_copies_of_a_pole_stay(G):
    assert len(unstable_poles(unbraid.Problem(G).plant)) == 2
