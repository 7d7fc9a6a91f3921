"""Manual loops and tracking: the generated code, on a plant that is stepped here in plain numpy."""

import functools
import json
import subprocess

import numpy as np
import pytest
from support import STRICT, c_and_python, need_tool, one_case, python_controller, sanitized_selftest, shared

import unbraid
from unbraid.storage.designfile import design_json

STEP = 0.25
# Gains, lags and delays. The delays are whole samples, so that `Rig` is exact.
PLANTS = {
    "wood_berry": ([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]),
    "three": (
        [[2, 0.8, -0.5], [0.6, -1.5, 0.7], [-0.9, 0.4, 1.8]],
        [[6, 8, 7], [9, 5, 6], [7, 8, 4]],
        [[1, 2, 3], [2.5, 1, 2], [3, 2, 1.5]],
    ),
    # The relative gain of the diagonal is -0.5.
    "crossed": ([[1, 3], [1, 1]], [[5, 6], [7, 4]], [[1, 1], [1, 1]]),
}
HELD, SENSOR_FAULT, MODE_HELD = 1, 16, 32


@functools.cache
def designed(name, **options):
    rows = [
        [f"{k}*exp(-{d}*s)/({t}*s+1)" for k, t, d in zip(*row, strict=True)]
        for row in zip(*PLANTS[name], strict=True)
    ]
    return unbraid.design(rows, sample_time=STEP, **{"manual": True, "tracking": True} | options)


@functools.cache
def code_of(name, **options):
    return unbraid.generate(designed(name, **options))


class Rig:
    def __init__(self, name, **options):
        self.gain, lag, delay = map(np.array, PLANTS[name])
        self.pole, self.samples = np.exp(-STEP / lag), np.rint(delay / STEP).astype(int)
        self.x, self.r = np.zeros(lag.shape), np.zeros(len(lag))
        self.past = np.zeros((self.samples.max() + 1, len(lag)))
        self.code = python_controller(code_of(name, **options))

    @property
    def y(self):
        return self.x.sum(axis=1)

    def run(self, count, actuator=None, sensor=lambda y: y):
        """Returns the outputs, and the inputs that the code asked for."""
        ys, us = [], []
        for _ in range(count):
            ys.append(self.y)
            us.append(np.array(self.code.step(self.r, sensor(self.y))))
            self.past = np.vstack([actuator(us[-1].copy()) if actuator else us[-1], self.past[:-1]])
            if actuator:
                self.code.track(self.past[0])
            late = self.past[self.samples, np.arange(len(self.r))]
            self.x = self.pole * self.x + (1 - self.pole) * self.gain * late
        return np.array(ys), np.array(us)


def kept_outputs(name, j):
    let_go = designed(name).manual_modes[f"u{j + 1}"].let_go
    return [i for i in range(len(PLANTS[name][0])) if f"y{i + 1}" != let_go]


@pytest.mark.parametrize(("name", "j"), [(name, j) for name in PLANTS for j in range(len(PLANTS[name][0]))])
def test_the_other_outputs_keep_their_references_and_no_transfer_bumps(name, j):
    rig, kept = Rig(name), kept_outputs(name, j)
    rig.r[:] = np.linspace(1, 0.5, len(rig.r))
    rest = rig.run(1200)[1][-1]
    rig.code.set_manual(j, rest[j])
    assert np.abs(rig.run(50)[1] - rest).max() < 1e-3 * np.abs(rest).max()
    rig.code.set_manual(j, 1.5 * rest[j])
    y, u = rig.run(1200)
    assert u[:, j] == pytest.approx(1.5 * rest[j], rel=1e-6)
    assert np.abs(y[-1] - rig.r)[kept].max() < 1e-3 < np.abs(y[-1] - rig.r).max()
    rig.code.set_auto(j)
    y, after = rig.run(1200)
    assert np.all(np.abs(after[0] - u[-1]) < 0.02 * np.abs(u[-1]))
    assert y[-1] == pytest.approx(rig.r, abs=1e-3)


def test_the_pairing_avoids_a_negative_relative_gain():
    modes = designed("crossed").manual_modes
    assert (modes["u1"].let_go, modes["u2"].let_go) == ("y2", "y1")


def test_the_remaining_loops_are_still_decoupled():
    rig, (moved, still) = Rig("three"), kept_outputs("three", 1)
    rig.code.set_manual(1, 0.0)
    rig.run(5)
    rig.r[moved] = 1
    y, _ = rig.run(600)
    assert y[-1, moved] == pytest.approx(1, abs=1e-3)
    assert np.abs(y[:, still]).max() < 0.02


def test_two_of_three_in_manual_hold_the_third_and_all_three_are_no_fault():
    rig = Rig("three")
    rig.r[:] = 1
    last = rig.run(20)[1][-1]
    rig.code.set_manual(0, 0.3)
    rig.code.set_manual(2, -0.1)
    assert rig.run(40)[1] == pytest.approx(np.tile([0.3, last[1], -0.1], (40, 1)))
    assert rig.code.status == MODE_HELD
    rig.code.set_manual(1, 0.2)
    assert rig.run(1)[1][0] == pytest.approx([0.3, 0.2, -0.1])
    assert rig.code.status == 0


