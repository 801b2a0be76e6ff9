"""`hwsync beamform`."""

from pathlib import Path
from typing import Any

import click

from hwsync.cli import options, terminal


@click.command("beamform")
@click.argument("snapshots", type=options.PATH)
@click.option(
    "--target",
    type=float,
    nargs=3,
    required=True,
    metavar="X Y Z",
    help="The point to focus on, in metres in the world frame.",
)
@options.output("WEIGHTS", "The weights file to write (HDF5).", default=None)
@options.force
@options.as_json
@click.option(
    "--snapshot", type=int, default=-1, metavar="N", help="Use snapshot N instead of the last."
)
@options.other_setup
@options.model
@options.seed
def command(
    snapshots: Path,
    target: tuple[float, float, float],
    output: Path | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Compute beamforming weights that focus all apertures on a point.

    Makes a coherent estimate of one snapshot, and gives a weight for each element and frequency,
    with the gain to expect. Refuses, and says why, if the estimate is not coherent.

    \b
    Examples:
      hwsync beamform snapshots.h5 --target 0 -0.5 0.2 -o weights.h5
      hwsync beamform snapshots.h5 --target 0 -0.5 0.2 --json > weights.json
    """
    import json
    import math

    from hwsync.api.beamform import beamform
    from hwsync.recordings.beam_file import beam_to_json

    beam = beamform(snapshots, target, output, **settings)
    if as_json:
        click.echo(json.dumps(beam_to_json(beam), allow_nan=False))
    else:
        elements = sum(int(weights.any(axis=0).sum()) for weights in beam.weights.values())
        lines = {
            "Target": " ".join(f"{value:+z.4f}" for value in beam.target_m) + " m",
            "Senders": f"{', '.join(beam.weights)}: {elements} elements",
            "Predicted gain": f"{beam.gain:.1%} of the ideal coherent power"
            f" ({10 * math.log10(beam.gain):z.2f} dB)",
            "19 times in 20": f"at least {beam.gain_low:.1%}",
        }
        for label, text in lines.items():
            click.echo(f"{label:16}{terminal.safe(text)}")
    if output:
        terminal.say(f"Wrote {output}")
