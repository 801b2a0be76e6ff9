"""Compiling with numba, behind a cache that is never stale and never needed.

Machine code takes in the functions that it calls and the constants that it reads, but numba's own
cache watches only the function's file. Here an entry holds for one state of all the estimator's
compiled sources, and of those constants.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import sys
import types
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, overload

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORTS_COMPILER = re.compile(rb"^\s*(from|import)\s.*\b(numba|compiling)\b", re.MULTILINE)
_CONSTANTS = (int, float, complex, str, bytes, tuple, np.generic, np.ndarray, np.dtype)
# Options for `jit`. FAST reorders arithmetic but keeps infinities. A function that compiled code
# calls must be EXACT: each caller links its own copy, and which of them runs depends on the cache.
# So must one whose short loops compute from one small array into another: how near the two lie in
# memory decides between the vector and the scalar loop, which FAST rounds differently.
# INNER is for those that allocate nothing and that Python never calls.
EXACT = {"fastmath": False, "error_model": "numpy", "no_cfunc_wrapper": True}
FAST = EXACT | {"fastmath": {"contract", "reassoc", "nsz", "arcp"}}
INNER = EXACT | {"_nrt": False, "no_cpython_wrapper": True}
INLINE = INNER | {"forceinline": True}  # where passing tuples of arrays costs more than the work
_CONFIG: Any = numba.config  # its members are made at run time


@overload
def jit(function: Function, /) -> Function: ...
@overload
def jit(**options: Any) -> Callable[[Function], Function]: ...
def jit(function: Any = None, /, **options: Any) -> Any:
    """`@jit` or `@jit(**options)`: `numba.njit`, cached and without the GIL.

    The function is compiled on its first call with each set of types, and may call others that
    have this decorator, in any module. `options` are those of `numba.njit`.
    """
    if function is None:
        return functools.partial(jit, **options)
    dispatcher = numba.njit(**{"nogil": True, **options})(function)
    if not _CONFIG.DISABLE_JIT:
        dispatcher._cache = _Cache(function, options)
    return dispatcher


def compiled(function: Callable[..., None], signature: Any, **options: Any) -> Callable[..., None]:
    """`function` as `jit` makes it, but compiled now and for this signature alone."""
    dispatcher: Any = jit(**options)(function)
    if not _CONFIG.DISABLE_JIT:
        dispatcher.compile(signature)
        dispatcher.disable_compile()
    return dispatcher


def _digest_sources() -> bytes:
    """SHA-256 over the estimator's files that import numba or this module."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        with contextlib.suppress(OSError):  # an editor's lock file may be a link to nothing
            if _IMPORTS_COMPILER.search(source := path.read_bytes()):
                digest.update(hashlib.sha256(source).digest())
    return digest.digest()


_SOURCES_AT_IMPORT = _digest_sources()


class _Cache(caching.NullCache):
    """A function's machine code: one file for each signature, processor and set of options.

    A file starts with the SHA-256 of its contents and of all that they were made from. One that
    is stale or damaged fails that check, and is replaced. There is no index for processes to share.
    """

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._function = function
        self._options = sorted(
            (name, sorted(value) if isinstance(value, set) else value)
            for name, value in options.items()
        )

    # With no writable folder, a full disk or code that cannot be stored, numba raises errors of
    # many types. None of them matters: the function is then compiled in each process.
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with contextlib.suppress(Exception):
            seal, _, code = self._path(sig, target_context.codegen()).read_bytes().partition(b"\n")
            if seal == self._seal(code):
                return self._storage.rebuild(target_context, pickle.loads(code))
        _pin_shared_rounding()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(Exception):
            # After an upgrade under a running process, its code may be of either version.
            if _digest_sources() == _SOURCES_AT_IMPORT and self._storage.check_cachable(cres):
                code = serialize.dumps(self._storage.reduce(cres))
                _replace(self._path(sig, cres.codegen), self._seal(code) + b"\n" + code)

    @functools.cached_property
    def _storage(self) -> Any:
        """numba's choice of a writable folder, and its way to store machine code."""
        return caching.CompileResultCacheImpl(self._function)

    def _path(self, sig: Any, codegen: Any) -> Path:
        variant = repr((sig, codegen.magic_tuple(), self._options, sys.implementation.cache_tag))
        module = self._function.__module__.rpartition(".")[2]
        name = re.sub(r"[<>]", "", self._function.__qualname__)
        suffix = hashlib.sha256(variant.encode()).hexdigest()[:16]
        return Path(self._storage.locator.get_cache_path(), f"{module}.{name}-{suffix}.nbc")

    def _seal(self, code: bytes) -> bytes:
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        checks = (_CONFIG.BOUNDSCHECK, int(_CONFIG.OPT))
        digest = hashlib.sha256(_SOURCES_AT_IMPORT + repr((versions, checks)).encode() + code)
        for part in _frozen(self._function, self._function.__module__.partition(".")[0], set()):
            digest.update(part)
        return digest.hexdigest().encode()


@functools.cache
def _pin_shared_rounding() -> None:
    """Compile numba's complex arithmetic and whole powers as EXACT.

    A process has one copy of each, with the options of the first function that needed it. Results
    would thus depend on which functions had been in the cache.
    """

    def arithmetic(a: Any, b: Any, n: int) -> Any:
        return a * a, a / a, abs(a), a.real**n, b * b, b / b, abs(b), b.real**n

    pinned = numba.njit(fastmath=False, error_model="numpy")(arithmetic)
    pinned.compile((numba.complex64, numba.complex128, numba.int64))


def _frozen(value: Any, package: str, seen: set[Any]) -> Iterator[bytes]:
    """The constants and the package's code that compiling `value` takes in, from whatever file."""
    value = getattr(value, "py_func", value)
    if isinstance(value, tuple):
        for item in value:
            yield from _frozen(item, package, seen)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif isinstance(value, _CONSTANTS):
        yield repr(value).encode()
    elif isinstance(value, types.CodeType):
        yield value.co_code
        yield from _frozen((value.co_names, value.co_consts), package, seen)
    elif isinstance(value, types.FunctionType) and value not in seen:
        seen.add(value)
        if value.__module__.partition(".")[0] == package:
            cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
            used = (value.__code__, value.__defaults__, cells, _globals_used(value, package))
            yield from _frozen(used, package, seen)


def _globals_used(function: types.FunctionType, package: str) -> tuple[Any, ...]:
    """What the function's names stand for, in its module or as `module.name` in the package."""
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    names = sorted({name for code in codes for name in code.co_names})
    values = [function.__globals__.get(name) for name in names]
    modules = [each for each in values if isinstance(each, types.ModuleType)]
    own = [vars(module) for module in modules if module.__name__.partition(".")[0] == package]
    return (*values, *(members.get(name) for members in own for name in names))


def _replace(path: Path, contents: bytes) -> None:
    temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex[:16]}")
    try:
        temporary.write_bytes(contents)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
