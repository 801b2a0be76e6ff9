"""What a user is told when an SDR library is missing or does not fit, and the address rules."""

import subprocess
import sys

import pytest
from pydantic import ValidationError

from hwsync.drivers.iio import library as iio_library
from hwsync.drivers.iio.options import IioOptions
from hwsync.drivers.soapy import library as soapy_library
from hwsync.drivers.soapy.options import SoapyOptions
from hwsync.model.errors import DeviceError


@pytest.fixture
def broken_adi(monkeypatch, tmp_path):
    """An environment with pylibiio 1.0, whose import fails on a system without libiio.so.1."""
    (tmp_path / "adi.py").write_text("raise FileNotFoundError('libiio.so.1')")
    (tmp_path / "pylibiio-1.0.dist-info").mkdir()
    (tmp_path / "pylibiio-1.0.dist-info/METADATA").write_text("Name: pylibiio\nVersion: 1.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "adi", raising=False)


@pytest.fixture
def no_soapy(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "SoapySDR", None)
    monkeypatch.setattr(soapy_library, "SYSTEM_FOLDERS", [tmp_path])


def test_pylibiio_of_the_wrong_series_is_named_with_the_one_to_install(iio, broken_adi):
    with pytest.raises(DeviceError, match=r"pylibiio 1\.0 does not match.*pylibiio==0\.25"):
        iio_library.load()


def test_libiio_1_is_refused_even_where_it_would_load(broken_adi, tmp_path):
    (tmp_path / "adi.py").write_text("")
    with pytest.raises(DeviceError, match=r"apt-get install libiio0 && .*pylibiio==0\.25"):
        iio_library.load()


def test_that_remedy_works_where_libiio_1_stays_installed(iio):
    script = (
        "import ctypes.util; ctypes.util.find_library = lambda name: 'libiio.so.1';"
        "from hwsync.drivers.iio import library; print(library.describe())"
    )
    assert "libiio 0." in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_a_missing_libiio_is_told_from_a_mismatch(broken_adi, monkeypatch):
    monkeypatch.setattr("ctypes.util.find_library", lambda name: None)
    monkeypatch.setattr("importlib.metadata.version", lambda name: "0.25")
    with pytest.raises(DeviceError, match=r"not installed.*apt-get install libiio0"):
        iio_library.load()


def test_a_missing_pyadi_iio_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "adi", None)
    with pytest.raises(DeviceError, match="pip install pyadi-iio"):
        iio_library.load()


def test_the_systems_soapysdr_loads_without_its_neighbours(soapy):
    script = (
        "import sys; from hwsync.drivers.soapy import library; before = list(sys.path);"
        "print(library.load().SOAPY_SDR_CF32, sys.path == before)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "CF32 True\n"


def test_a_missing_soapysdr_is_named(no_soapy):
    with pytest.raises(DeviceError, match="python3-soapysdr"):
        soapy_library.load()


def test_soapysdr_for_another_python_is_named(no_soapy, tmp_path):
    (tmp_path / "SoapySDR.py").touch()
    (tmp_path / "_SoapySDR.cpython-27-x86_64-linux-gnu.so").touch()
    with pytest.raises(DeviceError, match="another Python"):
        soapy_library.load()


@pytest.mark.parametrize("address", ["", "ip:", "ip::30431", "ip: ", "usb:", "127.0.0.1"])
def test_an_iio_address_that_would_start_a_search_is_refused(address):
    with pytest.raises(ValidationError, match="name one device"):
        IioOptions(address=address, model="pluto")


@pytest.mark.parametrize(
    "address",
    ["", "driver=uhd", "driver=uhd,type=x4xx,addr=", "serial=1", "driver=uhd,num_recv_frames=256"],
)
def test_a_soapy_address_that_would_start_a_search_is_refused(address):
    with pytest.raises(ValidationError, match="one device"):
        SoapyOptions(address=address)
