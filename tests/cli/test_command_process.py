"""The command as a process: its imports, signals, pipes and terminals."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import seli_ocp
from seli_ocp.cli import COMMANDS

COMMAND = [sys.executable, "-m", "seli_ocp"]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(seli_ocp.__file__).parent.parent)}
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")


def run(command, environment=(), **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run(command, env=ENVIRONMENT | dict(environment), timeout=100, **options)


def test_no_help_loads_a_heavy_library():
    script = f"""
import sys
from seli_ocp.cli import main
for words in [[], ["--help"], ["--version"], *([name, "--help"] for name in {[*COMMANDS]})]:
    assert main(words) == 0
sys.exit(" ".join({{"casadi", "matplotlib", "numpy", "scipy"}} & sys.modules.keys()) or None)
"""
    done = run([sys.executable, "-c", script], text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert all(f"usage: seli-ocp {name}" in done.stdout for name in COMMANDS)


def test_an_ascii_terminal_gets_every_message():
    done = run([*COMMAND, "Θ→η"], {"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 2 and rb"'\u0398->\u03b7'" in done.stderr


@posix_only
def test_a_reader_that_has_left_ends_the_command_silently():
    reader, writer = os.pipe()
    os.close(reader)
    done = run([*COMMAND, "games"], stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@posix_only
def test_a_terminal_shows_live_progress_and_ctrl_c_stops_the_solve():
    ours, theirs = os.openpty()
    process = subprocess.Popen(
        [*COMMAND, "solve", "--power-law", "2.5", "--max-degree", "80", "--tol", "1e-10"],
        env=ENVIRONMENT | {"TERM": "xterm", "COLUMNS": "100"},
        stdout=subprocess.PIPE,
        stderr=theirs,
        # A test runner in the background ignores the signal, and a child would inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)
    shown = b""
    with process, open(ours, "rb", buffering=0) as screen:
        while b"Solving: iteration" not in shown:
            shown += screen.read(4096)
        process.send_signal(signal.SIGINT)
        while b"seli-ocp: interrupted" not in shown:
            shown += screen.read(4096)
        assert process.communicate(timeout=100)[0] == b""
    assert process.returncode == 130
    assert b"Traceback" not in shown and b"CasADi" not in shown
    hide_cursor, show_cursor = b"\x1b[?25l", b"\x1b[?25h"
    assert shown.rindex(show_cursor) > shown.rindex(hide_cursor)
