"""`hwsync report`."""

from pathlib import Path

import click

from hwsync.cli import options, terminal

channels_option = click.option(
    "--channels",
    type=options.PATH,
    metavar="SNAPSHOTS",
    help="The snapshots that the results came from, for the plots of the CSI.",
)


@click.command("report")
@click.argument("source", type=options.PATH)
@options.output("PAGE", "The HTML page to write.", default="report.html")
@channels_option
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
    """Draw results, raw IQ or a calibration as one offline HTML page.

    SOURCE is the folder of a run, or a file: results from `estimate -o`; snapshots, which are
    estimated first; a raw capture; a calibration; or the model from `selfcal`.

    \b
    Examples:
      hwsync report snapshots.h5 -o report.html
      hwsync report raw.h5 -o levels.html
      hwsync report results.h5 --channels snapshots.h5 --snapshot 0
    """
    from hwsync.api.report import write_report

    with terminal.progress_bar("Reporting") as progress:
        write_report(
            source, output, channels=channels, snapshot=snapshot, force=force, progress=progress
        )
    terminal.say(f"Wrote {output}")
