"""The function block for a PLC. That of each published plant is checked in test_published_plants.py."""

import dataclasses
import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree
from plc import blark_error, check_structured_text, ports, selftest, unseen_part
from st_evaluator import IDENTIFIER, ILLEGAL, Library, Rejected, Stopped, parse
from support import ROOT, c_and_python, plant_file, shared

import unbraid
from unbraid.cli import main
from unbraid.codegen.backends.st import StructuredText, identifiers
from unbraid.codegen.backends.st_blocks import ENDINGS, plc_files
from unbraid.storage.folder import retire_sources
from unbraid.verify.selftest import vectors

LAGS = [["2*exp(-s)/(5*s+1)", "1/(4*s+1)"], ["0.5*exp(-2*s)/(6*s+1)", "3/(3*s+1)"]]
HOSTILE = "*) x := 1; (* {attribute} ]]></xhtml> <!-- & '$\" // \n"
HELD, SENSOR_FAULT, MODE_HELD, VALUE_IGNORED, WRONG_CYCLE = 1, 16, 32, 0x4000, 0x8000


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    """It has limits and an operating point, and is sampled every 0.1 s."""
    extra = """inputs = ["pump", "valve"]\noutputs = ["level", "flow"]\nu0 = [5, 6]\ny0 = [1, 2]
    [design]\ntime_constant = 3\n[target]\nsample_time = 0.1\nu_min = 0\nu_max = 10\nrate_max = 2"""
    return unbraid.design(plant_file(tmp_path_factory.mktemp("tank"), LAGS, extra, name="tank"))


@pytest.fixture(scope="module")
def source(tank):
    return unbraid.generate(tank, st=True).files["tank.st"]


@pytest.fixture
def block(source):
    return Library(source)["tank_fb"]()


def check(design, folder):
    return check_structured_text(design, c_and_python(design, folder)[0])


def outputs(block):
    return [block["pump_out"], block["valve_out"]]


def test_a_block_in_double_precision_with_a_sensor_and_hostile_names(tmp_path):
    """It comes first, since blark then has little left to read of the other blocks."""
    hostile = json.dumps(HOSTILE)[1:-1]
    extra = f"""inputs = ["θ{hostile}", "R"]\noutputs = ["1(*", "step"]\nsensor = [[1, 0], [0.5, 2]]
    [design]\ntime_constant = 3\n[target]\nprecision = "float64"\nsample_time = 0.1"""
    spec = plant_file(tmp_path, [["2/(5*s+1)", 0], ["1/(5*s+1)", "3/(3*s+1)"]], extra)
    spec.write_text(f'name = "function{hostile}"\nsource = "{hostile}"\n{spec.read_text("utf-8")}', "utf-8")
    design = unbraid.design(spec)
    name = design.problem.identifier
    text = unbraid.generate(design, tmp_path, st=True).files[f"{name}.st"]
    assert blark_error(text) is None  # All of it, with its comments,
    unseen_part(parse(text))  # so none of it is new.
    check(design, tmp_path)
    block = Library(text)[f"{name}_fb"]()
    assert ports(block, "sp") + ports(block, "pv") == ["y1_1_sp", "step_sp", "sensor1_pv", "sensor2_pv"]
    assert ports(block, "out") == ["theta_x_1_attribute_xhtm_out", "r_out"]
    xml = etree.parse(tmp_path / f"{name}.plcopen.xml")
    assert "]]></xhtml> <!-- &" in "".join(xml.find(".//{*}variable[@name='R_out']/..").itertext())


def test_a_block_with_limits(tank, tmp_path):
    check(tank, tmp_path)


def test_a_scheduled_block(tmp_path):
    assert check(unbraid.design(shared("cases/motor_speeds.toml")), tmp_path) & 0b1011 == 0b1011


@pytest.fixture(scope="module")
def operated(tank):
    return unbraid.design(tank.problem, manual=True, tracking=True)


def test_a_block_with_manual_loops_and_tracking(operated, tmp_path):
    assert check(operated, tmp_path) & ~MODE_HELD == HELD + SENSOR_FAULT + VALUE_IGNORED


