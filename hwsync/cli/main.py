"""The `hwsync` program: finds the command, and turns each failure into one message."""

import contextlib
import difflib
import importlib
import io
import logging
import os
import signal
import sys
from collections.abc import Iterator
from typing import Any

import click

from hwsync._version import __version__
from hwsync.cli import terminal
from hwsync.model.errors import HwsyncError, InputError
from hwsync.model.signals import exit_on_termination, safe_interrupts

# Each is a module of this package that defines `command`.
SECTIONS = {
    "Start here": ("demo", "init"),
    "Measure": (
        "doctor",
        "capture",
        "solve",
        "calibrate",
        "selfcal",
        "estimate",
        "run",
        "beamform",
    ),
    "Files": ("report", "view", "info", "recover", "import", "export"),
    "Plan": ("bound", "evaluate"),
}
_WRONG_PATH = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError)


class Commands(click.Group):
    """Imports a command only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for section in SECTIONS.values() for name in section]

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        names = self.list_commands(ctx)
        close = difflib.get_close_matches(args[0], names, n=1)
        if close and args[0] not in names and not ctx.resilient_parsing:
            ctx.fail(f"No such command {args[0]!r}. Did you mean {close[0]!r}?")
        return super().resolve_command(ctx, args)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _command(cmd_name) if cmd_name in self.list_commands(ctx) else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in SECTIONS.items():
            rows = [(name.ljust(9), _command(name).get_short_help_str(64)) for name in names]
            with formatter.section(title):
                formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        with _messages_on_standard_error(), _one_message(), safe_interrupts():
            return super().invoke(ctx)


def _command(name: str) -> click.Command:
    module = "import_" if name == "import" else name
    return importlib.import_module(f"hwsync.cli.{module}").command


@contextlib.contextmanager
def _one_message() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise  # click leaves quietly, as `hwsync estimate FILE | head` expects
    except HwsyncError as error:
        _fail(str(error), error.exit_status)
    except OSError as error:
        where = "" if error.filename is None else f"{error.filename}: "
        kind = InputError if isinstance(error, _WRONG_PATH) else HwsyncError
        _fail(f"{where}{error.strerror or error}", kind.exit_status)
    except MemoryError:
        _fail("Out of memory. Use fewer jobs, or fewer elements or bins.", HwsyncError.exit_status)
    except KeyboardInterrupt:
        terminal.say("Interrupted.")
        sys.exit(128 + signal.SIGINT)


def _fail(message: str, exit_status: int) -> None:
    terminal.say(f"Error: {message}")
    sys.exit(exit_status)


class _StandardErrorHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        terminal.say(prefix + record.getMessage())


@contextlib.contextmanager
def _messages_on_standard_error() -> Iterator[None]:
    logger, handler = logging.getLogger("hwsync"), _StandardErrorHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="hwsync")
def cli() -> None:
    """Localize and synchronize distributed antenna arrays, from SDRs or imported CSI.

    \b
    Examples:
      hwsync demo
      hwsync init lab.toml
      hwsync capture lab.toml -o raw.h5
      hwsync calibrate raw.h5 -o snapshots.h5
      hwsync estimate snapshots.h5

    Exit status: 0 done; 1 a device or the system failed; 2 bad input; 3 done, but some estimate
    is not ok.
    """


def main() -> None:
    """The console script."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name in a script that the terminal cannot encode must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Before NumPy loads: our matrices are small, and threads would only wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Unwind as for Ctrl-C, so that transmitters stop and files close.
    with exit_on_termination():
        cli(prog_name="hwsync")
