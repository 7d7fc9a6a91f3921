"""The status line, on a terminal of the test's own, and Ctrl-C."""

import contextlib
import io
import os
import re
import select
import signal
import subprocess
import sys
import threading
import warnings

import pytest
from support import WOOD_BERRY

from unbraid.cli import commands, main
from unbraid.model.errors import InputError
from unbraid.model.showing import status_line
from unbraid.model.showing.progress import counted, stage
from unbraid.sim.studies.sheltered import sheltered
from unbraid.storage.folder import write_files

termios = pytest.importorskip("termios")
PATIENCE = 120  # Seconds, after which a test that waits in vain fails.
END = "<end>"


class Terminal:
    def __init__(self):
        self.master, slave = os.openpty()
        self.stream, self.received = open(slave, "w", encoding="utf-8"), b""  # noqa: SIM115

    def wait_for(self, text):
        while text.encode() not in self.received:
            assert select.select([self.master], [], [], PATIENCE)[0], self.received
            self.received += os.read(self.master, 4096)

    def all_text(self):
        print(END, end="", file=self.stream, flush=True)
        self.wait_for(END)
        return self.received.decode().removesuffix(END)

    def screen(self):
        """What stays in view, on a terminal that knows only the return and the new line."""
        rows = []
        for row in self.all_text().replace("\x1b[0m", "").split("\n"):  # numba resets the colours at exit.
            seen = ""
            for part in row.split("\r"):
                seen = part + seen[len(part) :]
            rows.append(seen.rstrip())
        return "\n".join(rows)

    @contextlib.contextmanager
    def attached(self):
        with contextlib.redirect_stderr(self.stream), contextlib.redirect_stdout(self.stream):
            yield


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setattr(status_line, "WAIT_SECONDS", 0)
    monkeypatch.setattr(status_line, "REDRAW_SECONDS", 0.01)
    made = Terminal()
    yield made
    made.stream.close()
    os.close(made.master)


def test_stages_nest_and_count_and_leave_nothing(terminal):
    with terminal.attached(), stage("Designing"):
        for k, name in enumerate(counted("Manual mode", ["a", "b"], repr), 1):
            terminal.wait_for(f"] Designing > Manual mode '{name}' ({k} of 2)")
        with stage("Simulating", total=40, unit="runs") as step:
            step.advance(10)
            terminal.wait_for("] Designing > Simulating: 10/40 runs, ")
    assert terminal.screen() == ""


def test_work_that_ends_within_the_wait_shows_nothing(terminal, monkeypatch):
    monkeypatch.setattr(status_line, "WAIT_SECONDS", PATIENCE)
    with terminal.attached(), stage("Designing"):
        pass
    assert terminal.all_text() == ""


@pytest.mark.parametrize("columns", [4, 12, 30])
def test_a_narrow_terminal_gets_the_innermost_stage_and_no_wrapped_line(terminal, columns):
    termios.tcsetwinsize(terminal.master, (24, columns))
    with terminal.attached(), stage("Designing a controller"), stage("Tuning 温度温度温度温度温度温度"):
        terminal.wait_for({4: "[", 12: "] T", 30: "] Tuning 温"}[columns])
    assert all(
        len(part) + len(re.findall("[温度]", part)) < columns for part in terminal.all_text().split("\r")
    )


def test_a_name_stays_text(terminal):
    with terminal.attached(), stage("a\x1b[2J\n\x9b\u202e{n}\udcffé"):
        terminal.wait_for(r"a\x1b[2J\n\x9b\u202e{n}\udcffé")
    assert terminal.all_text().replace("\r", "").isprintable()
    assert status_line.as_text("é", "ascii") == r"\xe9"


def test_without_a_terminal_nothing_is_written_and_no_thread_starts(monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("A thread was started."))
    for stream in (None, io.StringIO()):
        with contextlib.redirect_stderr(stream), stage("Designing"):
            assert list(counted("Method", "ab")) == ["a", "b"]
    assert stream.getvalue() == ""


def test_a_stage_that_is_hidden_hides_those_inside_it(terminal, monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("A thread was started."))
    with terminal.attached(), stage("Study", shown=False), stage("Designing"):
        pass
    assert terminal.all_text() == ""


@pytest.mark.filterwarnings("always")
def test_the_line_makes_way_for_a_warning_a_result_and_an_error(terminal, monkeypatch):
    def command(_):
        with stage("A first stage with a long name"):
            terminal.wait_for("first stage")
            warnings.warn("odd", stacklevel=1)
        yield "result"
        for _ in counted("A second stage with a long name", "ab"):
            terminal.wait_for("second stage")
            raise InputError("wrong")

    monkeypatch.setattr(commands, "design", command)
    with terminal.attached():
        assert main(["design", "plant.toml"]) == 2
    assert terminal.screen() == "unbraid: odd\nresult\nunbraid: wrong\n"


def test_an_interrupt_between_two_files_waits_for_the_last(tmp_path, monkeypatch):
    replace = os.replace

    def interrupted(*paths):
        replace(*paths)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "replace", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write_files(tmp_path, {"a.csv": "a", "b.csv": "b"})
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert sorted(os.listdir(tmp_path)) == ["a.csv", "b.csv"]


def test_a_worker_outlives_the_interrupt_that_its_parent_handles():
    before = signal.getsignal(signal.SIGINT)
    worker = [sys.executable, "-c", "import signal; signal.raise_signal(signal.SIGINT)"]
    assert sheltered(subprocess.Popen, worker).wait(PATIENCE) == 0
    assert signal.getsignal(signal.SIGINT) is before


def command_line(setup, *arguments):
    """The tests may themselves run as a background job, whose children ignore SIGINT."""
    script = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"{setup}\nfrom unbraid.cli import main; sys.exit(main())"
    )
    return [sys.executable, "-c", script, *map(str, arguments)]


def test_ctrl_c_ends_a_build_with_one_line_and_no_files(terminal, tmp_path):
    setup = "from unbraid.model.showing import status_line; status_line.WAIT_SECONDS = 0"
    with subprocess.Popen(
        command_line(setup, "build", WOOD_BERRY, "-o", tmp_path / "out"),
        stdout=terminal.stream,
        stderr=terminal.stream,
        env=os.environ | {"TERM": "dumb"},
    ) as process:
        terminal.wait_for("Designing")
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 130
    assert terminal.screen() == "unbraid: interrupted\n"
    assert not (tmp_path / "out").exists()


DROPPED = """
class Finalised:
    def __del__(self): signal.raise_signal(signal.SIGINT)
def write(*_):
    Finalised()
    while True: time.sleep(0.01)
"""
DISGUISED = """
def write(*_):
    try: signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt: raise ImportError
"""


@pytest.mark.parametrize("library", [DROPPED, DISGUISED], ids=["dropped", "disguised"])
def test_an_interrupt_that_a_library_mishandles_still_ends_the_command(library):
    setup = f"import time; from unbraid.cli import starter\n{library}\nstarter.write = write"
    done = subprocess.run(command_line(setup, "init"), capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "unbraid: interrupted\n")
