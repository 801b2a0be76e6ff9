"""What is released must keep working, so a change to these names has to be made here too."""

import ast
import inspect
import pickle
import typing
from pathlib import Path

import pytest

import hwsync

STEPS = {
    "init": "output",
    "load_setup": "path",
    "change_setup": "setup changes",
    "save_setup": "setup output",
    "open_dataset": "path",
    "load_results": "path",
    "figures": "source",
    "doctor": "setup",
    "capture": "setup output",
    "solve_calibration": "raw output",
    "calibrate": "raw output",
    "estimate": "snapshots output",
    "selfcal": "snapshots output",
    "run": "setup output",
    "beamform": "snapshots target_m output",
    "write_report": "source output",
    "info": "path",
    "recover": "damaged output",
    "import_channels": "source setup output",
    "import_sigmf": "source output",
    "export": "source output",
    "bound": "setup",
    "evaluate": "setup output",
}
TYPES = {"Setup", "SnapshotEstimate", "ApertureEstimate"}
TYPES |= {"Accuracy", "ArrayModel", "Beam", "Bound", "Check", "FileInfo", "Recovery"}
TYPES |= {"Alternative", "Belief", "Calibration", "Estimates", "Estimator", "Iteration", "LinkFit"}
ERRORS = {"HwsyncError", "InputError", "DeviceError", "StorageError"}


def test_the_names_are_these_at_run_time_and_for_type_checkers():
    assert set(hwsync.__all__) == {*STEPS, *TYPES, *ERRORS}
    declared = {
        alias.name: node.module
        for node in ast.walk(ast.parse(Path(hwsync.__file__).read_text("utf-8")))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    for name in hwsync.__all__:
        assert inspect.unwrap(getattr(hwsync, name)).__module__ == declared[name]
        assert pickle.loads(pickle.dumps(getattr(hwsync, name))) is getattr(hwsync, name)
    assert set(hwsync.__all__) < set(dir(hwsync))
    assert not hasattr(hwsync, "estimat")


@pytest.mark.parametrize("name", STEPS)
def test_a_step_is_typed_and_documented_and_takes_its_options_by_keyword(name):
    step = getattr(hwsync, name)
    parameters = inspect.signature(step).parameters
    positional = [key for key, each in parameters.items() if each.kind != each.KEYWORD_ONLY]
    assert positional == STEPS[name].split()
    assert set(typing.get_type_hints(step)) == {*parameters, "return"}
    assert step.__doc__


def test_errors_name_arguments_in_python_and_flags_in_the_shell(tmp_path, hwsync_cli):
    path = hwsync.init(tmp_path / "a --force.toml")
    with pytest.raises(hwsync.InputError, match=r"a --force\.toml exists.*with force=True\.$"):
        hwsync.init(path)
    assert hwsync_cli("init", path).stderr.endswith("with --force.\n")
    with pytest.raises(hwsync.InputError, match=r'^`particles` and .* to method="paper"\. '):
        hwsync.Estimator(path, particles=5)
    (tmp_path / "raw.h5").touch()
    with pytest.raises(hwsync.InputError, match="force=True"):
        next(hwsync.run(path, tmp_path))


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert hwsync.init("~/lab.toml") == tmp_path / "lab.toml"
    assert hwsync.load_setup(Path("~/lab.toml")) == hwsync.load_setup(tmp_path / "lab.toml")
    assert hwsync.Estimator("~/lab.toml")
