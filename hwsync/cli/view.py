"""`hwsync view`."""

import contextlib
from pathlib import Path

import click

from hwsync.cli import options
from hwsync.cli.report import channels_option

listen_option = click.option(
    "--listen",
    metavar="[HOST:]PORT",
    help="Where the view listens; unless given, only on this machine (127.0.0.1).",
)


@click.command("view")
@click.argument("source", type=options.PATH)
@channels_option
@listen_option
def command(source: Path, channels: Path | None, listen: str | None) -> None:
    """Replay a recording in the live view, until Ctrl-C.

    SOURCE is the folder of a run; or results; or snapshots, which are estimated as they are shown.
    Open the address that is printed.

    \b
    Examples:
      hwsync view walk
      hwsync view results.h5 --channels snapshots.h5 --listen 8000
    """
    from hwsync.api.view import view_recording

    with contextlib.suppress(KeyboardInterrupt):
        view_recording(source, channels=channels, listen=listen)
