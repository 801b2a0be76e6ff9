"""`hwsync solve`."""

from pathlib import Path

import click

from hwsync.cli import options, terminal


@click.command("solve")
@click.argument("raw", type=options.PATH)
@options.output("CALIBRATION", "The calibration to write.")
@options.force
def command(raw: Path, output: Path, force: bool) -> None:
    """Store the RF chains' responses from a reference round.

    Other captures can then use them, with `hwsync calibrate --calibration`.

    \b
    Examples:
      hwsync solve bench.h5 -o chains.h5
    """
    import numpy as np
    from rich.table import Table

    from hwsync.api.calibrate import solve_calibration

    calibration = solve_calibration(raw, output, force=force)
    table = Table("aperture", "chains", "delay (ns)", "residual (dB)", "dead", box=None)
    for name in calibration.tx:
        for side, chains in (("tx", calibration.tx[name]), ("rx", calibration.rx[name])):
            dead = np.flatnonzero(np.isnan(chains.response).any(axis=(0, 1)))
            table.add_row(
                terminal.safe(name),
                side,
                f"{chains.delay_s * 1e9:.3f}",
                f"{chains.residual_db:.1f}",
                ", ".join(map(str, dead)) or "none",
            )
    terminal.console().print(table)
    terminal.say(f"Wrote {output}")
