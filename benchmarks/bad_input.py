"""Run the commands on spoiled setups and recordings, and list each traceback, crash and hang.

python -m benchmarks.bad_input [--runs N] [--first SEED] [FILE ...]
"""

import argparse
import collections
import os
import random
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

from click.testing import CliRunner

from hwsync.cli.main import cli
from tests.recordings import mutations

PATIENCE_S = 60  # of CPU time, for all the commands on one file
OUTCOMES = ("read", "refused", "failed")


def run_commands(name, path):
    """The index in OUTCOMES."""
    worst = 0
    for line in mutations.COMMANDS[name]:
        result = CliRunner().invoke(cli, line.format(path.name).split())
        if not isinstance(result.exception, SystemExit | None):
            print(line, "".join(traceback.format_exception(result.exception, limit=-3)))
            return 2
        if result.exit_code not in (0, 2, 3) or "Warning:" in result.stderr.partition(".py:")[2]:
            print(line, result.stderr)
            return 2
        worst |= result.exit_code == 2
    return worst


def in_child(name, path):
    """A crash or a hang in a C library ends only the child."""
    sys.stdout.flush()
    if (child := os.fork()) == 0:
        signal.setitimer(signal.ITIMER_PROF, PATIENCE_S)
        outcome = run_commands(name, path)
        sys.stdout.flush()
        os._exit(outcome)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return OUTCOMES[code] if code >= 0 else "hung" if code == -signal.SIGPROF else "crashed"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", default=list(mutations.COMMANDS))
    parser.add_argument("--runs", type=int, default=200, help="for each file")
    parser.add_argument("--first", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("always", RuntimeWarning)
    faults = 0
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        mutations.make_files(Path(folder))
        for name in arguments.files:
            # Also loads the libraries, once for all children.
            for earlier in Path().glob("out*"):
                earlier.unlink()
            if run_commands(name, Path(name)):
                sys.exit(f"{name} is not read even before it is spoiled")
            tally = collections.Counter()
            for seed in range(arguments.first, arguments.first + arguments.runs):
                path = mutations.spoiled_copy(Path(folder, name), random.Random(f"{name} {seed}"))
                tally[outcome := in_child(name, path)] += 1
                if outcome not in OUTCOMES[:2]:
                    faults += 1
                    print(f"== {name}, seed {seed}: {outcome}")
            print(f"{name:15}", ", ".join(f"{n} {word}" for word, n in sorted(tally.items())))
    sys.exit(faults > 0)


if __name__ == "__main__":
    main()
