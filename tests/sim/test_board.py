"""`hil` against the generated firmware on QEMU's mps2-an386, over a pseudo-terminal."""

import contextlib
import json
import os
import select
import subprocess
import threading
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import EXAMPLES, STRICT, WOOD_BERRY, need_tool

import unbraid
from unbraid.cli import main
from unbraid.sim.rigs import link
from unbraid.storage.designfile import design_json

tty = pytest.importorskip("tty", reason="needs pseudo-terminals")
SHORT = unbraid.Scenario(references=[1, 0], duration=15, step=0.1)


def firmware(design, folder):
    for tool in ("arm-none-eabi-gcc", "qemu-system-arm"):
        need_tool(tool)
    name, example = design.problem.identifier, EXAMPLES / "mps2_an386"
    unbraid.generate(design, folder, firmware=True)
    flags = "-mthumb -mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard -ffreestanding -nostdlib"
    sources = [
        f"-DNAME={name}",
        "-include",
        f"{name}_hil.h",
        example / "board.c",
        f"{name}.c",
        f"{name}_hil.c",
    ]
    command = ["arm-none-eabi-gcc", *flags.split(), *STRICT, *sources, "-T", example / "board.ld", "-lgcc"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "a.out"


@contextlib.contextmanager
def board(image, cable=lambda direction, count, data: data):
    """The port of a board. `cable` may change the bytes that pass; `count` have gone that way before."""
    command = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-monitor", "none", "-nic", "none"]
    master, slave = os.openpty()
    tty.setraw(slave)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*command, "-serial", "stdio", "-kernel", image], **pipes) as qemu:
        routes = {master: ("down", qemu.stdin.fileno()), qemu.stdout.fileno(): ("up", master)}
        counts, done = dict.fromkeys(routes, 0), threading.Event()

        def carry():
            while not done.is_set():
                for source in select.select(routes, [], [], 0.05)[0]:
                    data = os.read(source, 4096)
                    os.write(routes[source][1], cable(routes[source][0], counts[source], data))
                    counts[source] += len(data)

        # Wait until it has booted: it then answers a damaged frame.
        for _ in range(300):
            os.write(qemu.stdin.fileno(), b"\x7ex\x7e")
            if select.select([qemu.stdout], [], [], 0.1)[0]:
                break
        carrier = threading.Thread(target=carry)
        carrier.start()
        try:
            yield os.ttyname(slave)
        finally:
            done.set()
            carrier.join()
            qemu.kill()
            os.close(master)
            os.close(slave)


@pytest.fixture(scope="module")
def image(wood_berry, tmp_path_factory):
    return firmware(wood_berry, tmp_path_factory.mktemp("firmware"))


@pytest.mark.parametrize("precision", ["float32", "fixed"])
@pytest.mark.parametrize(
    ("spec", "limits", "size"),
    [(WOOD_BERRY, {"u_min": -0.3, "u_max": 0.3, "y_max": 20}, 1), (EXAMPLES / "motor.toml", {}, 100)],
    ids=["wood_berry", "motor"],
)
def test_host_emulated_cores_and_qemu_agree_bit_for_bit(tmp_path, spec, limits, size, precision):
    design = unbraid.design(spec, precision=precision, **limits)
    time = design.sample_time
    steps = [size, {"step": -size / 2, "at": 100 * time}]
    scenario = unbraid.Scenario(references=steps, noise=size / 100, duration=300 * time, step=time)
    results = [unbraid.sil(design, scenario=scenario)]
    results += [unbraid.pil(design, scenario=scenario, cpu=cpu) for cpu in ("cortex-m4", "cortex-m0")]
    with board(firmware(design, tmp_path)) as port:
        results.append(unbraid.hil(design, port, scenario=scenario, timeout=5))
    right = unbraid.simulate(design, scenario)["scenario"].u
    assert len(set(right[:, 0])) > 200
    for result in results:
        assert_array_equal(result.simulation["scenario"].u, right)


def test_a_board_follows_a_parameter_a_disturbance_and_an_operator(tmp_path, with_everything):
    scenario = unbraid.Scenario(
        references=[1, 0],
        disturbances=[{"step": 0.3, "at": 2}],
        schedule={"k": [1.9, {"ramp": 0.02}]},
        manual={"u2": {"at": 5, "until": 10, "value": 0.2}},
        stuck={"u1": {"at": 12, "until": 15}},
        sensor_faults={"y2": {"at": 18}},
        duration=25,
    )
    right = unbraid.simulate(with_everything, scenario)["scenario"].u
    with board(firmware(with_everything, tmp_path)) as port:
        result = unbraid.hil(with_everything, port, scenario=scenario, timeout=5)
    assert_array_equal(result.simulation["scenario"].u, right)


