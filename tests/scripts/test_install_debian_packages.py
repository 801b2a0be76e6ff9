"""The package script, with stand-ins for the system's tools so that nothing is installed."""

import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "install-debian-packages.sh"
INSTALL = "install --yes --no-install-recommends absent"
ADVICE = "sudo apt-get install --no-install-recommends absent"


@pytest.fixture
def run(tmp_path):
    def run(packages, user=0, sudo="exit 1", apt="true"):
        tools = {
            "dpkg-query": '[ "$3" = present ] && echo installed',
            "id": f"echo {user}",
            "sudo": sudo,
            "apt-get": f'echo "$*" >> {tmp_path}/log; {apt}',
        }
        for name, body in tools.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        for name in ("bash", "env", "true"):
            (tmp_path / name).symlink_to(shutil.which(name))
        (tmp_path / "log").touch()
        command = [SCRIPT, "the tests", *packages]
        printed = subprocess.check_output(command, env={"PATH": str(tmp_path)}, text=True)
        return printed, (tmp_path / "log").read_text().splitlines()

    return run


def test_nothing_happens_when_nothing_is_missing(run):
    assert run(["present"]) == ("", [])


@pytest.mark.parametrize("who", [{"user": 0}, {"user": 1000, "sudo": 'shift; exec "$@"'}])
def test_root_or_sudo_installs_only_what_is_missing(run, who):
    printed, (update, install) = run(["present", "absent"], **who)
    assert update.endswith("update")
    assert install.endswith(INSTALL)
    assert ADVICE not in printed


def test_a_user_without_sudo_is_given_the_line(run):
    printed, calls = run(["present", "absent"], user=1000)
    assert ADVICE in printed
    assert calls == []


def test_a_failed_install_does_not_stop_the_build(run):
    assert ADVICE in run(["absent"], apt="exit 100")[0]
