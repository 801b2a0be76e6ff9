"""`hwsync capture`."""

from pathlib import Path

import click

from hwsync.cli import options, terminal

transmit_option = click.option(
    "--transmit", is_flag=True, help="Allow real radios to send. You must be licensed for the band."
)


@click.command("capture")
@click.argument("setup", type=options.PATH)
@options.output("RAW", "The raw capture to write.")
@click.option(
    "--snapshots",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    metavar="N",
    help="How many snapshots the file holds in the end.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    metavar="N",
    help="For simulated radios, in place of the setup's seed.",
)
@transmit_option
@click.option("--resume", is_flag=True, help="Continue an interrupted capture, or extend one.")
@options.force
def command(
    setup: Path,
    output: Path,
    snapshots: int,
    seed: int | None,
    transmit: bool,
    resume: bool,
    force: bool,
) -> None:
    """Sound all links with pilots and record the raw IQ.

    \b
    Examples:
      hwsync capture lab.toml -o raw.h5 --snapshots 100
      hwsync capture lab.toml -o raw.h5 --snapshots 100 --resume
      hwsync capture lab.toml -o raw.h5 --transmit
    """
    from hwsync.api.capture import capture

    with terminal.progress_bar("Capturing") as progress:
        capture(
            setup,
            output,
            snapshots=snapshots,
            seed=seed,
            transmit=transmit,
            resume=resume,
            force=force,
            progress=progress,
        )
    terminal.say(f"Wrote {output}")
