"""`hwsync export`."""

from pathlib import Path

import click

from hwsync.cli import options, terminal


@click.command("export")
@click.argument("source", metavar="FILE", type=options.PATH)
@options.output("OUTPUT", "Its ending gives the format.")
@click.option(
    "--snapshots",
    metavar="START:STOP[:STEP]",
    default=":",
    callback=options.snapshot_range,
    help="Only these snapshots, counted from 0 and without STOP.",
)
@options.force
def command(source: Path, output: Path, snapshots: slice, force: bool) -> None:
    """Write results, CSI or raw IQ for other programs.

    Results go to .csv, .json, .npz or .mat; CSI to .npz or .mat; a raw capture to .sigmf or
    .sigmf-meta.

    \b
    Examples:
      hwsync export results.h5 -o poses.csv
      hwsync export snapshots.h5 -o channels.mat
      hwsync export raw.h5 -o capture.sigmf
      hwsync export raw.h5 --snapshots 0:10 -o first.sigmf-meta
    """
    from hwsync.api.export import export

    with terminal.progress_bar("Exporting") as progress:
        export(source, output, snapshots=snapshots, force=force, progress=progress)
    terminal.say(f"Wrote {output}")
