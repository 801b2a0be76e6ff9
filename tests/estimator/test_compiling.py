"""The cache of machine code, in a small package that stands in for the estimator."""

import importlib
import shutil
import subprocess
import sys

import numba
import pytest

from hwsync.estimator import compiling

SOURCES = {
    "__init__": "",
    "constants": "GAIN = 2\nOFFSET = 0",
    "lanes": """
from numba.extending import intrinsic

@intrinsic
def combine(typing_context, a, b):
    return a(a, b), lambda context, builder, signature, values: builder.add(*values)
""",
    "inner": """
from standin import constants
from standin.compiling import jit
from standin.constants import GAIN

@jit(fastmath={"contract", "arcp"})
def scale(x):
    return GAIN * x + constants.OFFSET
""",
    "outer": """
from standin.compiling import compiled, jit
from standin.inner import scale
from standin.lanes import combine

@jit
def lazy(x):
    return scale(x) + 1

def _kernel(x):
    return combine(x, 3)

def kernel():
    return compiled(_kernel, "int64(int64)")
""",
}


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "standin"]:
        del sys.modules[name]


def start():
    """The package as a new process would import it."""
    forget()
    importlib.invalidate_caches()
    return importlib.import_module("standin.outer")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def was_cached(function):
    return bool(function.stats.cache_hits) and not function.stats.cache_misses


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "standin"
    folder.mkdir()
    shutil.copy(compiling.__file__, folder)
    for name, source in SOURCES.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield folder
    forget()


def test_a_function_is_compiled_on_first_use_and_once_for_each_type(package):
    lazy = start().lazy
    assert not lazy.signatures
    assert lazy.targetoptions["nogil"]
    assert (lazy(5), lazy(0.25)) == (11, 1.5)
    (package / "verdict.py").write_text("# no compiled code here")
    lazy = start().lazy
    assert (lazy(0.25), lazy(5)) == (1.5, 11)
    assert was_cached(lazy)


def test_a_change_to_another_compiled_file_takes_effect(package):
    assert start().kernel()(5) == 8
    edit(package / "lanes.py", "builder.add", "builder.mul")
    assert start().kernel()(5) == 15


@pytest.mark.parametrize(
    ("old", "new", "expected"), [("GAIN = 2", "GAIN = 3", 16), ("OFFSET = 0", "OFFSET = 7", 18)]
)
def test_a_change_to_a_constant_in_a_plain_file_takes_effect(package, old, new, expected):
    assert start().lazy(5) == 11
    edit(package / "constants.py", old, new)
    assert start().lazy(5) == expected


def test_a_process_that_outlives_an_upgrade_leaves_the_new_code_alone(package):
    old = start()
    edit(package / "lanes.py", "builder.add", "builder.mul")
    assert start().kernel()(5) == 15
    assert old.kernel()(5) == 8
    kernel = start().kernel()
    assert kernel(5) == 15
    assert was_cached(kernel)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data[:500] + bytes(99) + data[599:]],
    ids=["emptied", "cut", "zeroed"],
)
def test_a_damaged_cache_is_repaired(package, damage):
    start().kernel()
    for path in (package / "__pycache__").iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert not was_cached(start().kernel())
    kernel = start().kernel()
    assert kernel(5) == 8
    assert was_cached(kernel)


def test_no_folder_need_be_writable(package, monkeypatch):
    (package / "__pycache__").touch()
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(package / "__pycache__"))
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(start()._kernel)
    assert start().lazy(5) == 11


def test_a_fault_in_the_code_is_raised(package):
    with pytest.raises(numba.TypingError):
        start().lazy("text")
    with pytest.raises(TypeError, match="No matching definition"):
        start().kernel()("text")


ROUNDING = """
from hwsync.estimator.compiling import EXACT, FAST, jit
fast, exact = (jit(**options)(lambda a, b: a * b) for options in (FAST, EXACT))
a = complex(1 + 2**-30, 1 + 2**-30)  # a fused product leaves 2**-60 in the square's real part
fast(a, a)
assert exact(a, a).real == 0
"""


def test_exact_complex_products_are_not_fused_after_a_fast_function_was_compiled():
    done = subprocess.run([sys.executable, "-c", ROUNDING], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
