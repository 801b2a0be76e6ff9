"""Print a pip constraint for each lower bound in pyproject.toml, for `make test-lowest`."""

import itertools
import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = (names for extra, names in project["optional-dependencies"].items() if extra != "dev")
for requirement in itertools.chain(project["dependencies"], *extras):
    if bounded := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement):
        print(f"{bounded[1]}=={bounded[2]}")
