"""The read-only web server. A browser asks for a frame when it has drawn the last: none queue."""

import contextlib
import functools
import json
import logging
from collections.abc import AsyncIterator
from importlib import resources
from typing import Any, Protocol

from tornado import httpserver, web

from hwsync.report.page import TEMPLATE
from hwsync.view.address import Listener, is_own_name
from hwsync.view.board import Wish

# WebGL plots compile code, hence 'unsafe-eval'; plotly styles its own elements.
_POLICY = (
    "default-src 'none'; script-src 'self' 'unsafe-eval'; style-src 'self' 'unsafe-inline'; "
    "connect-src 'self'; img-src data: blob:; frame-ancestors 'none'; base-uri 'none'"
)
_TYPES = {"": "text/html", "css": "text/css", "js": "text/javascript"}
_IDLE_S = 60


class Source(Protocol):
    """A run or a recording."""

    def frame(self, position: int, seen: str, wish: Wish) -> dict[str, Any] | None:
        """`Board.frame` with a "version" and a "state", or None if that version is `seen`."""


@contextlib.asynccontextmanager
async def serving(listener: Listener, source: Source) -> AsyncIterator[None]:
    """Answer browsers for the length of the block."""
    shared = {"listener": listener, "source": source}
    routes: list[Any] = [
        (r"/frame", _Frame, shared),
        (r"/(|page\.css|page\.js|plotly\.js)", _File, shared),
    ]
    server = httpserver.HTTPServer(
        web.Application(routes, log_function=lambda handler: None),
        max_body_size=1024,
        idle_connection_timeout=_IDLE_S,
    )
    logging.getLogger("tornado.general").setLevel(logging.ERROR)  # it would report bad requests
    listener.socket.setblocking(False)
    server.add_socket(listener.socket)
    try:
        yield
    finally:
        server.stop()
        await server.close_all_connections()


class _Handler(web.RequestHandler):
    def initialize(self, listener: Listener, source: Source) -> None:
        self.listener, self.source = listener, source

    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("Cross-Origin-Resource-Policy", "same-origin")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-cache")

    def prepare(self) -> None:
        request = self.request
        if "Host" not in request.headers or not is_own_name(request.host_name, self.listener):
            self.refuse(403, "Open the view by the address that hwsync printed.")
        elif request.headers.get("Origin") not in (None, f"http://{request.host}"):
            self.refuse(403, "The view does not answer other sites.")

    def refuse(self, status: int, message: str) -> None:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(message.encode(errors="replace"))


class _File(_Handler):
    def get(self, name: str) -> None:
        self.set_header("Content-Type", f"{_TYPES[name.partition('.')[2]]}; charset=utf-8")
        self.finish(_content(name))


class _Frame(_Handler):
    def get(self) -> None:
        from plotly.io.json import to_json_plotly

        def argument(name: str) -> str:
            return self.get_query_argument(name, "", strip=False)

        try:
            position = int(argument("at") or 0)
            rx, tx = map(str, json.loads(argument("link") or '["", ""]'))
        except (TypeError, ValueError):
            return self.refuse(400, "`at` is a whole number, and `link` a JSON list of two names.")
        wish = Wish(argument("panels").split(","), (rx, tx), argument("view") == "3d")
        frame = self.source.frame(position, argument("seen"), wish)
        self.set_header("Cache-Control", "no-store")
        if frame is None:
            self.set_status(204)
        else:
            self.set_header("Content-Type", "application/json")
            self.write(to_json_plotly(frame, engine="json"))
        return None


@functools.cache
def _content(name: str) -> bytes:
    if name == "plotly.js":
        from plotly.offline import get_plotlyjs

        return get_plotlyjs().encode()
    own = (resources.files("hwsync.view") / (name or "page.html")).read_bytes()
    if name == "page.css":
        return (resources.files("hwsync.report") / name).read_bytes() + own
    return own.replace(b"/* template */ {}", json.dumps(TEMPLATE).encode())
