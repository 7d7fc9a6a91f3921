"""Every published plant, as its file is, before the independent judge."""

import numpy as np
import pytest
from plc import check_structured_text
from support import LOOSER, c_and_python, designed_into, judge, sanitized_selftest, shared

import unbraid

# iae and load_iae of internal model control with each time constant equal to its channel's delay.
TEXTBOOK = {
    "wood_berry": (8.0, 150),  # The textbook's load_iae is 219.
    "vinante_luyben": (4.1, 21.9),
    "wardle_wood": (28, 6.15),
    "polymer_reactor": (1.6, 36.0),
    "ogunnaike_ray": (16.8, 485),
    "hvac_4x4": (134, 21.8),
}
OTHERS = """airc ammonia_reactor ammonia_reactor_discrete b767_flutter batch_reactor binary_column_8 column_a
davison_column distillation_lv drum_boiler f16_lateral gas_turbine himat j100_engine jerome_ray l1011
lynx_helicopter pmsm_dq quad_tank_mp quad_tank_nmp rhp_pole_zero rosenbrock shell_2x3 spinning_satellite
turbo_generator tyreus_sidestream tyreus_stabilizer vtol_helicopter"""


@pytest.mark.parametrize("name", [*TEXTBOOK, *LOOSER, *OTHERS.split()])
def test_the_judge_passes_the_build(tmp_path, name):
    spec = shared(f"plants/{name}.toml")
    design = unbraid.build(spec, tmp_path).design
    limits = {"load_offset": 0.01} | LOOSER.get(name, {})
    if unbraid.is_stable(design.problem.plant):
        limits |= {"peak_sensitivity": 1.7, "gain_error_sensitivity": 2.5}
    if name in TEXTBOOK:
        limits |= {"iae": 1.25 * TEXTBOOK[name][0], "load_iae": TEXTBOOK[name][1]}
    figures = judge(spec, tmp_path, *(f"--limit={key}={most}" for key, most in limits.items()))
    assert figures["faults"] == [], figures
    assert design.margins.peak_sensitivity == pytest.approx(figures["peak_sensitivity"], rel=0.03)
    assert design.margins.gain_error_sensitivity == pytest.approx(figures["gain_error_sensitivity"], rel=0.05)
    assert sanitized_selftest(tmp_path, design.problem.identifier) == 0
    case = unbraid.simulate(design, duration=150 * design.sample_time)["r1"]
    sides = c_and_python(design, tmp_path)
    c, python = (np.array([side.step(r, y) for r, y in zip(case.r, case.y, strict=True)]) for side in sides)
    assert (c == case.u).all()
    assert np.abs(python - c).max() < 1e-3 * np.abs(c).max()
    check_structured_text(design, sides[0])


@pytest.mark.parametrize(
    ("name", "zeros"),
    [
        ("quad_tank_nmp", [0.0130]),
        ("jerome_ray", [1]),
        ("spey_engine", [4.7e4, 8.4e5]),
        ("b767_flutter", [1.28, 42.8, 44.9 + 40.9j, 44.9 - 40.9j, 0.737 + 92.4j, 0.737 - 92.4j, 1011]),
        ("shell_3x3", [0.017 + 1.31j]),
        ("alatiqi_a1", [2.30 + 2.05j]),
        ("shell_2x3", []),
    ],
)
def test_the_published_zeros_are_found(name, zeros):
    channel = unbraid.analyze(shared(f"plants/{name}.toml")).channels[0]
    assert channel.chain == (name in ("shell_3x3", "alatiqi_a1"))
    assert channel.zeros[: 1 if channel.chain else None] == pytest.approx(zeros, rel=0.01)


@pytest.mark.parametrize("options", [{"dof": 1}, {"structure": "lower"}, {"structure": [2, 1]}], ids=str)
@pytest.mark.parametrize("name", ["airc", "j100_engine", "shell_3x3", "tyreus_sidestream"])
def test_structure_and_dof(tmp_path, name, options):
    spec = tmp_path / "plant.toml"
    settings = "".join(f"{key} = {value!r}\n" for key, value in options.items())
    spec.write_text(shared(f"plants/{name}.toml").read_text("utf-8") + "\n[design]\n" + settings, "utf-8")
    K = designed_into(tmp_path, spec).controller(0.1 + 0.3j)
    assert judge(spec, tmp_path)["faults"] == []
    assert "dof" not in options or K[:, :3] == pytest.approx(-K[:, 3:])
