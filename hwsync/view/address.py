"""Where the view listens, and by which names a browser may ask for it."""

import contextlib
import ipaddress
import logging
import re
import socket
from typing import NamedTuple

from hwsync.model.errors import HwsyncError, InputError

_HOST = "127.0.0.1"
_USUAL_PORT = 8470  # so that an open page picks up the next run
_ADDRESS = re.compile(r"(?:(?:\[(?P<v6>[^\]]+)\]|(?P<host>[^:\s]+)):)?(?P<port>[0-9]{1,5})")

_log = logging.getLogger(__name__)


class Listener(NamedTuple):
    """A listening socket, and the host as the user named it."""

    socket: socket.socket
    host: str


def listen(address: str | None) -> Listener:
    """Listen on [HOST:]PORT, where port 0 is any free one, and log the page's address."""
    listener = Listener(_usual(), _HOST) if address is None else _chosen(address)
    bound, port = listener.socket.getsockname()[:2]
    host = socket.gethostname() if ipaddress.ip_address(bound).is_unspecified else listener.host
    _log.info("Live view: http://%s:%d/", f"[{host}]" if ":" in host else host, port)
    if not ipaddress.ip_address(bound).is_loopback:
        _log.warning("The view has no password: whoever reaches this port can watch.")
    return listener


def _usual() -> socket.socket:
    with contextlib.suppress(OSError):
        return socket.create_server((_HOST, _USUAL_PORT))
    return socket.create_server((_HOST, 0))


def _chosen(address: str) -> Listener:
    parts = _ADDRESS.fullmatch(address)
    if not parts or int(parts["port"]) > 65535:
        raise InputError(f"--listen is {address!r}. Give PORT or HOST:PORT, as in 127.0.0.1:8470.")
    host = parts["v6"] or parts["host"] or _HOST
    family = socket.AF_INET6 if parts["v6"] else socket.AF_INET
    try:
        return Listener(socket.create_server((host, int(parts["port"])), family=family), host)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise HwsyncError(
            f"The view cannot listen on {address}: {cause}. Give --listen an address of this "
            "machine and a free port; 0 picks one."
        ) from None


def is_own_name(name: str, listener: Listener) -> bool:
    """Whether a request's Host, without its port, is one that no foreign site can own.

    A site can point its own name at this machine (DNS rebinding), but not a bare address.
    """
    with contextlib.suppress(ValueError):
        return bool(ipaddress.ip_address(name.strip("[]")))
    names = {"localhost", listener.host.lower()}
    if not ipaddress.ip_address(listener.socket.getsockname()[0]).is_loopback:
        names.add(socket.gethostname().lower())
    return name.lower() in names
