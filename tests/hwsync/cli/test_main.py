import errno
import logging
import os
import subprocess
import sys

import click
import pytest

from hwsync.cli import init, terminal
from hwsync.model.errors import DeviceError, InputError, StorageError


@pytest.fixture
def doing(hwsync_cli, monkeypatch):
    """Runs a command whose whole work is the given function."""

    def run(work):
        monkeypatch.setattr(init, "command", click.command("init")(work))
        return hwsync_cli("init")

    return run


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("lab.toml: wrong."), 2, "Error: lab.toml: wrong."),
        (InputError("B\x1b[2J"), 2, "Error: B\\x1b[2J"),
        (DeviceError("A1 is gone."), 1, "Error: A1 is gone."),
        (StorageError("Disk full."), 1, "Error: Disk full."),
        (FileNotFoundError(errno.ENOENT, "No such file", "a.h5"), 2, "Error: a.h5: No such file"),
        (OSError(errno.EIO, "Input/output error"), 1, "Error: Input/output error"),
        (MemoryError(), 1, "Error: Out of memory."),
        (KeyboardInterrupt(), 130, "Interrupted."),
    ],
)
def test_a_failure_is_one_line_and_an_exit_status(doing, error, status, message):
    def work():
        raise error

    result = doing(work)
    assert (result.exit_code, result.stdout) == (status, "")
    assert result.stderr.startswith(message)
    assert result.stderr.count("\n") == 1


def test_warnings_of_any_layer_go_to_standard_error_once(doing):
    for _ in range(2):
        result = doing(lambda: logging.getLogger("hwsync.calibration.any").warning("Stale."))
        assert (result.exit_code, result.stdout, result.stderr) == (0, "", "Warning: Stale.\n")


def test_a_mistyped_command_gets_a_suggestion(hwsync_cli):
    result = hwsync_cli("estimat")
    assert result.exit_code == 2
    assert "Did you mean 'estimate'?" in result.stderr


def test_only_what_a_terminal_would_obey_is_spelled_out():
    assert terminal.safe("Süd 東 [red] می\u200cرود") == "Süd 東 [red] می\u200cرود"
    assert terminal.safe("a\n\x07\x9b\u202e\udcff") == "a\\n\\x07\\x9b\\u202e\\udcff"


def test_sigterm_unwinds_and_a_narrow_encoding_costs_no_result():
    program = """
import click, signal
from hwsync.cli import init, main
@click.command()
def command():
    try:
        signal.raise_signal(signal.SIGTERM)
    finally:
        print("closed \\u6771")
init.command = command
main.main()
"""
    run = subprocess.run(
        [sys.executable, "-c", program, "init"],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stdout, run.stderr) == (143, "closed \\u6771\n", "")
