"""`hwsync evaluate`."""

import json
from pathlib import Path
from typing import Any

import click

from hwsync.cli import options, terminal


@click.command("evaluate")
@click.argument("setup", type=options.PATH, required=False)
@click.option("--runs", type=int, default=100, metavar="N", help="At each SNR; 100 unless given.")
@click.option(
    "--snr-db",
    type=float,
    multiple=True,
    metavar="DB",
    help="Per CSI entry; repeat it for a sweep. "
    "Unless given, the setup's SNR and 10, 20 and 25 dB below it.",
)
@options.as_json
@options.output("PAGE", "Write an HTML page of figures too.", default=None)
@options.force
@options.seed
@options.paper_method
@options.jobs
@options.scheduler
def command(setup: Path | None, output: Path | None, as_json: bool, **settings: Any) -> None:
    """Measure the estimator's errors in Monte Carlo runs.

    Simulates the channels of SETUP's [simulation] table, or of the reference scenario, estimates
    each, and prints the RMSE over all runs beside the Cramer-Rao bound. The page adds error
    distributions, RMSE by iteration and RMSE against SNR.

    \b
    Examples:
      hwsync evaluate -o evaluation.html
      hwsync evaluate lab.toml --runs 1000 --snr-db 10 --snr-db -15 --jobs 4
      hwsync evaluate --method paper --runs 20 --snr-db 10 --json
    """
    from hwsync.api.evaluate import evaluate
    from hwsync.cli.columns import print_columns
    from hwsync.report.planning_rows import EVALUATION_HEADER, evaluation_json, evaluation_rows

    with terminal.progress_bar("Evaluating") as progress:
        results = evaluate(setup, output, progress=progress, **settings)
    if as_json:
        print(json.dumps(evaluation_json(results), allow_nan=False))
    else:
        print_columns(EVALUATION_HEADER, evaluation_rows(results))
    terminal.say(f"Wrote {output}" if output else "For the figures, add -o evaluation.html.")
