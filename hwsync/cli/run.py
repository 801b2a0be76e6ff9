"""`hwsync run`."""

import contextlib
import itertools
import json
import shlex
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hwsync.cli import options, terminal
from hwsync.cli.calibrate import calibration_option
from hwsync.cli.capture import transmit_option
from hwsync.cli.view import listen_option
from hwsync.model.errors import InputError
from hwsync.model.signals import deferred_signals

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
    help="Track from snapshot to snapshot (the default), or take each by itself.",
)
@options.coherent
@options.model
@options.as_json
@click.option("--jsonl", is_flag=True, help="Print one whole JSON object a line, each at once.")
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    metavar="N",
    help="For the estimator and, in place of the setup's seed, for simulated radios.",
)
@click.option("--view", is_flag=True, help="Serve a live page for the browser; prints its address.")
@listen_option
@calibration_option
@transmit_option
@click.option("--resume", is_flag=True, help="Continue the interrupted run in DIR, or extend it.")
@options.force
def command(setup: Path, output: Path | None, as_json: bool, jsonl: bool, **settings: Any) -> None:
    """Capture, calibrate and estimate continuously, in a live table.

    Records raw.h5, snapshots.h5 and results.h5 as it goes. Ctrl-C stops the radios and finishes
    the files.

    \b
    Examples:
      hwsync run lab.toml --view
      hwsync run lab.toml -o walk --snapshots 200 --transmit
      hwsync run lab.toml -o walk --resume --jsonl
    """
    from hwsync.api.run import stream_run
    from hwsync.api.run_folder import FILES
    from hwsync.cli.table import print_json, print_live

    if as_json and jsonl:
        raise InputError("--json prints one document and --jsonl one a line. Give only one.")
    if settings["resume"] and output is None:
        raise InputError("--resume needs the folder of the run. Add -o DIR.")
    show = _print_lines if jsonl else print_json if as_json else print_live
    folder = output or Path(time.strftime("hwsync-run-%Y%m%d-%H%M%S"))
    with contextlib.closing(stream_run(setup, folder, **settings)) as results:
        ok = show(_until_interrupted(results))
    _, snapshots, stored = (shlex.quote(str(folder / name)) for name in FILES)
    terminal.say(f"\nWrote {', '.join(FILES)} in {folder}")
    terminal.say(f"Next: hwsync report {stored} --channels {snapshots}")
    sys.exit(0 if ok else terminal.NOT_OK)


def _print_lines(results: Iterable["Result"]) -> bool:
    """Print JSON Lines, each an entry of `--json`. Returns whether all were ok."""
    from hwsync.recordings.result_json import estimate_to_json

    ok = True
    for result in results:
        entry = {"index": result.index} | estimate_to_json(result.estimate)
        sys.stdout.write(json.dumps(entry, allow_nan=False) + "\n")
        sys.stdout.flush()
        ok = ok and result.estimate.ok
    return ok


def _until_interrupted(results: Iterator["Result"]) -> Iterator["Result"]:
    """Ctrl-C ends a run in good order once it has a result. Before that it is an interruption."""
    results = itertools.chain(list(itertools.islice(results, 1)), results)
    with contextlib.suppress(KeyboardInterrupt):
        for result in results:
            with deferred_signals():  # while the caller prints, lest half a table be left
                yield result
