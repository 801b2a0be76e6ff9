"""The real SDR libraries, and loopback devices for them to talk to."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from hwsync.drivers.iio import library as iio_library
from hwsync.drivers.iio.watchdog import Watchdog
from hwsync.drivers.soapy import library as soapy_library
from hwsync.model.errors import DeviceError
from tests.drivers.loopback.bench import Bench
from tests.drivers.loopback.descriptions import VENDOR_FOLDER

MODULE_SOURCE = Path(__file__).parent / "loopback" / "soapy_module.cpp"


def unavailable(reason):
    """Skip visibly; but a CI run that skipped these would pass without having tested them."""
    message = f"{reason} (`make test` installs what the driver tests need)"
    if os.environ.get("CI") == "true":
        pytest.fail(message, pytrace=False)
    pytest.skip(message)


def load_or_skip(library):
    try:
        return library.load()
    except DeviceError as error:
        unavailable(error)


@pytest.fixture(scope="session")
def iio():
    return load_or_skip(iio_library)


@pytest.fixture
def patient_link(iio, monkeypatch):
    """Lets a short `timeout_s` concern the board alone: a busy host may be late with any answer."""
    set_timeout = sys.modules["iio"].Context.set_timeout
    monkeypatch.setattr("iio.Context.set_timeout", lambda link, _: set_timeout(link, 30_000))
    monkeypatch.setattr("hwsync.drivers.iio.radio.Watchdog", lambda deadline_s: Watchdog(60))


@pytest.fixture(scope="session")
def soapy(tmp_path_factory):
    """SoapySDR with our module loaded, here and in any child process."""
    library = load_or_skip(soapy_library)
    folder = tmp_path_factory.mktemp("soapy")
    module = folder / "libloopback.so"
    command = ["g++", "-std=c++17", "-shared", "-fPIC", MODULE_SOURCE, "-o", module, "-lSoapySDR"]
    try:
        built = subprocess.run(command, capture_output=True, text=True)
    except FileNotFoundError:
        unavailable("g++ is not installed")
    if "SoapySDR/Device.hpp: No such file" in built.stderr:
        unavailable("libsoapysdr-dev is not installed")
    assert built.returncode == 0, built.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOAPY_SDR_PLUGIN_PATH", str(folder))
        library.loadModule(str(module))
        yield library


@pytest.fixture(scope="session")
def vendor_description():
    """Reads the description that the vendor dumped from a real board."""
    if not VENDOR_FOLDER.is_dir():
        unavailable("the vendor's board descriptions are not installed")
    return lambda board: (VENDOR_FOLDER / f"{board}.xml").read_text(encoding="utf-8")


@pytest.fixture
def make_bench(request):
    """Builds a `Bench`, once the libraries of its drivers are known to be there.

    `profile` is the class of all its devices.
    """

    def make(table, xml=None, profile=None):
        for driver in {aperture["radio"]["driver"] for aperture in table["apertures"].values()}:
            if driver in ("iio", "soapy"):
                request.getfixturevalue(driver)
        bench = Bench(table, xml, profile and dict.fromkeys(table["apertures"], profile))
        request.addfinalizer(bench.close)
        return bench

    return make
