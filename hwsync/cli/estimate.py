"""`hwsync estimate`."""

import contextlib
import itertools
import sys
from pathlib import Path
from typing import Any

import click

from hwsync.cli import options, terminal
from hwsync.cli.pipe import outliving_the_reader


@click.command("estimate")
@click.argument("snapshots", type=options.PATH)
@options.as_json
@options.output("RESULTS", "Store the results too: .h5, .csv, .json, .npz or .mat.", default=None)
@options.force
@options.other_setup
@options.select
@options.model
@click.option("--track", is_flag=True, help="Track moving arrays and drifting clocks.")
@click.option("--static", is_flag=True, help="Average the snapshots of a static scene.")
@options.coherent
@click.option("--beliefs", is_flag=True, help="Add each posterior's particles to the JSON.")
@options.seed
@options.paper_method
@options.jobs
@options.scheduler
def command(
    snapshots: Path,
    as_json: bool,
    output: Path | None,
    force: bool,
    setup: Path | None,
    select: slice | None,
    model: Path | None,
    jobs: int,
    scheduler: str | None,
    method: str,
    **settings: Any,
) -> None:
    """Estimate poses and clock offsets from CSI snapshots.

    Prints each aperture that has an unknown, with its uncertainty, and with its error where the
    file holds the truth. Exits with status 3 if some estimate is not ok.

    \b
    Examples:
      hwsync estimate snapshots.h5
      hwsync estimate snapshots.h5 --json > poses.json
      hwsync estimate snapshots.h5 -o results.h5 --jobs 4
      hwsync estimate snapshots.h5 --setup resurveyed.toml --select 0:100:10
      hwsync estimate walk.h5 --track --model model.h5
    """
    from hwsync.api.estimate import stream_results
    from hwsync.api.methods import Method
    from hwsync.cli.table import print_json, print_tables

    with contextlib.ExitStack() as bar:
        progress = bar.enter_context(terminal.progress_bar("Estimating"))
        chosen = Method(method, **settings)
        given: dict[str, Any] = {"setup": setup, "select": select, "model": model}
        stream = stream_results(
            snapshots, output, chosen, jobs, scheduler, force, progress, **given
        )
        with contextlib.closing(stream):
            results = itertools.chain([next(stream)], stream)
            if sys.stdout.isatty():
                bar.close()  # from here the results show the progress, and a bar would garble them
            with outliving_the_reader() if output else contextlib.nullcontext():
                ok = print_json(results) if as_json else print_tables(results)
    if output:
        terminal.say(f"Wrote {output}")
    sys.exit(0 if ok else terminal.NOT_OK)