def test_a_mode_forgets_what_it_knew_when_it_was_last_in_charge():
    """Two controllers with different pasts, then a pause in manual that is shorter than their delay lines."""
    runs = []
    for size in (1.0, -3.0):
        code = python_controller(code_of("wood_berry"))
        for _ in range(30):
            code.step([size, 0], [0, size])
        for j in (0, 1):
            code.set_manual(j, 0.1)
        code.step([0, 0], [0, 0])
        for j in (0, 1):
            code.set_auto(j)
        runs.append([list(code.step([1, 0], [0.2, 0.1])) for _ in range(60)])
    assert runs[0] == runs[1]


def test_a_dead_sensor_drops_its_own_loop_until_the_operator_returns_it():
    rig = Rig("wood_berry")
    rig.r[:] = 1
    rest = rig.run(1200)[1][-1]

    def dead(y):
        return [np.nan, y[1]]

    rig.run(3, sensor=dead)
    assert rig.run(1)[1][0] == pytest.approx(rest, rel=1e-4)
    assert rig.code.status == 0
    rig.r[1] = 2
    rig.run(4, sensor=dead)
    y, u = rig.run(800, sensor=dead)
    assert rig.code.status == SENSOR_FAULT
    assert np.ptp(u[:, 0]) == 0
    assert y[-1, 1] == pytest.approx(2, abs=1e-3)
    assert np.ptp(rig.run(50)[1][:, 0]) == 0
    assert rig.code.status == SENSOR_FAULT
    rig.code.set_auto(0)
    assert rig.run(1200)[0][-1] == pytest.approx(rig.r, abs=1e-3)
    assert rig.code.status == 0


@pytest.mark.parametrize("name", ["wood_berry", "three"])
@pytest.mark.parametrize("j", [0, 1])
def test_a_stuck_actuator_that_is_tracked_winds_nothing_up(name, j):
    rig = Rig(name)
    rig.r[:] = 1
    free = np.abs(rig.run(1200)[1]).max()
    rig = Rig(name)
    rig.r[:] = 1
    _, u = rig.run(2400, actuator=lambda u: np.where(np.arange(len(u)) == j, 0.0, u))
    assert np.abs(u).max() < 5 * free
    assert u[-1] == pytest.approx(u[-600], abs=1e-3 * free)
    y, _ = rig.run(1200, actuator=lambda u: u)
    assert y[-1] == pytest.approx(rig.r, abs=1e-3)
    assert y.max() < 1.5


def test_the_simulator_operates_the_code_as_a_caller_would():
    rig = Rig("wood_berry")
    rig.r[0] = 1
    found = [rig.run(80)[0]]
    rig.code.set_manual(1, 0.1)
    found.append(rig.run(120)[0])
    rig.code.set_auto(1)
    found.append(rig.run(40)[0])
    where = rig.past[0, 0]
    found.append(rig.run(80, actuator=lambda u: [where, u[1]])[0])
    found.append(rig.run(40)[0])
    found.append(rig.run(40, sensor=lambda y: [y[0], np.nan])[0])
    case = one_case(
        designed("wood_berry"),
        references=[1, 0],
        manual={"u2": {"at": 20, "until": 50, "value": 0.1}},
        stuck={"u1": {"at": 60, "until": 80}},
        sensor_faults={"y2": {"at": 90}},
        duration=100,
    )
    assert np.interp(STEP * np.arange(360), case.t, case.y[:, 0]) == pytest.approx(
        np.vstack(found)[:360, 0], abs=1e-4
    )


def test_a_mode_that_cannot_be_stable_is_named():
    """Only u1 reaches the unstable pole."""
    design = unbraid.design([["1/(s-0.2)", "0.3/(4*s+1)"], ["0.5/(3*s+1)", "1/(2*s+1)"]], manual=True)
    assert design.manual_modes["u1"].design is None
    assert design.manual_modes["u1"].reason
    assert any("'u1' in manual" in text for text in design.warnings)


def test_a_spare_input_in_manual_costs_no_output_even_if_its_move_is_cancelled_exactly():
    design = unbraid.design(unbraid.system([["1/(z-0.5)", "0.5/(z-0.5)"]], dt=1), manual=True)
    assert design.manual_modes["u2"].let_go is None
    case = one_case(design, references=[0], manual={"u2": {"at": 5, "value": 1}}, duration=50)
    assert case.peak_error[0] < 1e-6
    assert case.u[-1, 1] - case.u[0, 1] == pytest.approx(-2 * (case.u[-1, 0] - case.u[0, 0]))


