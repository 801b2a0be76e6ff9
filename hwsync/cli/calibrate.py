"""`hwsync calibrate`."""

from pathlib import Path

import click

from hwsync.cli import options, terminal

calibration_option = click.option(
    "--calibration",
    type=options.PATH,
    metavar="FILE",
    help="Use this file from `hwsync solve` instead of the capture's own reference.",
)


@click.command("calibrate")
@click.argument("raw", type=options.PATH)
@options.output("SNAPSHOTS", "The CSI snapshots to write.")
@click.option(
    "--setup",
    type=options.PATH,
    metavar="SETUP",
    help="Use this setup, as with a corrected survey or switch map, instead of the stored one.",
)
@calibration_option
@options.force
def command(
    raw: Path, output: Path, setup: Path | None, calibration: Path | None, force: bool
) -> None:
    """Convert raw IQ to CSI, correcting timing, CFO and RF chains.

    \b
    Examples:
      hwsync calibrate raw.h5 -o snapshots.h5
      hwsync calibrate raw.h5 -o snapshots.h5 --calibration chains.h5
    """
    from hwsync.api.calibrate import calibrate

    with terminal.progress_bar("Calibrating") as progress:
        calibrate(raw, output, setup=setup, calibration=calibration, force=force, progress=progress)
    terminal.say(f"Wrote {output}")
