"""What the exchange knows of the radios' clocks: enough to open each window on its pilot.

The timeline is the clock of one radio, the lead. All times are in ticks.
"""

from collections import defaultdict, deque
from statistics import median

Pair = tuple[str, str]
"""(rx, tx)"""

_FIXES_KEPT = 8


class Clocks:
    """Each link's delay, receiver's tick minus sender's tick, as a straight line over time.

    Attributes:
        readings: Each clock minus the timeline, as the host read them.
    """

    def __init__(self, lead: str, readings: dict[str, int], drifting: bool) -> None:
        self.lead, self.readings, self._drifting = lead, readings, drifting
        self._fixes: dict[Pair, deque[tuple[int, int]]] = defaultdict(
            lambda: deque(maxlen=_FIXES_KEPT)
        )

    def add_fix(self, pair: Pair, tick: int, delay: int, jumped: bool) -> None:
        """Note a measured delay. After a clock `jumped`, older fixes would give a false drift."""
        if jumped:
            self._fixes[pair].clear()
        self._fixes[pair].append((tick, delay))

    def heard(self, pair: Pair) -> bool:
        return pair in self._fixes

    def delay(self, pair: Pair, tick: int, offsets: dict[str, int]) -> int:
        """The delay expected at `tick`, from the link's own fixes or else from the `offsets`."""
        if not self.heard(pair):
            return offsets[pair[0]] - offsets[pair[1]]
        (first_tick, first), (last_tick, last) = self._fixes[pair][0], self._fixes[pair][-1]
        if not self._drifting or first_tick == last_tick:
            return last
        return last + round((last - first) * (tick - last_tick) / (last_tick - first_tick))

    def slip(self, pair: Pair) -> float:
        """How far two clocks have moved apart since their oldest fixes, if heard both ways."""
        if not (self.heard(pair) and self.heard(pair[::-1])):
            return 0.0
        forth, back = (
            self._fixes[way][-1][1] - self._fixes[way][0][1] for way in (pair, pair[::-1])
        )
        # Motion, or another path taken for the first, changes both directions alike.
        return min(abs(forth), abs(back)) * (forth * back < 0)

    def offsets(self, tick: int) -> dict[str, int]:
        """Each clock minus the timeline. Two directions cancel the time of flight."""
        return self.readings | self.located(tick)

    def located(self, tick: int) -> dict[str, int]:
        """The offsets of the clocks that measured links connect to the lead."""
        offsets, queue = {self.lead: 0}, [self.lead]
        for known in queue:
            for name in self.readings:
                if name in offsets:
                    continue
                ways = [((name, known), 1), ((known, name), -1)]
                steps = [sign * self.delay(way, tick, {}) for way, sign in ways if self.heard(way)]
                if steps:
                    offsets[name] = offsets[known] + round(median(steps))
                    queue.append(name)
        return offsets

    def flight(self, tick: int) -> int:
        """By how much an arrival can differ from its slot on the timeline, at most."""
        offsets = self.offsets(tick)
        late = (
            self.delay((rx, tx), tick, offsets) - offsets[rx] + offsets[tx]
            for rx, tx in self._fixes
        )
        return max(map(abs, late), default=0)
