"""`hwsync doctor`."""

import sys
from pathlib import Path

import click

from hwsync.cli import options, terminal

_STYLES = {"ok": "green", "warning": "yellow", "failed": "red", "skipped": "dim"}
_FAILED = 1  # exit status


@click.command("doctor")
@click.argument("setup", type=options.PATH)
@click.option(
    "--transmit", is_flag=True, help="Let real radios transmit, to check clocks and links."
)
@options.output("FILE", "Store findings, versions and short samples as JSON.", default=None)
@options.force
def command(setup: Path, transmit: bool, output: Path | None, force: bool) -> None:
    """Check libraries, devices, tuning, clocks and levels.

    Every finding that is not ok names its remedy. The exit status is 1 if a check failed.

    \b
    Examples:
      hwsync doctor lab.toml
      hwsync doctor lab.toml --transmit -o bug-report.json
    """
    from rich.table import Table
    from rich.text import Text

    from hwsync.api.doctor import doctor, summary

    with terminal.progress_bar("Checking"):
        checks = doctor(setup, transmit=transmit, output=output, force=force)
    table = Table("status", "check", "of", "finding", box=None, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"  # a remedy may hold a long path or address
    for check in checks:
        cells = map(terminal.safe, (check.topic, check.subject, check.message))
        table.add_row(Text(check.status, _STYLES[check.status]), *cells)
    terminal.console().print(table)
    terminal.console().print(summary(checks))
    if output is not None:
        terminal.say(f"Wrote {output}. It holds the radios' addresses and serial numbers.")
    if any(check.status == "failed" for check in checks):
        sys.exit(_FAILED)
