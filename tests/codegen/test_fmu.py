"""The two FMUs, against FMI 2.0 and as FMPy imports them."""

import dataclasses
import re
import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy import extract, read_model_description
from fmpy.build import build_platform_binary
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave, fmi2CallbackFunctions, fmi2CallbackLoggerTYPE
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose
from support import STRICT, WOOD_BERRY, need_tool, one_case

import unbraid

HEADERS = Path(fmpy.__file__).parent / "c-code"
SAMPLE_SECONDS = 6.0  # Of the column.


@pytest.fixture(scope="module", autouse=True)
def only_the_hosts_binary():
    """The others cost a second for each FMU, and have their tests in test_fmu_platforms.py."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("unbraid.fmu.CROSS_PLATFORMS", ())
        yield


@pytest.fixture(scope="module")
def column(tmp_path_factory, wood_berry):
    folder = tmp_path_factory.mktemp("column")
    unbraid.generate(wood_berry, folder, plant=True, fmu=True)
    return folder / "wood_berry.fmu", folder / "wood_berry_plant.fmu"


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    """An integrator, whose level is the area under its input."""
    folder = tmp_path_factory.mktemp("tank")
    design = unbraid.design("1/s", time_constant=20, sample_time=1, u_min=-5, u_max=5)
    unbraid.generate(design, folder, plant=True, fmu=True)
    return folder / "controller.fmu", folder / "controller_plant.fmu"


class Unit:
    def __init__(self, path, starts=None):
        assert validate_fmu(str(path)) == []
        about, folder = read_model_description(path), extract(path, tempfile.mkdtemp(dir=path.parent))
        self.names = {variable.name: variable.valueReference for variable in about.modelVariables}
        self.fmu = FMU2Slave(
            guid=about.guid,
            unzipDirectory=folder,
            modelIdentifier=about.coSimulation.modelIdentifier,
            instanceName="column 7",
        )
        self.about, self.log, self.callbacks = about, [], fmi2CallbackFunctions()
        self.callbacks.logger = fmi2CallbackLoggerTYPE(lambda _, *entry: self.log.append(entry))
        self.fmu.instantiate(callbacks=self.callbacks)
        self.fmu.setupExperiment(startTime=100)
        self.fmu.enterInitializationMode()
        for prefix, values in (starts or {}).items():
            self.fmu.setReal(self.group(prefix), values)
        self.fmu.exitInitializationMode()

    def group(self, prefix):
        return [reference for name, reference in self.names.items() if name.startswith(f"{prefix}.")]

    def get(self, prefix):
        return self.fmu.getReal(self.group(prefix))

    def step(self, time, length, **inputs):
        for prefix, values in inputs.items():
            self.fmu.setReal(self.group(prefix), values)
        self.fmu.doStep(100 + time, length)


@pytest.mark.parametrize(("precision", "parts"), [("float32", 1), ("fixed", 3)])
def test_the_two_fmus_run_the_simulated_loop(tmp_path, precision, parts):
    problem = dataclasses.replace(
        unbraid.load(WOOD_BERRY), u0=[1.95, 1.71], y0=[9, 0.5], output_units=["mol%", ""]
    )
    design = unbraid.design(problem, precision=precision, u_min=1.5, u_max=2.4, y_max=20, sample_time=0.08)
    code = unbraid.generate(design, tmp_path, plant=True, fmu=True)
    controller, plant = Unit(tmp_path / "wood_berry.fmu"), Unit(tmp_path / "wood_berry_plant.fmu")
    assert list(plant.names) == ["u.reflux", "u.steam", "d.1", "y.top", "y.bottom"]
    rows, length = [], 0.08 * 60 / parts
    for k in range(501 * parts):
        y = plant.get("y")
        controller.step(k * length, length, r=[10, 0.5], y=y)
        plant.step(k * length, length, u=controller.get("u"), d=[0.3])
        rows.append(y + controller.get("u"))
    case = one_case(design, references=[1, 0], disturbances=[0.3], duration=40, step=0.08)
    assert_allclose(rows[::parts], np.hstack([case.y, case.u]), atol=1e-12)
    assert unbraid.generate(design, plant=True, fmu=True).fmus == code.fmus
    for path in tmp_path.glob("*/sources/*.c"):
        subprocess.run(["gcc", *STRICT, "-fsyntax-only", path], check=True)


def test_users_text_stays_text_in_an_fmu(tmp_path):
    nasty = '"/><x>&amp; */ \x01\n é'
    problem = unbraid.Problem(
        unbraid.system("1/(s+1)", inputs=[nasty], outputs=[nasty]), input_units=[nasty], sensor=2
    )
    unbraid.generate(unbraid.design(problem), tmp_path, plant=True, fmu=True)
    assert 'u."/><x>&amp; */ \\x01\\n é' in Unit(tmp_path / "controller.fmu").names
    assert Unit(tmp_path / "controller_plant.fmu").get("z") == [0]
    assert "sources/controller.c" in zipfile.ZipFile(tmp_path / "controller.fmu").namelist()


@pytest.mark.parametrize(
    "shares", [[0.13], [0.3], [0.7], [0.97], [1 / 6], np.random.default_rng(0).uniform(0, 1, 50)]
)
def test_any_steps_within_the_sample_time_give_the_simulated_loop(column, wood_berry, shares):
    controller, plant = map(Unit, column)
    time, seen = 0.0, {}
    for length in np.resize(shares, 2000) * SAMPLE_SECONDS:
        y = plant.get("y")
        controller.step(time, length, r=[1, 0], y=y)
        plant.step(time, length, u=controller.get("u"))
        seen[int(time / SAMPLE_SECONDS + 1e-6)] = y + controller.get("u")
        time += length
    case = one_case(wood_berry, references=[1, 0], duration=25, step=0.1)
    assert_allclose([seen[k] for k in range(251)], np.hstack([case.y, case.u]), atol=1e-12)
    assert np.abs(np.array(list(seen.values()))[:, 1]).max() < 0.008
    assert controller.log == plant.log == []


def test_inputs_act_on_the_plant_for_as_long_as_they_are_held(tank):
    plant = Unit(tank[1])
    for time, length, u in [(0, 0.5, 1), (0.5, 0, 99), (0.5, 0.4, -2), (0.9, 0.1, 7)]:
        plant.step(time, length, u=[u])
    assert plant.get("y") == pytest.approx([0.5 - 0.8 + 0.7])
    plant.step(1, 3, u=[2])
    assert plant.get("y") == pytest.approx([0.4 + 6])


def test_a_long_step_takes_all_its_samples_and_warns_once(tank):
    fine, coarse = Unit(tank[0]), Unit(tank[0])
    for k in range(6):
        fine.step(k, 1, r=[1])
    for k in (0, 3):
        coarse.step(k, 3, r=[1])
    assert coarse.get("u") == fine.get("u") != [0]
    assert [b"at most 1.0 s" in entry[-1] for entry in coarse.log] == [True]


def test_the_controller_takes_over_from_its_start_values(column):
    controller = Unit(column[0], {"u": [0.25, -0.5]})
    assert controller.get("u") == [0.25, -0.5]
    controller.step(0, SAMPLE_SECONDS, r=[2, 3], y=[np.nan, 3])  # A bad first measurement does not lose them.
    for k in range(1, 100):
        assert controller.get("u") == [0.25, -0.5]
        controller.step(k * SAMPLE_SECONDS, SAMPLE_SECONDS, y=[2, 3])
    controller.fmu.reset()
    assert controller.get("u") == [0, 0]


def test_with_a_sensor_the_start_values_meet_the_first_reference(tmp_path):
    unbraid.generate(unbraid.design(unbraid.Problem("1/(s+1)", sensor=2)), tmp_path, fmu=True)
    controller = Unit(tmp_path / "controller.fmu", {"u": [3]})
    controller.step(0, 10, r=[3], z=[6])
    assert controller.get("u") == [3]


def test_start_values_that_cannot_be_kept_are_refused(tank):
    outputs = [v for v in read_model_description(tank[1]).modelVariables if v.causality == "output"]
    assert [(v.initial, v.start) for v in outputs] == [("calculated", None)]
    for path, starts in [(tank[1], {"y": [1]}), (tank[0], {"u": [5.1]}), (tank[0], {"u": [np.nan]})]:
        with pytest.raises(FMICallException):
            Unit(path, starts)
    with pytest.raises(FMICallException):
        Unit(tank[0]).step(0, 1, u=[1])


def test_the_log_names_the_instance_and_a_declared_category(tank):
    controller = Unit(tank[0])
    controller.step(0, 1, y=[np.nan])
    with pytest.raises(FMICallException):
        controller.fmu.getReal([99])
    controller.fmu.guid = "that of another"
    with pytest.raises(Exception, match="instantiate"):
        controller.fmu.instantiate(callbacks=controller.callbacks)
    warning, error = (b"column 7", 1, b"logStatusWarning"), (b"column 7", 3, b"logStatusError")
    assert [entry[:3] for entry in controller.log] == [warning, error, error]
    description = zipfile.ZipFile(tank[0]).read("modelDescription.xml")
    assert re.findall(rb'<Category name="(\w+)"', description) == [warning[2], error[2]]


def test_the_sources_of_two_fmus_link_into_one_program(tmp_path, column):
    need_tool("gcc")
    sources = [file for path in column for file in Path(extract(path, tmp_path / path.stem)).glob("*/*.c")]
    (tmp_path / "main.c").write_text(
        "const char *wood_berry_fmi2GetVersion(void), *wood_berry_plant_fmi2GetVersion(void);\n"
        "int main(void) { return *wood_berry_fmi2GetVersion() + *wood_berry_plant_fmi2GetVersion(); }\n"
    )
    subprocess.run(["gcc", *STRICT, "main.c", *sources], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 2 * ord("2")
    # With the standard's header, any function whose type is not the standard's is an error.
    subprocess.run(["gcc", *STRICT, "-fsyntax-only", "-I", HEADERS, *sources], check=True)


def test_an_importer_can_build_the_binary_from_the_sources(tmp_path, tank):
    need_tool("cmake")
    folder = extract(tank[1], tmp_path, include=lambda name: not name.startswith("binaries"))
    build_platform_binary(folder)
    result = fmpy.simulate_fmu(str(folder), stop_time=4, start_values={"u.u1": 0.5})
    assert result["y.y1"][-1] == pytest.approx(2)


def test_the_guid_changes_with_anything_in_the_fmu(tmp_path):
    changes = [{}, {"time_unit": "min"}, {"output_units": ["K"]}, {"name": "other"}, {"y0": 1}]
    problems = [unbraid.Problem("1/(s+1)", **change) for change in changes]
    problems.append(unbraid.Problem(unbraid.system("1/(s+1)", inputs=["valve"])))
    for k, problem in enumerate(problems):
        design = unbraid.design(problem, dof=1, time_constant=1, sample_time=0.05)
        unbraid.generate(design, tmp_path / str(k), plant=True, fmu=True)
    assert len({Unit(path).about.guid for path in tmp_path.glob("*/*.fmu")}) == 2 * len(problems)


def test_the_fmus_take_a_parameter_a_disturbance_and_an_operator(tmp_path, with_everything):
    unbraid.generate(with_everything, tmp_path, plant=True, fmu=True)
    controller, plant = Unit(tmp_path / "controller.fmu"), Unit(tmp_path / "controller_plant.fmu")
    rows = []
    for k in range(301):
        y, told = plant.get("y"), {"p": [2.3 if k >= 50 else 2], "d": [0.3]}
        controller.step(k / 10, 0.1, r=[1, 0], y=y, manual=[0, 100 <= k < 200], value=[0, 0.2], **told)
        plant.step(k / 10, 0.1, u=controller.get("u"), **told)
        rows.append(y + controller.get("u"))
    case = one_case(
        with_everything,
        references=[1, 0],
        disturbances=[0.3],
        schedule={"k": [2, {"step": 0.3, "at": 5}]},
        manual={"u2": {"at": 10, "until": 20, "value": 0.2}},
        duration=30,
        step=0.1,
    )
    assert_allclose(rows, np.hstack([case.y, case.u]), atol=1e-5)
