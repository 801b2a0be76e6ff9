"""Running hwsync on a pseudo-terminal."""

import contextlib
import os
import pty
import re
import signal
import subprocess
import sys


def on_terminal(*arguments, stdout=None, ctrl_c_at=None):
    """The exit status and what the screen got. Ctrl-C comes once that matches `ctrl_c_at`."""
    ours, theirs = pty.openpty()
    screen = b""
    with subprocess.Popen(
        [sys.executable, "-m", "hwsync", *map(str, arguments)],
        stdout=stdout or theirs,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
    ) as process:
        os.close(theirs)
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(ours, 65536):
                screen += chunk
                if ctrl_c_at and re.search(ctrl_c_at.encode(), screen):
                    process.send_signal(signal.SIGINT)
                    ctrl_c_at = None
        os.close(ours)
    return process.returncode, screen.decode()