def test_a_loop_that_has_lost_its_sensor_returns_by_way_of_manual(operated):
    block = Library(unbraid.generate(operated, st=True).files["tank.st"])["tank_fb"]()
    block(enable=True, cycle_time=0.1, level_sp=1.5)
    for _ in range(10):
        block(level_pv=np.nan)
    stuck = block["pump_out"]
    block(level_pv=1, flow_sp=2.5)
    assert (block["pump_auto"], block["valve_auto"], block["status"]) == (False, True, SENSOR_FAULT)
    assert block["pump_out"] == stuck
    for _ in range(50):
        block(pump_manual=True, pump_manual_value=4)
    assert (block["pump_out"], block["pump_auto"], block["status"]) == (4, False, 0)
    block(pump_manual=False)
    assert (block["pump_auto"], block["status"]) == (True, 0)
    assert block["pump_out"] == pytest.approx(4, abs=0.2)  # What its rate limit allows in a sample.


NAMES = st.text("aA2_ *(é温θ\n", max_size=30) | st.sampled_from(
    ["a", "A", "a_2", "a 2", "y1", "a_sp", "x" * 40]
)


@given(st.lists(NAMES, max_size=8))
def test_any_names_give_legal_and_distinct_identifiers(names):
    endings = [*ENDINGS.values(), "auto"]
    found = [name for group in identifiers(names, endings, "y", set()).values() for name in group]
    assert len({name.lower() for name in found}) == len(names) * len(endings)
    assert all(
        IDENTIFIER.fullmatch(name) and not ILLEGAL.fullmatch(name) and len(name) <= 40 for name in found
    )


def test_no_input_takes_the_name_of_a_status_bit(operated):
    plant = unbraid.system(LAGS, outputs=["status_sensor", "flow"])
    renamed = dataclasses.replace(
        operated._source, problem=dataclasses.replace(operated.problem, plant=plant)
    )
    block = Library(plc_files(renamed, vectors(operated))["tank.st"])["tank_fb"]()
    assert ports(block, "fault") == ["status_sensor_2_fault", "flow_fault"]


def test_a_name_is_kept_as_far_as_it_is_legal_and_free():
    found = identifiers(["T", "t", "t_2", "Füllstand", "温度", "Own"], ["pv"], "y", {"own_pv"})["pv"]
    assert found == ["T_pv", "t_3_pv", "t_2_pv", "Fullstand_pv", "y5_pv", "Own_2_pv"]


@pytest.mark.parametrize(
    ("number", "literal"),
    [
        (0.3, "REAL#0.3"),
        (-1e30, "(-REAL#1.0E30)"),
        (2.5e-7, "REAL#2.5E-7"),
        (np.finfo(np.float32).max, "REAL#3.4028234663852886E38"),  # The shortest digits are above it.
    ],
)
def test_literals(number, literal):
    assert StructuredText("tank", "float32").literal(number) == literal


def test_it_follows_the_plant_until_it_is_enabled_and_then_makes_no_bump(block):
    block(cycle_time=0.1, pump_actual=7, valve_actual=12, level_pv=3, flow_pv=4, level_sp=3, flow_sp=4)
    assert (outputs(block), block["active"], block["error"]) == ([7, 10], False, False)
    block(pump_actual=np.nan, valve_actual=8)
    assert (outputs(block), block["status"]) == ([7, 8], HELD)
    block(enable=True)
    assert (outputs(block), block["active"], block["status"]) == ([7, 8], False, HELD)
    for _ in range(50):
        block(pump_actual=7)
        assert (outputs(block), block["active"], block["status"]) == ([7, 8], True, 0)
    block(level_sp=3.1)
    assert block["pump_out"] > 7
    block(reset=True)
    assert outputs(block) == [5, 6]


@pytest.mark.parametrize("cycle_time", [0, -0.1, 0.2, 0.03, 0.1002, 100, 1e-30, np.nan, np.inf])
def test_a_wrong_cycle_time_holds_the_outputs(block, cycle_time):
    block(enable=True, cycle_time=cycle_time, level_sp=2)
    assert (outputs(block), block["active"], block["status"]) == ([5, 6], False, WRONG_CYCLE)
    block(cycle_time=0.1)
    moved = outputs(block)
    block(cycle_time=cycle_time)
    assert (outputs(block), block["error"]) == (moved, True)
    assert moved != [5, 6]


def test_a_faster_task_steps_once_in_a_sample(source, block):
    fast = Library(source)["tank_fb"]()
    for _ in range(20):
        block(enable=True, cycle_time=0.1, level_sp=2)
        for _ in range(5):
            fast(enable=True, cycle_time=0.02, level_sp=2)
            assert outputs(fast) == outputs(block) != [5, 6]


