"""`hwsync import`."""

from pathlib import Path
from typing import Any

import click

from hwsync.cli import options, terminal


@click.command("import")
@click.argument("sources", metavar="FILE...", nargs=-1, required=True, type=options.PATH)
@click.option("--setup", type=options.PATH, metavar="SETUP", help="The apertures and the prior.")
@options.output("OUTPUT", "The snapshot file to write; for SigMF without a setup, the samples.")
@click.option("--axes", metavar="ORDER", help="Axis order, if not snapshot,frequency,rx,tx.")
@click.option(
    "--variable",
    "variables",
    metavar="OURS=THEIRS",
    multiple=True,
    help="The file's name for an array, as in frequencies_hz=f or A_from_B=data.H.",
)
@click.option("--real-imag", is_flag=True, help="The last axis holds real and imaginary parts.")
@click.option(
    "--offset-hz", type=float, default=0.0, metavar="HZ", help="Add to baseband frequencies."
)
@click.option(
    "--ports",
    metavar="NAME=PORTS",
    multiple=True,
    help="VNA: the ports of an aperture's elements, in order. Once for each aperture.",
)
@click.option(
    "--scan",
    metavar="NAME",
    multiple=True,
    help="VNA: this aperture's ports move to its next elements from file to file.",
)
@click.option(
    "--link",
    "links",
    metavar="RX_from_TX",
    multiple=True,
    help="SigMF: the link that a recording holds. Once for each, in order.",
)
@click.option(
    "--block",
    type=click.IntRange(min=1),
    metavar="N",
    help="SigMF: make a snapshot of every N samples, not one of all.",
)
@click.option(
    "--band-hz",
    type=(float, float),
    metavar="LOW HIGH",
    help="SigMF: where the signal lies, as offsets from the tuned frequency.",
)
@click.option("--fft-order", is_flag=True, help="The subcarriers start at the band's centre.")
@click.option("--conjugate", is_flag=True, help="The CSI goes as exp(+j 2 pi f delay).")
@click.option("--drop-bins", metavar="BINS", help="Null subcarriers, as in 0-5,32.")
@click.option(
    "--phase-step",
    "phase_steps",
    metavar="HZ=DEG",
    multiple=True,
    help="Take this phase off all subcarriers from this frequency on.",
)
@click.option("--snr-db", type=float, metavar="DB", help="Each link's SNR per entry.")
@click.option(
    "--noise-variance", type=float, metavar="POWER", help="Or the noise power of an entry."
)
@click.option("--angles-only", is_flag=True, help="Use no delays, as with per-packet timing.")
@click.option(
    "--phase-calibrated",
    is_flag=True,
    help="The carrier phases are calibrated, for `estimate --coherent` on few links.",
)
@click.option(
    "--reference",
    type=options.PATH,
    metavar="FILE",
    multiple=True,
    help="The same links through a splitter: removes the differences between elements' chains.",
)
@click.option(
    "--reference-range-m",
    type=float,
    metavar="M",
    help="The reference came over the air, from this far along boresight.",
)
@click.option("--truth", type=options.PATH, metavar="POSES.csv", help="True poses, for scoring.")
@options.force
def command(
    sources: tuple[Path, ...], setup: Path | None, output: Path, force: bool, **given: Any
) -> None:
    """Import CSI or IQ from .npz, MATLAB, VNA or SigMF files.

    An .npz or .mat file holds frequencies_hz, optionally time_s, and for each link a complex
    array named RX_from_TX. Each Touchstone or CSV file is one snapshot. With a setup, SigMF of
    several channels gives the bearing of an unknown signal; other SigMF needs none.

    \b
    Examples:
      hwsync import channels.npz --setup lab.toml -o snapshots.h5
      hwsync import csi.mat --setup lab.toml --axes rx,tx,frequency -o snapshots.h5
      hwsync import vna.s4p --setup lab.toml --ports A=1,2 --ports B=3,4 -o snapshots.h5
      hwsync import array.sigmf-meta --setup lab.toml --reference noise.sigmf-meta -o snapshots.h5
      hwsync import capture.sigmf-meta -o raw.h5
    """
    from hwsync.api.import_ import import_channels, import_sigmf
    from hwsync.recordings.corrections import parse_bins, parse_phase_steps
    from hwsync.recordings.output import check_output
    from hwsync.recordings.port_map import parse_ports
    from hwsync.recordings.sigmf_in import is_sigmf
    from hwsync.recordings.variables import parse_variables

    described = any(given.values())
    one_recording = len({source.with_suffix("") for source in sources}) == 1 and all(
        map(is_sigmf, sources)
    )
    with terminal.progress_bar("Importing") as progress:
        if one_recording and not described and not (setup and _is_of_an_array(sources[0], output)):
            if setup:
                check_output(output, force=force, inputs=[setup])
                terminal.say(f"{setup} is not used: the recording has its own, or one channel.")
            import_sigmf(sources[0], output, force=force, progress=progress)
        elif setup is None:
            raise click.UsageError("Missing option '--setup': channels need their apertures.")
        else:
            given["ports"] = parse_ports(given["ports"])
            given["variables"] = parse_variables(given["variables"])
            given["phase_steps"] = parse_phase_steps(given["phase_steps"])
            given["drop_bins"] = parse_bins(given["drop_bins"]) if given["drop_bins"] else ()
            import_channels(sources, setup, output, force=force, progress=progress, **given)
    terminal.say(f"Wrote {output}")


def _is_of_an_array(source: Path, output: Path) -> bool:
    """Whether a SigMF recording is another program's, and has several channels."""
    from hwsync.recordings.output import check_output, real_path, storage_errors
    from hwsync.recordings.sigmf_in import open_sigmf
    from hwsync.recordings.sigmf_raw import holds_raw

    check_output(output, force=True)
    with storage_errors(output), open_sigmf(source, real_path(output).parent) as recording:
        return recording.shape[1] > 1 and not holds_raw(recording)
