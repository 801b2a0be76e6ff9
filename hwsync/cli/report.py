"""`hwsync report`."""

from pathlib import Path

import click

from hwsync.cli import options, terminal


@click.command("report")
@click.argument("source", type=options.PATH)
@options.output("PAGE", "The HTML page to write.", default="report.html")
@click.option(
    "--channels",
    type=options.PATH,
    metavar="SNAPSHOTS",
    help="The snapshots that the results came from, for the spectra.",
)
@click.option(
    "--snapshot",
    type=click.IntRange(min=0),
    metavar="N",
    help="The snapshot to show in detail; the last unless given.",
)
@options.force
def command(
    source: Path, output: Path, channels: Path | None, snapshot: int | None, force: bool
) -> None:
    """Draw results as one HTML page that works offline.

    SOURCE holds results, from `estimate -o` or `run`; or snapshots, which are estimated first.

    \b
    Examples:
      hwsync report snapshots.h5 -o report.html
      hwsync report results.h5 --channels snapshots.h5 --snapshot 0
    """
    from hwsync.api.report import write_report

    with terminal.progress_bar("Reporting") as progress:
        write_report(
            source, output, channels=channels, snapshot=snapshot, force=force, progress=progress
        )
    terminal.say(f"Wrote {output}")
