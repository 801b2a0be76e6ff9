"""`hwsync export`."""

import re
from pathlib import Path

import click

from hwsync.cli import options, terminal


def _range(context: click.Context, parameter: click.Parameter, text: str) -> slice:
    if not (ends := re.fullmatch(r"(-?\d{1,18})?:(-?\d{1,18})?", text)):
        raise click.BadParameter("give it as in 0:100, 100: or :100.")
    return slice(*(end and int(end) for end in ends.groups()))


@click.command("export")
@click.argument("source", metavar="FILE", type=options.PATH)
@options.output("OUTPUT", "Ends in .csv or .json for results; .sigmf or .sigmf-meta for raw.")
@click.option(
    "--snapshots",
    metavar="START:STOP",
    default=":",
    callback=_range,
    help="Only these snapshots, counted from 0 and without STOP.",
)
@options.force
def command(source: Path, output: Path, snapshots: slice, force: bool) -> None:
    """Write results as CSV or JSON, or a raw capture as SigMF.

    \b
    Examples:
      hwsync export results.h5 -o poses.csv
      hwsync export raw.h5 -o capture.sigmf
      hwsync export raw.h5 --snapshots 0:10 -o first.sigmf-meta
    """
    from hwsync.api.export import export

    with terminal.progress_bar("Exporting") as progress:
        export(source, output, snapshots=snapshots, force=force, progress=progress)
    terminal.say(f"Wrote {output}")