def test_a_mode_too_slow_to_simulate_is_a_warning(monkeypatch):
    monkeypatch.setattr("unbraid.verify.operation.LONGEST_STAGE", 10)
    design = unbraid.design([["2/(5*s+1)", "1/(4*s+1)"], [0, "1/(3*s+1)"]], manual=True)
    assert any("'u2' in manual was NOT simulated" in text for text in design.warnings)


def test_tracking_leaves_no_offset_in_a_level():
    """The first scheme that is stable here shifts a mode that the decoupler cancels."""
    design = unbraid.design(shared("plants/drum_boiler.toml"), tracking=True)
    case = one_case(design, references=[1, 1], stuck={"u1": {"at": 0, "until": 500}}, duration=5000)
    assert case.final_error[1] < 0.01


def test_what_is_not_asked_for_is_not_in_the_code():
    plain = code_of("wood_berry", manual=False, tracking=False)
    assert not any(word in plain.files["controller.h"] for word in ("set_manual", "set_auto", "_track"))
    assert plain.footprint.comparisons < code_of("wood_berry").footprint.comparisons


LIMITED = {"u_min": -1.0, "u_max": 1.0, "rate_max": 1.0}
FIXED = LIMITED | {"precision": "fixed", "y_max": 20.0}


@pytest.mark.parametrize("options", [LIMITED, FIXED], ids=["float", "fixed"])
def test_c_and_python_agree_under_an_erratic_operator(options, tmp_path):
    c, python = c_and_python(designed("wood_berry", **options), tmp_path)
    rng = np.random.default_rng(17)
    for _ in range(1500):
        j, value, pair = int(rng.integers(2)), float(np.float32(rng.normal())), rng.normal(size=2)
        calls = [("set_manual", j, value), ("set_manual", j, np.nan), ("track", np.float32(pair))]
        calls += [("set_auto", j)] * 3 + [("set_fault", j, int(rng.random() < 0.2))]
        if (which := rng.integers(40)) < len(calls):
            for code in (c, python):
                getattr(code, calls[which][0])(*calls[which][1:])
        r, y = np.float32(rng.normal(size=(2, 2)))
        y[j] = np.nan if rng.random() < 0.05 else y[j]
        u = c.step(r, y)
        # CPython computes in 64 bits.
        assert list(u) == pytest.approx(list(python.step(r, y)), abs=1e-4)
        assert c.status == python.status
        assert np.abs(u).max() <= 1
    c.set_manual(2, 0.0)
    assert c.status == HELD
    with pytest.raises(ValueError, match="numbered from 0 to 1"):
        python.set_auto(2)
    assert sanitized_selftest(tmp_path, "controller") == 0


@pytest.mark.parametrize("options", [LIMITED, FIXED], ids=["float", "fixed"])
def test_the_target_runs_an_operator_s_scenario(options):
    need_tool("arm-none-eabi-gcc")
    need_tool("qemu-system-arm")
    scenario = unbraid.Scenario(
        references=[1, 0],
        manual={"u2": {"at": 10, "until": 30}, "u1": {"at": 40, "until": 50, "value": 0.1}},
        stuck={"u2": {"at": 60, "until": 70}},
        sensor_faults={"y1": {"at": 80, "until": 85}},
        duration=90,
    )
    result = unbraid.pil(designed("wood_berry", **options), scenario=scenario)
    assert result.figures["design_difference"] == 0


def test_the_example_in_the_code_s_own_page_compiles(tmp_path):
    need_tool("gcc")
    page = unbraid.generate(designed("wood_berry"), tmp_path).files["controller.md"]
    (tmp_path / "use.c").write_text(page.split("```c")[1].split("```")[0])
    assert subprocess.run(["gcc", *STRICT, "-c", "use.c"], cwd=tmp_path).returncode == 0


def test_the_python_example_on_that_page_sees_a_hold_beside_another_bit(capsys):
    files = code_of("wood_berry").files
    exec(files["controller.py"], scope := {})
    example = files["controller.md"].split("```python")[1].split("```")[0].replace("from controller", "#")
    exec(example.replace("step(r, y)", "step([1e20, 0], [1e20, 0])"), scope)
    assert scope["controller"].status == HELD + SENSOR_FAULT
    assert "not valid" in capsys.readouterr().out


def test_a_stored_design_keeps_its_modes(tmp_path):
    path = tmp_path / "design.json"
    path.write_text(design_json(designed("wood_berry")), "utf-8")
    assert list(json.loads(path.read_text("utf-8"))["manual_modes"]) == ["u1", "u2"]
    assert unbraid.generate(unbraid.load_design(path)).files == code_of("wood_berry").files


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        ({"manual": {"u1": {"at": 1}}}, {"manual": False, "tracking": False}, "manual = true"),
        ({"manual": {"valve": {"at": 1}}}, {}, "valve"),
        ({"stuck": {"u1": {"at": 5, "until": 2}}}, {}, "until"),
    ],
)
def test_a_wrong_event_is_refused_with_its_reason(events, options, message):
    with pytest.raises(unbraid.InputError, match=message):
        one_case(designed("wood_berry", **options), references=[1, 0], **events)
