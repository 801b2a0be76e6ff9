"""The iio driver's tests once more, with Debian's iiod between libiio and the boards."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.drivers.conftest import unavailable
from tests.drivers.loopback.real_iiod import IIOD

ISOLATED = ["unshare", "--map-root-user", "--net"]
RUNNER = [sys.executable, "-m", "tests.drivers.loopback.real_iiod"]
# These break or count the daemon's own connections and transfers, which only ours lets them do.
OF_OUR_DAEMON = "none_at_all or then_the_context or that_restarted or a_short_read"


def test_the_iio_tests_pass_through_the_real_daemon(iio, tmp_path):
    if not IIOD.exists():
        unavailable("iiod is not unpacked")
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        unavailable("this system gives no network namespace")
    files = ["tests/drivers/test_iio.py", "tests/drivers/test_iio_profiles.py"]
    options = ["-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path}"]
    run = subprocess.run(
        [*ISOLATED, *RUNNER, *files, *options, "-k", f"not ({OF_OUR_DAEMON})"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert re.search(r"\b\d\d+ passed, \d deselected in", run.stdout), run.stdout
