"""A setup to start from."""

import re
from importlib import resources
from os import PathLike
from pathlib import Path

from hwsync.model.errors import InputError
from hwsync.recordings.output import safe_output


def example_setup(room: bool = False, seed: int = 0) -> str:
    """The TOML of the reference scenario, in free space or in a room that blocks one link."""
    text = (resources.files(__package__) / "example.toml").read_text("utf-8")
    if room:
        text = re.sub(r"^# (?=(room|blocked) = )", "", text, flags=re.MULTILINE)
        # With two peers left, an isotropic array could as well be turned over.
        text = re.sub(r"^pattern = .*\n", "", text, flags=re.MULTILINE)
    return text.replace("\nseed = 0\n", f"\nseed = {seed}\n")


def init(
    output: str | PathLike[str], *, room: bool = False, seed: int = 0, force: bool = False
) -> Path:
    """Write a commented setup that runs on simulated radios, and return its path.

    Args:
        room: Simulate walls that reflect, and one blocked link.
        seed: Of the simulated noise and chain errors.
        force: Replace `output` if it exists.
    """
    if seed < 0:
        raise InputError(f"The seed is {seed}; give 0 or more.")
    with safe_output(output, force=force) as temporary:
        temporary.write_text(example_setup(room, seed), encoding="utf-8")
    return Path(output)
