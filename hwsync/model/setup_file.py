"""Reading a setup from TOML."""

import tomllib
from os import PathLike
from pathlib import Path

from hwsync.model.setup import Setup


def load_setup(path: str | PathLike[str]) -> Setup:
    """Read and check a setup file."""
    return parse_setup(Path(path).read_text(encoding="utf-8"), source=str(path))


def parse_setup(text: str, source: str) -> Setup:
    """Check a setup given as TOML text; `source` names it in messages."""
    return Setup.model_validate(tomllib.loads(text))
