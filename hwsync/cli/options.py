"""Arguments and options that mean the same in every command."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

# Paths are checked where they are opened, so that the Python API gives the same messages.
PATH = click.Path(path_type=Path, readable=False)
_ALWAYS_HDF5 = ("RAW", "CALIBRATION", "WEIGHTS", "MODEL", "NEW")


def output(metavar: str, help: str, **settings: Any) -> Callable[[Any], Any]:
    """`-o`, passed as `output`. It is required unless it has a `default`, which may be None."""
    settings.setdefault("required", "default" not in settings)
    if metavar in _ALWAYS_HDF5:
        settings["callback"] = _named_as_hdf5
    return click.option(
        "-o", "--output", type=PATH, metavar=metavar, help=help, show_default=True, **settings
    )


def _named_as_hdf5(
    context: click.Context, parameter: click.Parameter, path: Path | None
) -> Path | None:
    if path is not None:
        from hwsync.api.results import warn_unless_hdf5

        warn_unless_hdf5(path)
    return path


def snapshot_range(
    context: click.Context, parameter: click.Parameter, text: str | None
) -> slice | None:
    """The callback of an option that takes START:STOP[:STEP], or one snapshot's number."""
    if text is None:
        return None
    number = r"(-?\d{1,18})"
    if re.fullmatch(number, text):
        return slice(int(text), int(text) + 1 or None)
    if not (ends := re.fullmatch(rf"{number}?:{number}?(?::([1-9]\d{{0,17}})?)?", text)):
        raise click.BadParameter("give it as in 0:100, 100:, :100 or ::10.")
    return slice(*(end and int(end) for end in ends.groups()))


force = click.option("--force", is_flag=True, help="Replace output that exists.")
coherent = click.option(
    "--coherent", is_flag=True, help="Use the carrier phase, and report phase offsets."
)
model = click.option(
    "--model", type=PATH, metavar="MODEL", help="Use the antennas and chains that selfcal learnt."
)
other_setup = click.option(
    "--setup",
    type=PATH,
    metavar="SETUP",
    help="Use this setup, as with a corrected survey or prior, instead of the stored one.",
)
select = click.option(
    "--select",
    metavar="START:STOP[:STEP]",
    callback=snapshot_range,
    help="Only these snapshots, counted from 0 and without STOP.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
room = click.option("--room", is_flag=True, help="Simulate multipath and an NLOS link.")
seed = click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Seed of the random numbers, 0 unless given. The same seed gives the same result.",
)
jobs = click.option(
    "--jobs",
    type=click.IntRange(min=1),
    default=1,
    metavar="N",
    help="Work in N processes. The result does not depend on N.",
)
scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Work on the Dask cluster whose scheduler listens there, such as tcp://HOST:8786.",
)


def paper_method(command: Callable[..., Any]) -> Callable[..., Any]:
    """`--method`, with the `--particles` and `--iterations` of the paper's."""
    for flag, default in (("--iterations", 50), ("--particles", 10_000)):
        words = f"For `paper`; {default} unless given."
        command = click.option(flag, type=int, metavar="N", help=words)(command)
    return click.option(
        "--method",
        type=click.Choice(["default", "paper"]),
        default="default",
        help="`paper` is the published algorithm, for comparison.",
    )(command)
