"""A recording as a Source. Each browser keeps its own place in it."""

import asyncio
import signal
import time
import uuid
from typing import Any, Protocol

from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.signals import handling, safe_interrupts
from hwsync.view.address import listen
from hwsync.view.board import Board, Moment, Wish
from hwsync.view.server import serving

_CATCHING_UP_S = 0.2  # of each frame, for the trails and the coverage after a jump


class Recording(Protocol):
    """Random access to snapshots, by their position from 0."""

    name: str
    setup: Setup

    @property
    def interval_s(self) -> float:
        """The usual time from one snapshot to the next."""

    def __len__(self) -> int: ...

    def moment(self, position: int) -> Moment:
        """All that there is of one snapshot."""

    def stored(self, position: int) -> tuple[int, SnapshotEstimate] | None:
        """A snapshot's number and estimate, if that only needs reading."""


class Replay:
    """Reads what is shown, and the estimates before it as time allows."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._id = recording, uuid.uuid4().hex
        self._board = Board(recording.setup, forgets=False)
        self._unread, self._interval_s = set(range(len(recording))), recording.interval_s

    def frame(self, position: int, seen: str, wish: Wish) -> dict[str, Any] | None:
        recording = self._recording
        position = min(max(position, 0), len(recording) - 1)
        behind = self._catch_up(position)
        version = f"{self._id} {position} {behind}"
        if version == seen:
            return None
        moment = recording.moment(position)
        self._board.add(moment.index, moment.estimate)
        place = {"position": position, "count": len(recording), "interval_s": self._interval_s}
        facts = {"version": version, "state": "replay", "source": recording.name}
        return self._board.frame(moment, wish) | place | facts

    def _catch_up(self, position: int) -> int:
        """Read earlier estimates, the nearest first. Returns how many are left."""
        earlier = sorted(each for each in self._unread if each < position)
        deadline_s = time.monotonic() + _CATCHING_UP_S
        while earlier and time.monotonic() < deadline_s:
            self._unread.remove(nearest := earlier.pop())
            if stored := self._recording.stored(nearest):
                self._board.add(*stored)
        return len(earlier)


class _Stoppable(Replay):
    """Ctrl-C cuts a frame short, which may be a long estimate, and then reaches the server."""

    def frame(self, position: int, seen: str, wish: Wish) -> dict[str, Any] | None:
        try:
            with handling({signal.SIGINT: signal.default_int_handler}), safe_interrupts():
                return super().frame(position, seen, wish)
        except KeyboardInterrupt:
            signal.raise_signal(signal.SIGINT)
            return None


def replay(recording: Recording, address: str | None) -> None:
    """Serve a recording until interrupted."""

    async def forever() -> None:
        loop, stopped = asyncio.get_running_loop(), asyncio.Event()
        # Raised within a request, the interrupt would be logged as that request's failure.
        with handling({signal.SIGINT: lambda *_: loop.call_soon_threadsafe(stopped.set)}):
            async with serving(listener, _Stoppable(recording)):
                await stopped.wait()

    listener = listen(address)
    with listener.socket:
        asyncio.run(forever())
    raise KeyboardInterrupt
