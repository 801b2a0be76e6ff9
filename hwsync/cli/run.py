"""`hwsync run`."""

import contextlib
import itertools
import shlex
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hwsync.cli import options, terminal
from hwsync.cli.calibrate import calibration_option
from hwsync.cli.capture import transmit_option

if TYPE_CHECKING:
    from hwsync.api.results import Result


@click.command("run")
@click.argument("setup", type=options.PATH)
@options.output("DIR", "Where to record; hwsync-run-DATE-TIME unless given.", default=None)
@click.option(
    "--snapshots",
    type=click.IntRange(min=1),
    metavar="N",
    help="Stop after N snapshots; otherwise at Ctrl-C.",
)
@click.option(
    "--track/--no-track",
    default=True,
    help="Carry beliefs from snapshot to snapshot (the default), or take each by itself.",
)
@options.coherent
@options.as_json
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    metavar="N",
    help="For the estimator and, in place of the setup's seed, for simulated radios.",
)
@calibration_option
@transmit_option
@options.force
def command(setup: Path, output: Path | None, as_json: bool, **settings: Any) -> None:
    """Capture, calibrate and estimate continuously, in a live table.

    Records raw.h5, snapshots.h5 and results.h5 as it goes. Ctrl-C stops the radios and finishes
    the files.

    \b
    Examples:
      hwsync run lab.toml
      hwsync run lab.toml -o walk --snapshots 200 --transmit
    """
    from hwsync.api.run import FILES, stream_run
    from hwsync.cli.table import print_json, print_live

    folder = output or Path(time.strftime("hwsync-run-%Y%m%d-%H%M%S"))
    with contextlib.closing(stream_run(setup, folder, **settings)) as results:
        ok = (print_json if as_json else print_live)(_until_interrupted(results))
    _, snapshots, stored = (shlex.quote(str(folder / name)) for name in FILES)
    terminal.say(f"\nWrote {', '.join(FILES)} in {folder}")
    terminal.say(f"Next: hwsync report {stored} --channels {snapshots}")
    sys.exit(0 if ok else terminal.NOT_OK)


def _until_interrupted(results: Iterator["Result"]) -> Iterator["Result"]:
    """Ctrl-C ends a run in good order once it has a result. Before that it is an interruption."""
    from hwsync.drivers.signals import deferred_signals

    results = itertools.chain([next(results)], results)
    with contextlib.suppress(KeyboardInterrupt):
        for result in results:
            with deferred_signals():  # while the caller prints, lest half a table be left
                yield result
