"""`hwsync init`."""

import shlex
from pathlib import Path

import click

from hwsync.cli import options, terminal


@click.command("init")
@click.argument("setup", type=options.PATH)
@options.room
@options.force
def command(setup: Path, room: bool, force: bool) -> None:
    """Write a commented setup that runs on simulated radios.

    Edit it to describe your own arrays and radios.

    \b
    Examples:
      hwsync init lab.toml
      hwsync init room.toml --room
    """
    from hwsync.api.init import init

    init(setup, room=room, force=force)
    terminal.say(f"Wrote {setup}. Next: hwsync capture {shlex.quote(str(setup))} -o raw.h5")
