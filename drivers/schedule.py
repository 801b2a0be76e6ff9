"""Who sends when within a snapshot.

Free-running oscillators are measured by repeating a pilot after ever longer gaps: each gap is short
enough for the last one to say how many turns the phase has made.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from hwsync.drivers.clocks import Pair

_GAP_GROWTH = 8


@dataclass(frozen=True)
class Turn:
    """`tx` sends from `at` ticks into the frame, while `listeners` record so many `periods`."""

    tx: str
    listeners: tuple[str, ...]
    periods: int
    at: int | None


@dataclass(frozen=True)
class Frame:
    """Turns between which nothing is retuned or switched."""

    band: int
    turns: list[Turn]
    tx_state: int = 0
    rx_state: int = 0


@dataclass(frozen=True)
class Schedule:
    """The frames of a snapshot.

    Attributes:
        states: The number of switch states of each aperture.
        timed: The apertures with timestamps or a trigger.
        drifting: Whether the oscillators run freely.
        period, gap: Ticks of a pilot period, and of silence between turns.
        frame_gap: Ticks from one frame to the next, roughly.
        settling: Periods that go before each burst and recording, and are not measured.
        longest: Ticks that a frame may last, if a triggered radio's buffer limits that.
        heard: Whether a link is known to exist.
    """

    states: dict[str, int]
    timed: list[str]
    bands: int
    repeats: int
    drifting: bool
    period: int
    gap: int
    frame_gap: int
    heard: Callable[[Pair], bool] = field(default=lambda pair: True)
    settling: int = 0
    longest: int | None = None

    def frames(self) -> Iterator[Frame]:
        switched, hubs = max(self.states.values()) > 1, self._hubs()
        for band in range(self.bands):
            if len(self.timed) > 1 and not switched:
                turns = self._turns(self.timed, hubs, self.bands > 1)
                yield from (Frame(band, part) for part in self._split(turns))
            for tx in self.states:
                if tx in self.timed and switched:
                    frames = list(self._switched(band, tx, self._timed_peers(tx), timed=True))
                    if frames and band == 0 and tx in hubs:
                        frames[0] = Frame(band, self._turns([tx], [tx], between_frames=True))
                    yield from frames
                untimed = [rx for rx in self.states if rx != tx and not {rx, tx} <= set(self.timed)]
                yield from self._switched(band, tx, tuple(untimed), timed=False)

    def _switched(self, band: int, tx: str, peers: tuple[str, ...], timed: bool) -> Iterator[Frame]:
        """One sender's frames through all switch states, returning to the first now and then."""
        if not peers:
            return
        at = 0 if timed else None
        periods = self.repeats + (self.drifting and not timed)
        for tx_state in range(self.states[tx]):
            for rx_state in range(max(self.states[rx] for rx in peers)):
                listeners = tuple(rx for rx in peers if rx_state < self.states[rx])
                yield Frame(band, [Turn(tx, listeners, periods, at)], tx_state, rx_state)
            if timed and self.drifting:
                yield Frame(band, [Turn(tx, peers, self.repeats, at)])

    def _turns(self, senders: list[str], hubs: list[str], between_frames: bool) -> list[Turn]:
        """Each sender once, and the `hubs` again, up to a gap that reaches the next frame."""
        turns: list[Turn] = []
        at = 0
        for tx in [*hubs, *(name for name in senders if name not in hubs)]:
            turns.append(Turn(tx, self._timed_peers(tx), self.repeats + (tx in hubs), at))
            at += self._length(turns[-1])
        for rung in itertools.count():
            began = at
            for tx in hubs:
                turns.append(Turn(tx, self._timed_peers(tx), self.repeats, at))
                at += self._length(turns[-1])
            if not (hubs and between_frames) or (rung and began >= self.frame_gap):
                break
            at = max(at, min(_GAP_GROWTH * began, 2 * self.frame_gap))
        return turns

    def _split(self, turns: list[Turn]) -> Iterator[list[Turn]]:
        """As few frames as fit the buffers. Drift can be followed only within one trigger."""
        part: list[Turn] = []
        began = 0
        for turn in turns:
            at = turn.at or 0
            too_long = self.longest is not None and at + self._length(turn) - began > self.longest
            if part and too_long and not self.drifting:
                yield part
                part, began = [], at
            part.append(replace(turn, at=at - began))
        yield part

    def _length(self, turn: Turn) -> int:
        return (self.settling + turn.periods + 1) * self.period + self.gap

    def _timed_peers(self, tx: str) -> tuple[str, ...]:
        return tuple(name for name in self.timed if name != tx)

    def _hubs(self) -> list[str]:
        """A few senders whose links join all oscillators."""
        if not self.drifting:
            return []
        reach = {tx: {tx, *(rx for rx in self.timed if self.heard((rx, tx)))} for tx in self.timed}
        hubs: list[str] = []
        joined: set[str] = set()
        while joined != set(self.timed):
            touching = [tx for tx in self.timed if reach[tx] & joined and reach[tx] - joined]
            choices = touching or [tx for tx in self.timed if tx not in joined]
            hubs.append(max(choices, key=lambda tx: len(reach[tx] - joined)))
            joined |= reach[hubs[-1]]
        return hubs
