"""`hwsync info`."""

import json
from pathlib import Path

import click

from hwsync.cli import options, terminal

_DAMAGE_LINES = 20


@click.command("info")
@click.argument("path", metavar="FILE", type=options.PATH)
@options.as_json
def command(path: Path, as_json: bool) -> None:
    """Say what a file holds and whether it is whole.

    Reads all of FILE and checks every checksum. The exit status is 2 if any of it is damaged.

    \b
    Examples:
      hwsync info raw.h5
      hwsync info snapshots.h5 --json
      hwsync info lab.toml
    """
    from hwsync.api.info import info
    from hwsync.model.errors import InputError
    from hwsync.recordings.container import recovery_hint
    from hwsync.recordings.plain import to_plain

    with terminal.progress_bar("Checking") as progress:
        found = info(path, progress=progress)
    if as_json:
        click.echo(json.dumps(to_plain(found) | {"whole": found.whole}))
    else:
        lines = {"file": str(found.path)} | found.summary
        for index in list(found.damaged)[:_DAMAGE_LINES]:
            lines[f"snapshot {index}"] = f"damaged: {found.damaged[index]}"
        if found.header_damage:
            lines["header"] = f"damaged: {found.header_damage}"
        states = ["damaged"] * bool(found.damaged or found.header_damage)
        if not found.finished:
            states.append("unfinished: still recording, or interrupted (--resume carries on)")
        lines["state"] = "; ".join(states) or "whole"
        width = min(24, max(map(len, lines)))
        for label, text in lines.items():
            click.echo(f"{terminal.safe(label):{width}}  {terminal.safe(text)}")
    if found.damaged:
        raise InputError(
            f"{found.path}: {len(found.damaged)} of {found.snapshots} snapshots are damaged. "
            f"Commands skip those. {recovery_hint(found.path)}"
        )
    if found.header_damage:
        raise InputError(
            f"{found.path}: one copy of its header is damaged. Commands use the other one. "
            + recovery_hint(found.path)
        )
