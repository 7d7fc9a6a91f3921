"""The first few plants of each kind in benchmarks/seeded.py build with no options, and pass the judge."""

import pytest
from plant_kinds import KINDS, plant_file
from seeded import trial
from support import need_tool, shared

import unbraid


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_a_seeded_plant_builds_and_passes(kind, seed):
    need_tool("gcc")
    found = trial(kind, seed, shared("judge").parent)
    assert found.get("refusal") is None
    assert found["faults"] == []


@pytest.mark.parametrize("seed", [1, 3, 53, 57, 113])
def test_long_discrete_delays_do_not_blur_the_relative_degrees(seed, tmp_path):
    """Against the columns of the inverse in exact arithmetic."""
    (spec := tmp_path / "plant.toml").write_text(plant_file("identified", seed))
    inverse = unbraid.load(spec).plant.exact.inverse()
    degrees = [-min(entry.relative_degree for entry in column) for column in inverse.T.rows]
    assert [channel.relative_degree for channel in unbraid.analyze(spec).channels] == degrees


def test_a_large_exact_decoupler_whose_terms_cancel_keeps_its_digits_in_float32(tmp_path):
    """As it is first realised, its terms cancel by six digits, and its Gramians cannot be solved for."""
    spec = tmp_path / "plant.toml"
    spec.write_text(plant_file("second_order", 40), "utf-8")
    design = unbraid.design(spec, precision="float32")
    assert design.margins.interaction < 1e-8
    assert design.rounding_error < 1e-3
