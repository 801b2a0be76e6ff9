"""`hwsync demo`."""

import sys
from pathlib import Path

import click

from hwsync.cli import options, terminal


@click.command("demo")
@options.output(
    "DIR",
    "Where to leave the files; hwsync-demo, with -room or -selfcal, unless given.",
    default=None,
)
@options.room
@click.option(
    "--selfcal",
    is_flag=True,
    help="Start from uncalibrated radios with real antennas, and calibrate them by a walk.",
)
@options.seed
@options.force
def command(output: Path | None, room: bool, selfcal: bool, seed: int, force: bool) -> None:
    """Run the whole chain on simulated radios, from IQ to poses.

    Four 4 x 4 arrays exchange pilots at 6.175 GHz, and two are localized. The setup, the raw
    capture, the snapshots, the results and a report are left in a folder.

    \b
    Examples:
      hwsync demo
      hwsync demo --room -o room
      hwsync demo --selfcal
    """
    from hwsync.api.demo import FILES, WALK_FILES, demo, walk_demo
    from hwsync.cli.table import print_tables

    folder = output or Path("hwsync-demo" + ("-selfcal" if selfcal else "-room" * room))
    if selfcal:  # always in a room
        results = walk_demo(folder, seed, force, terminal.progress_bar)
    else:
        results = demo(folder, room, seed, force, terminal.progress_bar)
    ok = print_tables(results, only_last=True)
    if selfcal:
        terminal.say(
            "\nWith no reference, a clock offset includes half of the chains' receive less transmit"
            " delay. The truth above does not."
        )
    terminal.say(f"\nWrote {', '.join(WALK_FILES if selfcal else FILES)} in {folder}")
    terminal.say(f"Open {folder / FILES[-1]} in a browser to see the scene.")
    sys.exit(0 if ok else terminal.NOT_OK)
