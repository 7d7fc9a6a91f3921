import pytest
from support import judge, shared

import unbraid

PLANTS = [
    "wood_berry",
    "vinante_luyben",
    "wardle_wood",
    "polymer_reactor",
    "tyreus_stabilizer",
    "ogunnaike_ray",
    "hvac_4x4",
]


@pytest.mark.parametrize("name", PLANTS)
def test_the_judge_passes_the_build(tmp_path, name):
    spec = shared(f"plants/{name}.toml")
    margins = unbraid.build(spec, tmp_path).design.margins
    figures = judge(spec, tmp_path)
    assert figures["faults"] == []
    assert margins.peak_sensitivity == pytest.approx(figures["peak_sensitivity"], rel=0.02)
