"""What a call from Python needs and the shell does not: `~` expanded, and no flags in errors."""

import contextlib
import functools
import inspect
import os
import re
import types
from collections.abc import Callable, Collection, Generator, Iterator
from typing import Any, TypeVar, cast

from hwsync.model.errors import HwsyncError
from hwsync.model.input_file import expand_home
from hwsync.model.signals import safe_interrupts

Function = TypeVar("Function", bound=Callable[..., Any])

# A command in backquotes stays as it is.
_FLAG = re.compile(r"`[^`]*`|(?<![\w/.-])--(?P<flag>[a-z][a-z-]*[a-z])(?![\w-]|\.\w)")
_ARGUMENTS = {"variable": "variables", "phase-step": "phase_steps", "link": "links"}
# Flags that messages show with a value, and the form of that value.
_VALUES = {
    "method": r"default|paper",
    "axes": r"\w+(?:,\w+)+",
    "offset-hz": r"[-\d.e+]*\d",
    "drop-bins": r"\d(?:[\d,-]*\d)?",
}


def for_python(function: Function) -> Function:
    """`function`, with `~` expanded in its paths, and its errors naming its own arguments."""
    signature = inspect.signature(function)
    paths = [key for key, each in signature.parameters.items() if "Path" in str(each.annotation)]
    switches = {key: each.default is False for key, each in signature.parameters.items()}

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        bound = signature.bind(*arguments, **keywords)
        for key in bound.arguments.keys() & paths:
            bound.arguments[key] = _expanded(bound.arguments[key])
        with naming_arguments(switches), safe_interrupts():
            result = function(*bound.args, **bound.kwargs)
        return _watched(result, switches) if isinstance(result, types.GeneratorType) else result

    return cast(Function, call)


@contextlib.contextmanager
def naming_arguments(switches: dict[str, bool]) -> Iterator[None]:
    """Respell the flags in an error. `switches` says of each argument whether it is one."""
    try:
        yield
    except HwsyncError as error:
        if len(error.args) == 1:
            error.args = (_respelled(str(error), switches),)
        raise


def _respelled(message: str, switches: dict[str, bool]) -> str:
    for flag in _known(switches):
        name = _argument(flag)
        quote = "" if flag == "offset-hz" else '"'
        message = re.sub(rf"--{flag} ({_VALUES[flag]})", rf"{name}={quote}\1{quote}", message)
    if "ports" in switches:
        pair = r"--ports (\S+)=(\d+) --ports (\S+)=(\d+)"
        message = re.sub(pair, r'ports={"\1": [\2], "\3": [\4]}', message)
        message = re.sub(r"--scan (\S+) if", r'scan=["\1"] if', message)
    if "variables" in switches:
        message = re.sub(r"--variable (\S+)=(\S*\w)", r'variables={"\1": "\2"}', message)

    def argument(found: re.Match[str]) -> str:
        name = _argument(found["flag"] or "")
        if name not in switches:
            return found[0]
        return f"{name}=True" if switches[name] else f"`{name}`"

    return _FLAG.sub(argument, message)


def _known(arguments: Collection[str]) -> list[str]:
    return [flag for flag in _VALUES if _argument(flag) in arguments]


def _argument(flag: str) -> str:
    return _ARGUMENTS.get(flag, flag.replace("-", "_"))


def _watched(items: Generator[Any, None, None], switches: dict[str, bool]) -> Iterator[Any]:
    with naming_arguments(switches), contextlib.closing(items):
        while True:
            with safe_interrupts():  # not across the yield: the caller's handlers are its own
                try:
                    item = next(items)
                except StopIteration:
                    return
            yield item


def _expanded(value: Any) -> Any:
    if type(value) in (list, tuple):
        return [_expanded(each) for each in value]
    if isinstance(value, str | os.PathLike) and str(os.fspath(value)).startswith("~"):
        return expand_home(value)
    return value
