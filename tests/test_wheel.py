"""The wheel holds everything, and works with no checkout and no SDR library in sight."""

import importlib.util
import os
import shutil
import site
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = {"hwsync": "hwsync"} | {
    name: f"hwsync/{name}" for name in ("calibration", "drivers", "estimator", "recordings")
}
EXTRAS = ("adi", "iio", "SoapySDR", "sigmf", "skrf", "dask", "distributed", "pandas", "xarray")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    # From a copy: a stale build/ or .egg-info in the checkout would hide what is not listed.
    copy = tmp_path_factory.mktemp("source")
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    built = subprocess.run(command, cwd=copy, capture_output=True, text=True)
    assert built.returncode == 0, built.stdout + built.stderr
    with zipfile.ZipFile(next((copy / "dist").glob("*.whl"))) as archive:
        yield archive


def test_the_wheel_has_every_file_and_only_one_top_level_name(wheel):
    expected = {
        f"{installed}/{file.relative_to(ROOT / folder).as_posix()}"
        for folder, installed in FOLDERS.items()
        for file in (ROOT / folder).rglob("[!.]*")
        if file.is_file() and "__pycache__" not in file.parts
    }
    assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


def test_python_started_in_the_checkout_finds_the_mapped_folders_without_an_editable_install():
    program = "import importlib.util as u; print(u.find_spec('hwsync.estimator').origin)"
    found = subprocess.check_output([sys.executable, "-S", "-c", program], cwd=ROOT, text=True)
    assert Path(found.strip()) == ROOT / "estimator" / "__init__.py"


@pytest.mark.parametrize("name", ["tests", "hwsync", "benchmarks", "docs"])
def test_no_other_folder_of_the_checkout_is_part_of_the_package(name):
    assert importlib.util.find_spec(f"hwsync.{name}") is None


def test_the_demo_runs_from_the_wheel_without_any_extra(wheel, tmp_path):
    wheel.extractall(tmp_path / "site")
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))\n"
        "import hwsync.cli.main as main; print(main.__file__); main.main()"
    )
    # -S skips the .pth file of the editable install, which could stand in for a missing module.
    run = subprocess.run(
        [sys.executable, "-S", "-c", program, "demo"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(["site", *site.getsitepackages()])},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert Path(run.stdout.splitlines()[0]).is_relative_to(tmp_path)
    assert (tmp_path / "hwsync-demo" / "report.html").is_file()