def test_real_time_keeps_the_pace_and_counts_late_answers(wood_berry, image):
    def slow(direction, count, data):
        time.sleep(0.1 * (direction == "up" and count <= 500 < count + len(data)))
        return data

    with board(image, slow) as port:
        start = time.perf_counter()
        figures = unbraid.hil(wood_berry, port, scenario=SHORT, speed=300, timeout=5).figures
    assert time.perf_counter() - start > 150 * 0.02
    assert (figures["steps"], figures["period"], figures["max_difference"]) == (151, 0.02, 0)
    assert figures["missed_deadlines"] >= 1
    assert 0 < figures["latency_median"] < 0.1 < figures["latency_max"]
    assert figures["jitter"] > 0


@pytest.mark.parametrize("way", ["up", "down"])
@pytest.mark.parametrize(
    "harm",
    [b"", b"\x7e", b"\x7d", b"\x55", b"\x00" * 300],
    ids=["lost", "flag", "escape", "corrupt", "burst"],
)
def test_damaged_bytes_are_recovered_from(wood_berry, image, way, harm):
    def cable(direction, count, data):
        hit = [direction == way and (count + k) % 211 == 210 for k in range(len(data))]
        return b"".join(harm if bad else bytes([byte]) for byte, bad in zip(data, hit, strict=True))

    # An emulated port takes its bytes one by one, so a burst needs longer on a busy computer.
    timeout = 0.25 + len(harm) / 200
    with board(image, cable) as port:
        figures = unbraid.hil(wood_berry, port, scenario=SHORT, timeout=timeout).figures
    assert figures["max_difference"] == 0
    assert figures["retries"] > 3


@pytest.mark.parametrize(
    ("after", "message"),
    [(lambda data: b"", "was silent"), (lambda data: b"noise\x7e" * 50, "No intact answer")],
    ids=["silent", "babbling"],
)
def test_a_board_that_fails_midway_leaves_the_log(tmp_path, capsys, wood_berry, image, after, message):
    (tmp_path / "design.json").write_text(design_json(wood_berry))
    with board(image, lambda way, count, data: after(data) if way == "up" and count > 1000 else data) as port:
        assert (
            main(
                [
                    "hil",
                    str(tmp_path / "design.json"),
                    "--port",
                    port,
                    "--timeout",
                    "0.2",
                    "-o",
                    str(tmp_path),
                ]
            )
            == 1
        )
    assert message in capsys.readouterr().err
    steps = json.loads((tmp_path / "hil.json").read_text())["steps"]
    assert 40 < steps == len((tmp_path / "hil.csv").read_text().splitlines()) - 1


def test_a_board_that_has_lost_its_place_says_so(wood_berry, image):
    def cable(direction, count, data):  # As after a restart, the board's count is no longer the host's.
        return link.framed(link.HELLO, 5000) + data if direction == "down" and 500 < count < 530 else data

    with board(image, cable) as port, pytest.raises(unbraid.RigError, match="restarted") as failure:
        unbraid.hil(wood_berry, port, scenario=SHORT)
    assert len(failure.value.result.simulation["scenario"].t) > 10


def test_the_firmware_of_another_design_is_refused(image):
    other = unbraid.design(WOOD_BERRY, time_constant=[1, 3], sample_time=0.1, dof=1)
    with board(image) as port, pytest.raises(unbraid.RigError, match="flash the board again"):
        unbraid.hil(other, port, scenario=SHORT)


def test_a_port_that_is_not_there(tmp_path, wood_berry):
    with pytest.raises(unbraid.InputError, match="Cannot open the port"):
        unbraid.hil(wood_berry, str(tmp_path / "none"))


@given(
    st.integers(0, 2**16 - 1), st.lists(st.sampled_from([0x7E, 0x7D, 0x5E, 0x5D, 0]), max_size=30).map(bytes)
)
def test_any_payload_survives_framing(sequence, payload):
    inner = link.framed(link.STEP, sequence, payload)[1:-1]
    assert link.FLAG not in inner
    assert link.unframed(inner) == (link.STEP, sequence, payload)
    assert link.unframed(inner[:-1]) is None
