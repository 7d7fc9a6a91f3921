"""Random controllers, through every realisation and printer, against their own matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import c_and_python

import unbraid
from unbraid.codegen.backends.source import Source
from unbraid.codegen.lowering import sparse
from unbraid.codegen.lowering.realization import FORMS, Realization


def random_controller(draws):
    """Sparse, with shift registers, pairs of poles, repeated rows and delays."""
    n, count = draws.integers(1, 8), draws.integers(0, 4)
    whole = draws.choice([0, 0, 0, 1, -1, 0.3, -0.45], (n + 2 + count, n + 4 + count))
    whole[:n, :n] = np.eye(n, k=-1) if draws.random() < 0.3 else whole[:n, :n] * 0.4
    whole[-1] = whole[-2] * draws.choice([1, 2]) if draws.random() < 0.5 else whole[-1]
    whole[n, n] = 1
    parts = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
    return unbraid.System(*parts, delays=draws.choice([1, 2, 3.25, 7], count), dt=1)


@pytest.mark.parametrize("form", FORMS)
def test_printed_programs_compute_their_system(form):
    problem, draws = unbraid.Problem(np.eye(2).tolist()), np.random.default_rng(0)
    for _ in range(60):
        controller, scope = random_controller(draws), {}
        program = Realization(problem, controller, 5.0, form).program("float64")
        source = Source(problem, program, 1.0, ["", ""], "", "")
        exec(source._file(".py", stamp="", fingerprint=""), scope)
        printed, plain = scope["Controller"](), controller.pade(1)
        x = np.zeros(plain.order)
        for given in draws.normal(size=(25, 4)):
            u, x = plain.C @ x + plain.D @ given, plain.A @ x + plain.B @ given
            assert_allclose(printed.step(given[:2], given[2:]), u, atol=1e-9 * (1 + np.abs(x).max()))


def test_shared_sums_find_an_inner_signal():
    matrix = np.hstack([np.outer([1, 2, -3, 0.7], [1, -1, 0.3, 5]), np.diag([0.1, 0.2, 0.3, 0.4])])
    rows = sparse.shared(matrix[None])[0]
    assert np.count_nonzero(rows) == 12
    assert_allclose(np.linalg.solve(np.eye(len(rows)) - rows[:, 8:], rows[:, :8])[:4], matrix)


def test_fixed_point_saturates_instead_of_wrapping(tmp_path):
    design = unbraid.design("1/(s+1)", precision="fixed", u_min=-1, u_max=1, y_max=1)
    for side in c_and_python(design, tmp_path):
        for sign in (1, -1):
            assert {side.step([sign * 1e9], [-sign * 1e9])[0] for _ in range(300)} == {sign}
