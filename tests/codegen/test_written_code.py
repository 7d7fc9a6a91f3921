"""The files that a user gets are the ones that were checked."""

import dataclasses
import re
import subprocess
import sys

import pytest
from support import c_and_python, shared

import unbraid
from unbraid.verify.selftest import check_printed


def test_a_design_whose_formula_has_a_multiplication_sign_imports(tmp_path):
    design = unbraid.design(shared("cases/python_import.toml"))
    written = unbraid.generate(design, tmp_path, firmware=True, plant=True).written
    assert [path.name for path in written if not path.read_bytes().isascii()] == []
    done = subprocess.run([sys.executable, "long_delay_2x2_selftest.py"], cwd=tmp_path, capture_output=True)
    assert done.stdout.strip() == b"The self-test passed.", done.stderr


def test_any_formula_stays_a_comment(tmp_path, wood_berry):
    formulas = ("Q(s) × 1/(1 + s)", "τ */ int x = ; /* ??/\nraise SystemExit \\")
    c, python = c_and_python(dataclasses.replace(wood_berry, formulas=formulas), tmp_path)
    assert c.step([1, 0], [0, 0]) == pytest.approx(python.step([1, 0], [0, 0]))
    assert '"top": Q(s) * 1/(1 + s)\n' in (tmp_path / "wood_berry.py").read_text("ascii")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("# Designed response", "# × Designed response", "does not run .SyntaxError"),
        ("return list(self.u)", "return list(self.v)", "does not run .AttributeError"),
        ("return OK if", "return HELD if", "departs from the verified design at step 0"),
        ("return list(self.u)", "self.status = HELD; return list(self.u)", "at step 0"),
        ("return list(self.u)", "return [2 * u for u in self.u]", "at step 0"),
        ("else HELD", "else OK", "does not hold u"),
    ],
)
def test_faulty_python_does_not_pass(wood_berry, old, new, words):
    python = unbraid.generate(wood_berry).files["wood_berry.py"]
    with pytest.raises(unbraid.VerificationError, match=words):
        check_printed(wood_berry, python.replace(old, new))


def test_code_that_would_always_hold_is_refused():
    problem = unbraid.Problem("1e16/(s+1)", u0=[1], y0=[1e16])
    with pytest.raises(unbraid.VerificationError, match="larger units"):
        unbraid.generate(unbraid.design(problem, precision="float64"))


def test_the_hash_changes_with_whatever_changes_the_code():
    problem = unbraid.Problem("2*exp(-s)/(5*s+1)", name="tank")
    changes = [{}, {"time_unit": "min"}, {"name": "vat"}, {"y0": [3]}, {"input_units": ["kg"]}, {}]
    untuned = {"dof": 1, "time_constant": 2, "sample_time": 0.1}
    designs = [unbraid.design(dataclasses.replace(problem, **keys), **untuned) for keys in changes]
    headers = [next(iter(unbraid.generate(design).files.values())) for design in designs]
    hashes = [re.search(r'_DESIGN "([0-9a-f]{16})"', header)[1] for header in headers]
    assert "SAMPLE_SECONDS 0.1\n" in headers[0]
    assert "SAMPLE_SECONDS 6.0\n" in headers[1]
    assert len(set(hashes)) == 5
    assert hashes[0] == hashes[-1]
    assert dataclasses.replace(designs[0]._source, version="99").fingerprint == hashes[0]
