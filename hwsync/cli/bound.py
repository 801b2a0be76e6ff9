"""`hwsync bound`."""

import json
import sys
from pathlib import Path

import click

from hwsync.cli import options, terminal


@click.command("bound")
@click.argument("setup", type=options.PATH)
@click.option("--snr-db", type=float, metavar="DB", help="Per CSI entry; the setup's unless given.")
@click.option(
    "--layouts",
    type=int,
    default=100,
    metavar="N",
    help="How many to draw where a pose is not planned; 100 unless given.",
)
@options.seed
@options.as_json
def command(setup: Path, snr_db: float | None, layouts: int, seed: int, as_json: bool) -> None:
    """Show the Cramer-Rao bound of a planned layout.

    Prints the bound of one snapshot as RMS errors, at the poses planned under
    [simulation.truth]. Where a pose is not planned, layouts are drawn from the prior. Exits with
    status 3 if the layout leaves something undetermined.

    \b
    Examples:
      hwsync bound lab.toml
      hwsync bound lab.toml --snr-db -5 --json
    """
    from hwsync.api.bound import bound
    from hwsync.cli.columns import print_columns
    from hwsync.report.planning_rows import BOUND_HEADER, bound_json, bound_rows

    with terminal.progress_bar("Layouts") as progress:
        found = bound(setup, snr_db=snr_db, layouts=layouts, seed=seed, progress=progress)
    reasons = [f"{name}: {it.reason}" for name, it in found.apertures.items() if it.reason]
    if as_json:
        print(json.dumps(bound_json(found), allow_nan=False))
    else:
        console = terminal.console()
        console.print(f"Least RMS errors of one snapshot at {found.snr_db:g} dB", style="bold")
        print_columns(BOUND_HEADER, bound_rows(found))
        for sentence in (*reasons, *found.notes):
            console.print(terminal.safe(sentence), style="yellow")
    sys.exit(0 if all(it.status == "ok" for it in found.apertures.values()) else terminal.NOT_OK)