def test_the_selftest_finds_a_wrong_step(source):
    wrong = source.replace(":= level_pv - state", ":= (REAL#1.01 * level_pv) - state")
    test = selftest(Library(wrong), "tank")
    assert (test["passed"], test["wrong"] > 0) == (False, True)


@pytest.mark.parametrize(
    ("right", "wrong", "reason"),
    [
        ("    restart : BOOL;\n", "", "not declared"),
        ("restart : BOOL;", "restart : BOOL; RESTART : BOOL;", "declared twice"),
        ("restart", "r", "not a legal name"),
        ("calls := 0;", "calls := REAL#0.0;", "a REAL where a DINT"),
        ("REAL#1.0E30", "1.0E30", "real_literal is not allowed"),
        ("REAL#1.0E30", "REAL#1e+30", "not a real literal"),
        ("state_u[1]", "state_u[2]", "out of range"),
        ("error := ", "enable := ", "may not be written"),
    ],
)
def test_the_evaluator_rejects_what_the_parsers_let_pass(source, right, wrong, reason):
    with pytest.raises(Rejected, match=reason):
        Library(source.replace(right, wrong))


def test_the_evaluator_stops_where_a_nan_is_compared(source):
    block = Library(source.replace("IF tank_is_nan(number)", "IF number <> number"))["tank_fb"]()
    with pytest.raises(Stopped, match="NaN"):
        block(pump_actual=np.nan)


def test_blark_is_shown_what_is_new_and_may_reject_it(source):
    assert blark_error(unseen_part(parse(source))) is None
    assert unseen_part(parse(source)) == ""
    changed = unseen_part(parse(source.replace("restart := TRUE;", "restart := TRUE XOR enable;")))
    assert "XOR" in changed
    assert blark_error(changed) is None
    assert blark_error(changed.replace("END_IF", "")) is not None


def test_fixed_point_is_refused_with_the_remedy(tmp_path):
    options = {"time_constant": 1, "u_min": -1, "u_max": 1, "y_max": 1}
    with pytest.raises(unbraid.UnsupportedError, match='precision = "float32"'):
        unbraid.generate(unbraid.design([["2/(5*s+1)"]], precision="fixed", **options), tmp_path, st=True)
    assert list(tmp_path.iterdir()) == []


def test_the_other_files_are_the_same_with_it(tank):
    without, files = unbraid.generate(tank).files, unbraid.generate(tank, st=True).files
    assert files.keys() - without.keys() == {"tank.st", "tank.plcopen.xml"}
    assert without.items() <= files.items()


@pytest.mark.parametrize("file", ["tank.st", "tank.plcopen.xml"])
def test_its_files_are_protected_and_retired(tank, tmp_path, file):
    for _ in range(2):
        unbraid.generate(tank, tmp_path, st=True)
    assert tmp_path / f"{file}.stale" in retire_sources(tmp_path, "tank")
    (tmp_path / file).write_text("mine", "utf-8")
    with pytest.raises(unbraid.InputError, match="did not write it"):
        unbraid.generate(tank, tmp_path, st=True)
    assert retire_sources(tmp_path, "tank") == []


def test_the_program_of_the_manual_controls_its_plant_file(tmp_path):
    page = (ROOT / "docs/plc.md").read_text("utf-8")
    spec, program, portable = re.findall(r"```(?:toml|iecst)\n(.*?)```", page, re.DOTALL)
    (tmp_path / "column.toml").write_text(spec, "utf-8")
    assert main(["generate", str(tmp_path / "column.toml"), "--st", "-o", str(tmp_path)]) == 0
    program = program.replace("PROGRAM", "FUNCTION_BLOCK")
    control = Library((tmp_path / "column.st").read_text("ascii") + program)["column_control"]()
    levels = {
        "top_wanted": 96.5,
        "bottom_wanted": 0.5,
        "top": 96.25,
        "bottom": 0.5,
        "reflux": 2,
        "steam": 1.5,
    }
    vars(control).update({f"v_{name}": np.float32(x) for name, x in levels.items()}, v_automatic=True)
    while not control.v_test["done"]:
        assert control.v_reflux == 2
        control()
    assert control.v_reflux > 2
    assert not Library(portable)["column_is_nan"](np.float32(1))
