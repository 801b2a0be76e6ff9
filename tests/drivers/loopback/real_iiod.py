"""Debian's own iiod, as a gateway in front of a loopback board.

It listens on every interface, so it runs only in a network namespace that has nothing but loopback:

    unshare --map-root-user --net python -m tests.drivers.loopback.real_iiod PYTEST_ARGUMENTS
"""

import fcntl
import os
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

IIOD = Path(sys.prefix, "share/iiod/usr/sbin/iiod")
IN_USE = "LOOPBACK_REAL_IIOD" in os.environ
_GET_FLAGS, _SET_FLAGS, _UP = 0x8913, 0x8914, 1
_REQUEST = struct.Struct("16sH22x")


def _flags(request, interface, flags=0):
    with socket.socket() as handle:
        reply = fcntl.ioctl(handle, request, _REQUEST.pack(interface.encode(), flags))
    return _REQUEST.unpack(reply)[1]


def _require_isolation():
    names = [name for _, name in socket.if_nameindex() if name != "lo"]
    if up := [name for name in names if _flags(_GET_FLAGS, name) & _UP]:
        sys.exit(f"iiod would listen on {', '.join(up)}. Run this under unshare --net.")


class RealIiod:
    """Takes the place of `server`, to which it passes each operation on the board."""

    def __init__(self, server):
        _require_isolation()
        self._server = server
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        self.address = f"ip:127.0.0.1:{port}"
        self._process = subprocess.Popen(
            [IIOD, "--uri", server.address, "--port", str(port)],
            # Or it would announce itself through the host's Avahi.
            env=os.environ | {"DBUS_SYSTEM_BUS_ADDRESS": "unix:path=/dev/null"},
            stdout=subprocess.DEVNULL,
        )
        deadline = time.monotonic() + 20
        while self._process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", port)):
                    return
            time.sleep(0.01)
        self.stop()
        raise RuntimeError("iiod did not start")

    def stop(self):
        self._process.kill()
        self._process.wait()
        self._server.stop()


if __name__ == "__main__":
    _require_isolation()
    _flags(_SET_FLAGS, "lo", _flags(_GET_FLAGS, "lo") | _UP)
    command = [sys.executable, "-m", "pytest", *sys.argv[1:]]
    os.execve(sys.executable, command, os.environ | {"LOOPBACK_REAL_IIOD": "1"})
