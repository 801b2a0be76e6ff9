"""Options and fixtures that every test folder may use."""

import signal
from pathlib import Path

import pytest
from click.testing import CliRunner

from hwsync.cli.main import cli

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption(
        "--radio-setup",
        metavar="SETUP",
        help="run the driver contract on the real radios of this setup; they transmit",
    )


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A test runner in the background inherits an ignored SIGINT, and would hand it down."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def hwsync_cli():
    """Runs `hwsync ARGUMENTS` in this process. An exception that would be a traceback is raised."""
    return lambda *arguments: CliRunner().invoke(
        cli, list(map(str, arguments)), catch_exceptions=False, prog_name="hwsync"
    )


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the measured data sets are not in ../shared/data")
    return SHARED_DATA
