"""`hwsync demo`."""

import sys
from pathlib import Path

import click

from hwsync.cli import options, terminal


@click.command("demo")
@options.output(
    "DIR", "Where to leave the files; hwsync-demo or hwsync-demo-room unless given.", default=None
)
@options.room
@options.seed
@options.force
def command(output: Path | None, room: bool, seed: int, force: bool) -> None:
    """Run the whole chain on simulated radios, from IQ to poses.

    Four 4 x 4 arrays trade pilots at 6.175 GHz, and two of them are located. The setup, the raw
    capture, the snapshots, the results and a report are left in a folder.

    \b
    Examples:
      hwsync demo
      hwsync demo --room -o room
    """
    from hwsync.api.demo import FILES, demo
    from hwsync.cli.table import print_tables

    folder = output or Path("hwsync-demo-room" if room else "hwsync-demo")
    results = demo(folder, room, seed, force, terminal.progress_bar)
    ok = print_tables(results, only_last=True)
    terminal.say(f"\nWrote {', '.join(FILES)} in {folder}")
    terminal.say(f"Open {folder / FILES[-1]} in a browser to see the scene.")
    sys.exit(0 if ok else terminal.NOT_OK)
