"""The process behind a Feed: `python -m hwsync.view.process SOCKET`, with batches on its input."""

import asyncio
import contextlib
import pickle
import socket
import sys
import time
import uuid
from typing import Any, BinaryIO

from hwsync.model.setup import Setup
from hwsync.view.address import Listener
from hwsync.view.board import Board, Moment, Wish
from hwsync.view.server import serving

_WATCHING_S = 2.0  # a browser that asked this lately is still there
_CUT_OFF = (EOFError, pickle.UnpicklingError)


class Run:
    """The latest snapshot of a run, as a Source."""

    def __init__(self, name: str, setup: Setup) -> None:
        self.board, self.ended = Board(setup, forgets=True), False
        self.moment: Moment | None = None
        self.asked_s, self.told_the_end = -_WATCHING_S, asyncio.Event()
        self._name, self._id = name, uuid.uuid4().hex

    def frame(self, position: int, seen: str, wish: Wish) -> dict[str, Any] | None:
        self.asked_s = time.monotonic()
        state = "ended" if self.ended else "live" if self.moment else "waiting"
        version = f"{self._id} {self.moment.index if self.moment else ''} {state}"
        if version == seen:
            return None
        if self.ended:
            self.told_the_end.set()
        content = self.board.frame(self.moment, wish) if self.moment else {}
        return content | {"version": version, "state": state, "source": self._name}


async def follow(listening: socket.socket, batches: BinaryIO) -> None:
    """Serve the run until its batches end, and then until a browser has seen that."""
    host, name, setup = pickle.load(batches)
    run = Run(name, setup)
    async with serving(Listener(listening, host), run):
        with contextlib.suppress(*_CUT_OFF):
            while True:
                run.moment, notes = await asyncio.to_thread(pickle.load, batches)
                for note in notes:
                    run.board.add(*note)
        run.ended = True
        with contextlib.suppress(TimeoutError):
            patience_s = run.asked_s + _WATCHING_S - time.monotonic()
            await asyncio.wait_for(run.told_the_end.wait(), patience_s)


if __name__ == "__main__":
    with contextlib.suppress(*_CUT_OFF):
        asyncio.run(follow(socket.socket(fileno=int(sys.argv[1])), sys.stdin.buffer))
