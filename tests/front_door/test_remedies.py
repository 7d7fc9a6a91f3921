"""A refusal offers only a change that gives a sound design."""

import re
import tomllib

import pytest

import unbraid
from unbraid.deploy import selection

DELAYED = [["exp(-s)/(4*s+1)", "0.3*exp(-2*s)/(5*s+1)"], ["0.2*exp(-2*s)/(3*s+1)", "exp(-s)/(6*s+1)"]]


def refusal(plant, **keys):
    with pytest.raises(unbraid.VerificationError) as raised:
        unbraid.design(plant, **keys)
    return str(raised.value)


def offered(message):
    """The change, read from the message as a user would paste it."""
    if left_out := re.search(r"t passes without (\w+)", message):
        return {left_out[1]: None}
    return tomllib.loads(re.search(r't passes with (\w+ = (\[.*?\]|".*?"|[\d.e-]*\d))', message)[1])


@pytest.mark.parametrize(
    ("plant", "keys", "cause"),
    [
        (DELAYED, {"method": "static", "decay_rate": 2}, "decay_rate"),
        ("1/(s+1)", {"decay_rate": 0.4, "time_constant": 10}, "time_constant"),
        (
            DELAYED,
            {"method": "static", "time_constant": 1, "sample_time": 20, "discretization": "tustin"},
            "sample_time",
        ),
        ("1/(s+1)", {"precision": "fixed", "u_min": -1e9, "u_max": 1e9, "y_max": 1e12}, "precision"),
    ],
)
def test_the_remedy_names_the_cause_and_gives_a_sound_design(plant, keys, cause):
    change = offered(refusal(plant, **keys))
    assert list(change) == [cause]
    design = unbraid.design(plant, **keys | change)
    assert design.sampled_sensitivity < 2.5
    assert design.margins.gain_error_sensitivity < 5


def test_float64_is_not_offered_for_a_loop_that_stays_fragile():
    # The relative gain is 1.00000003/0.00000003, and with one degree of freedom the loop inverts the plant.
    plant = [["1/(s+1)"] * 2, ["1/(s+1)", "1.00000003/(s+1)"]]
    keys = {"dof": 1, "time_constant": 1, "sample_time": 0.01}
    assert unbraid.design(plant, precision="float64", **keys).margins.gain_error_sensitivity > 1e5
    message = refusal(plant, **keys)
    assert "relative gains reach 3.3e+07" in message
    assert not re.search("too coarse|t passes with precision", message)


def test_no_tuning_is_offered_where_no_loop_can_be_robust():
    # With a pole p and a delay θ, the peak of T is at least exp(pθ), so that of S is at least 3.48.
    message = refusal("exp(-1.5*s)/(s-1)", sample_time=4, discretization="tustin")
    assert "No remedy was found" in message
    assert not re.search("t passes|Try", message)


def test_a_loop_that_only_a_redesign_keeps_barely_stable_is_refused():
    """Designed on the sampled plant, it is stable, with a peak sensitivity of over 200."""
    problem = unbraid.Problem("exp(-1.5*s)/(s-1)").updated(sample_time=4, discretization="exact", dof=1)
    with pytest.raises(unbraid.VerificationError, match="edge of instability"):
        selection.without_advice(problem)


def test_a_failure_that_no_change_mends_gets_no_advice(monkeypatch):
    monkeypatch.setattr(selection, "designed_fault", lambda *_: "is unstable")
    message = refusal(DELAYED, method="static", time_constant=2, dof=1)
    assert message == (
        "The designed loop is unstable. No remedy was found: it also fails without time_constant; "
        'with time_constant = [6, 6]; with time_constant = [20, 20]; with method = "auto".'
    )
