"""The names and comments of the generated step, against what the code does when it runs."""

import dataclasses
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import bilinear, lfilter
from support import ROOT, WOOD_BERRY

import unbraid
from unbraid.codegen.backends.statements import statements
from unbraid.storage.designfile import read_design

FAR = {"u_min": -1000, "u_max": 1000}  # The code has anti-windup, but no limit acts in these tests.
OPERATED = {"manual": True, "tracking": True}


def python_text(source):
    return source._file(".py", stamp="", fingerprint="")


def loaded(source):
    exec(python_text(source), scope := {})
    return scope["Controller"]()


def trace(design, r, y):
    """Each temporary and each array of the state, sample by sample."""
    controller, rows = loaded(design._source), []

    def record(frame, event, _):
        if event == "return" and frame.f_code.co_name == "_update":
            arrays = {f"self.{name}": np.array(numbers) for name, numbers in vars(controller).items()}
            rows.append(frame.f_locals | arrays)

    sys.setprofile(record)
    try:
        for given in zip(r, y, strict=True):
            controller.step(*given)
    finally:
        sys.setprofile(None)
    return {name: np.array([row[name] for row in rows]) for name in rows[0] if name != "self"}


def step_text(design):
    return python_text(design._source).partition("def _update")[2]


def assigned_under(design, title):
    """The temporaries and the arrays that are written under the headings that begin so."""
    parts = re.findall(rf"# --- {title}.*?\n\n", step_text(design), re.DOTALL)
    return set(re.findall(r"^ +((?:self\.)?\w+)\S* = ", "".join(parts), re.MULTILINE))


def noise(seed, count=120):
    return np.random.default_rng(seed).normal(size=(count, 2))


@pytest.fixture(scope="module", params=[FAR, FAR | OPERATED], ids=["limited", "operated"])
def column(request):
    return unbraid.design(WOOD_BERRY, precision="float64", sample_time=0.1, **request.param)


def in_form(design, form):
    return dataclasses.replace(design, realization=form)


@pytest.mark.parametrize("form", ["plain", "shared", "sections"])
def test_the_decoupler_and_the_response_depend_on_no_measurement(column, form):
    design = in_form(column, form)
    first, second = (trace(design, noise(0), noise(seed)) for seed in (1, 2))
    names = assigned_under(design, "(?:Decoupler X|Designed response T)")
    assert names or (form == "sections" and "Feedback K, merged with X and T" in step_text(design))
    for name in names:
        assert_allclose(first[name], second[name], atol=1e-9, err_msg=name)
    assert np.abs(first["move1"] - second["move1"]).max() > 0.1


def test_each_named_signal_is_the_stated_multiple_of_that_in_the_report(column):
    r, y, text = noise(0), noise(1), step_text(column)
    delays, lags = (10, 30), column.time_constants
    expected = np.transpose(
        [
            lfilter(*bilinear([1], [lag, 1], 10), np.r_[np.zeros(delay), signal[:-delay]])
            for signal, delay, lag in zip(r.T, delays, lags, strict=True)
        ]
    )
    # With no error, the decoupler alone makes u.
    found, on_course = trace(column, r, y), trace(column, r, expected)
    assert np.abs(on_course["self.feedback"]).max() < 1e-9 < np.abs(found["self.feedback"]).max()
    f = on_course["self.u"]
    w = np.transpose([np.r_[np.zeros(delay), f[:-delay, k]] for k, delay in enumerate((40, 20))])
    signals = {"f": f, "w": w, "e": y - expected, "c": found["self.u"] - f, "r": r}
    named = re.findall(r"(?:# (\S+) times .*)?\n +(([fwecr])(\d)(?:_scaled)?) = ", text)
    assert {"f", "w", "e"} <= {letter for _, _, letter, _ in named}
    for factor, name, letter, k in named:
        stated = float(factor or 1) * signals[letter][:, int(k) - 1]
        assert_allclose(found[name], stated, rtol=1e-3, atol=1e-9, err_msg=name)  # A factor has four digits.


def test_a_sum_that_merges_blocks_says_so(column):
    assert {"move1", "move2"} <= assigned_under(column, "Sums across the blocks")
    assert re.search(r"The move of u1, from c1 and f1\n", step_text(column))


def test_the_internal_model_is_told_from_the_decoupler():
    design = unbraid.design(WOOD_BERRY, dof=1, precision="float64")
    assert "self.response" in assigned_under(design, "Designed response T")
    # A step of r1 alone moves both inputs, but in a decoupled model only the first output.
    found = trace(design, np.tile([1, 0], (120, 1)), np.zeros((120, 2)))
    assert np.count_nonzero(found["self.response"][-1]) == 1
    assert found["self.decoupler"][-1].all()
    assert found["v1_scaled"].all()
    assert not found["v2_scaled"].any()


@pytest.mark.parametrize("method", ["inverted", "simplified"])
def test_a_pid_loop_holds_the_integral_of_its_own_error(method):
    design = unbraid.design(WOOD_BERRY, method=method, precision="float64", **FAR)
    r, y = noise(0), noise(1)
    found, text = trace(design, r, y), " ".join(step_text(design).split())
    for k, loop in enumerate(design.loops):
        integral = np.cumsum((r - y)[:, design.problem.plant.outputs.index(loop.output)])
        assert abs(np.corrcoef(found[f"self.pid{k + 1}"][:, 0], integral)[0, 1]) > 1 - 1e-9
        assert re.search(f"PID loop {k + 1}[^#]*# {re.escape(str(loop))}", text)
    assert all(str(block) in text for block in design.blocks)


@pytest.mark.parametrize("stored", sorted((ROOT / "tests/stored").glob("*.json")), ids=lambda path: path.stem)
@pytest.mark.parametrize("form", ["shared", "sections"])
def test_a_stored_design_shows_its_equations_and_keeps_its_arithmetic(stored, form):
    design = in_form(read_design(stored), form)
    text, source = " ".join(step_text(design).replace("#", "").split()), design._source
    assert "Difference equations" not in text
    assert all(equation in text for equation in design.equations)
    bare = dataclasses.replace(source)
    vars(bare)["_outlined"] = source.program
    controllers = loaded(source), loaded(bare)
    p = design.problem.plant.shape[0]
    for r, y in np.random.default_rng(0).normal(size=(200, 2, p)):
        assert_array_equal(*(controller.step(r, y) for controller in controllers))


def test_names_are_legal_in_every_language(column):
    source = column._source
    values = [value._replace(name="Long_" * 9) if value.sources else value for value in source.program.values]
    clashing = statements(dataclasses.replace(source.program, values=tuple(values)), source.in_c)
    for step in (source.step(source.in_c), clashing):
        names = [*step.temporaries, *step.delay_lines]
        assert len({name.lower() for name in names}) == len(names)
        assert all(re.fullmatch(r"[a-zA-Z](_?[a-zA-Z\d])*", name) and len(name) <= 32 for name in names)


def test_the_text_of_stored_equations_stays_in_comments(column):
    nasty = ("f1 = */ x; /* ??/\nraise SystemExit é \\", "w1 = exp(-4 s) \n" + "*/" * 200)
    source = dataclasses.replace(column, equations=nasty)._source
    lines = [line for line in source.step(source.in_c).lines if "*/" in line]
    assert any("SystemExit" in line for line in lines)
    assert all(re.fullmatch(r"/\* ((?!\*/|/\*|\?\?)[ -~])* \*/", line) for line in lines)
