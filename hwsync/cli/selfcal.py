"""`hwsync selfcal`."""

import json
import shlex
from pathlib import Path
from typing import Any

import click

from hwsync.cli import options, terminal


@click.command("selfcal")
@click.argument("snapshots", type=options.PATH)
@options.output("MODEL", "The model file to write (HDF5).")
@options.force
@click.option(
    "--known",
    type=options.PATH,
    metavar="POSES.csv",
    help="Poses that are known, as from a tracker or a turntable.",
)
@click.option(
    "--model",
    type=options.PATH,
    metavar="OLD",
    help="Keep this model's antennas, and learn only the chains again.",
)
@options.other_setup
@options.select
@options.as_json
@options.seed
def command(snapshots: Path, output: Path, as_json: bool, **settings: Any) -> None:
    """Self-calibrate antennas and RF chains from a walk, with no cables.

    Solves the antennas, the chains and the surveys together with the poses, from snapshots between
    which the agents were moved and rotated. Prints the residuals of snapshots that it held out,
    what is still undetermined, and where to put an array next.

    \b
    Examples:
      hwsync selfcal walk.h5 -o model.h5
      hwsync selfcal turntable.h5 --known poses.csv -o model.h5
      hwsync selfcal restarted.h5 --model model.h5 -o today.h5
    """
    from hwsync.api.selfcal import selfcal
    from hwsync.recordings.plain import to_plain

    with terminal.progress_bar("Calibrating") as progress:
        model = selfcal(snapshots, output, progress=progress, **settings)
    if as_json:
        keys = "snapshots", "coherent", "held_out", "link_errors", "undetermined", "advice"
        click.echo(
            json.dumps(to_plain({key: getattr(model, key) for key in keys}), allow_nan=False)
        )
    else:
        for label, text in model.summary().items():
            click.echo(f"{terminal.safe(label):19} {terminal.safe(text)}")
    terminal.say(f"Wrote {output}")
    terminal.say(f"Next: hwsync estimate SNAPSHOTS --model {shlex.quote(str(output))}")
