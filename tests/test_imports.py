"""Data flows one way: each layer imports only the layers below it."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
WORKERS = {"recordings", "drivers", "calibration", "estimator"}
MAY_IMPORT = {
    "hwsync/model": set(),
    **{folder: {"model"} for folder in WORKERS},
    "hwsync/report": {"model"},
    "hwsync/view": {"model", "report"},
    "hwsync/api": {"model", "report", "view", *WORKERS},
    "hwsync/cli": {"model", "report", "api", *WORKERS},
}


def imported_layers(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = "hwsync.<relative>" if node.level else node.module
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            continue
        for package, layer, *_ in (f"{name}.<everything>".split(".") for name in names):
            if package == "hwsync":
                yield layer
            elif package in WORKERS | {"tests", "benchmarks"}:
                yield f"<{package} of the checkout>"


@pytest.mark.parametrize("folder", sorted(MAY_IMPORT))
def test_a_layer_imports_only_those_below_it(folder):
    allowed = MAY_IMPORT[folder] | {Path(folder).name, "_version"}
    files = sorted((ROOT / folder).rglob("*.py"))
    assert files
    wrong = {
        str(file.relative_to(ROOT)): layers
        for file in files
        if (layers := set(imported_layers(file.read_text("utf-8"))) - allowed)
    }
    assert not wrong


@pytest.mark.parametrize(
    ("source", "layer"),
    [
        ("import hwsync.drivers.radio", "drivers"),
        ("from hwsync import estimator", "estimator"),
        ("def late():\n    from hwsync.api.init import init", "api"),
        ("import hwsync", "<everything>"),
        ("from .. import drivers", "<relative>"),
        ("from calibration import chains", "<calibration of the checkout>"),
    ],
)
def test_every_form_of_import_is_seen(source, layer):
    assert list(imported_layers(source)) == [layer]


def test_help_loads_no_heavy_library():
    program = """
import sys
from hwsync.cli.main import SECTIONS, cli
for arguments in [[], *([name] for names in SECTIONS.values() for name in names)]:
    cli([*arguments, "--help"], standalone_mode=False)
print(*sys.modules, file=sys.stderr)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    heavy = {"numpy", "scipy", "h5py", "numba", "pydantic", "plotly", "rich", "dask"}
    assert not heavy & set(run.stderr.split())
