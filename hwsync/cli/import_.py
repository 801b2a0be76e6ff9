"""`hwsync import`."""

from pathlib import Path

import click

from hwsync.cli import options, terminal


@click.command("import")
@click.argument("sources", metavar="FILE...", nargs=-1, required=True, type=options.PATH)
@click.option("--setup", type=options.PATH, metavar="SETUP", help="The apertures and the prior.")
@options.output("OUTPUT", "The snapshot file to write; for SigMF, the file of samples.")
@click.option("--axes", metavar="ORDER", help="Axis order, if not snapshot,frequency,rx,tx.")
@click.option("--conjugate", is_flag=True, help="The channels go as exp(+j 2 pi f delay).")
@click.option(
    "--phase-calibrated",
    is_flag=True,
    help="Vouch for the links' carrier phases, for `estimate --coherent` on few links.",
)
@click.option(
    "--ports",
    metavar="NAME=PORTS",
    multiple=True,
    help="Touchstone: the ports of an aperture's elements, in order. Once for each aperture.",
)
@click.option(
    "--scan",
    metavar="NAME",
    multiple=True,
    help="Touchstone: this aperture's ports move to its next elements from file to file.",
)
@options.force
def command(
    sources: tuple[Path, ...],
    setup: Path | None,
    output: Path,
    axes: str | None,
    conjugate: bool,
    phase_calibrated: bool,
    ports: tuple[str, ...],
    scan: tuple[str, ...],
    force: bool,
) -> None:
    """Bring in .npz, MATLAB, Touchstone or SigMF files.

    An .npz or .mat file holds frequencies_hz, optionally time_s, and for each link a complex
    array named RX_from_TX. Each Touchstone file is one snapshot. SigMF needs no setup.

    \b
    Examples:
      hwsync import channels.npz --setup lab.toml -o snapshots.h5
      hwsync import csi.mat --setup lab.toml --axes rx,tx,frequency -o snapshots.h5
      hwsync import vna.s4p --setup lab.toml --ports A=1,2 --ports B=3,4 -o snapshots.h5
      hwsync import capture.sigmf-meta -o raw.h5
    """
    from hwsync.api.import_ import import_channels, import_sigmf
    from hwsync.recordings.output import check_output
    from hwsync.recordings.port_map import parse_ports
    from hwsync.recordings.sigmf_in import is_sigmf

    with terminal.progress_bar("Importing") as progress:
        if any(map(is_sigmf, sources)):
            if len({source.with_suffix("") for source in sources}) > 1:
                raise click.UsageError("Import one SigMF recording at a time.")
            if axes or conjugate or phase_calibrated or ports or scan:
                raise click.UsageError("SigMF takes none of the options that describe channels.")
            if setup:
                check_output(output, force=force, inputs=[setup])
                terminal.say(f"{setup} is not used: a SigMF recording carries its own setup.")
            import_sigmf(sources[0], output, force=force, progress=progress)
        elif setup is None:
            raise click.UsageError("Missing option '--setup': channels need their apertures.")
        else:
            import_channels(
                sources,
                setup,
                output,
                axes=axes,
                conjugate=conjugate,
                phase_calibrated=phase_calibrated,
                ports=parse_ports(ports),
                scan=scan,
                force=force,
                progress=progress,
            )
    terminal.say(f"Wrote {output}")
