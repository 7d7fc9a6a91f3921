"""Every published plant, as its file is, before the independent judges."""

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
# typical_iae and typical_load_iae of the best design in section 6 of the shared baselines.
# benchmarks/mismatch.py also runs the larger plants, on which that judge takes minutes.
BASELINES = {
    "wood_berry": (11.0, 4.22),
    "vinante_luyben": (4.24, 1.40),
    "wardle_wood": (32.2, 15.3),
    "polymer_reactor": (1.52, 1.00),
    "ogunnaike_ray": (25.0, 13.1),
    "shell_2x3": (86.8, 98.5),
    "shell_3x3": (224, 53.0),
    "jerome_ray": (15.6, 17.0),
}
OTHERS = """airc ammonia_reactor ammonia_reactor_discrete b767_flutter batch_reactor binary_column_8 column_a
davison_column distillation_lv drum_boiler f16_lateral gas_turbine himat j100_engine jerome_ray l1011
lynx_helicopter pmsm_dq quad_tank_mp quad_tank_nmp rhp_pole_zero rosenbrock shell_2x3 spinning_satellite
turbo_generator tyreus_sidestream tyreus_stabilizer vtol_helicopter"""


@pytest.mark.parametrize("name", [*TEXTBOOK, *LOOSER, *OTHERS.split()])
def test_the_default_design_passes_every_judge(tmp_path, name):
    """In one test, so that each plant is designed once however the tests are dealt out."""
    spec = shared(f"plants/{name}.toml")
    assert unbraid.analyze(spec).decouplable
    design = unbraid.build(spec, tmp_path).design
    check_on_the_model(design, spec, tmp_path)
    if name in BASELINES:
        check_on_plants_that_differ(spec, tmp_path)
    check_the_code(design, tmp_path)


def check_on_the_model(design, spec, folder):
    name = spec.stem
    limits = {"load_offset": 0.01} | LOOSER.get(name, {})
    if unbraid.is_stable(design.problem.plant):
        limits |= {"peak_sensitivity": 1.7, "gain_error_sensitivity": 2.5}
    if name in TEXTBOOK:
        limits |= {"iae": 1.25 * TEXTBOOK[name][0], "load_iae": TEXTBOOK[name][1]}
    figures = judge(spec, folder, *(f"--limit={key}={most}" for key, most in limits.items()))
    assert figures["faults"] == [], figures
    assert design.margins.peak_sensitivity == pytest.approx(figures["peak_sensitivity"], rel=0.03)
    assert design.margins.gain_error_sensitivity == pytest.approx(figures["gain_error_sensitivity"], rel=0.05)


def check_on_plants_that_differ(spec, folder):
    figures, (iae, load_iae) = judge(spec, folder, script="mismatch.py"), BASELINES[spec.stem]
    assert figures["unstable_share"] == 0
    assert figures["worst_sensitivity"] <= 2.6
    assert figures["noise_gain"] <= 10.5
    assert figures["typical_iae"] <= 1.15 * iae
    assert figures["typical_load_iae"] <= 1.15 * load_iae


def check_the_code(design, folder):
    assert sanitized_selftest(folder, design.problem.identifier) == 0
    case = unbraid.simulate(design, duration=150 * design.sample_time)["r1"]
    sides = c_and_python(design, folder)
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
