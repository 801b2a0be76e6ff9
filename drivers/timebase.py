"""The host's time, which simulated radios replace with their medium's."""

import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hwsync.drivers.sim.medium import Medium


class Timebase:
    """Seconds since the radios were opened."""

    def __init__(self) -> None:
        self._zero = time.monotonic()

    def seconds(self) -> float:
        return time.monotonic() - self._zero

    def sleep(self, seconds: float) -> None:
        time.sleep(max(seconds, 0))

    def begin_round(self, key: int, time_s: float) -> None:
        """Wait until `time_s`, unless it has passed. `key` is different for each round."""
        self.sleep(time_s - self.seconds())


class VirtualTimebase(Timebase):
    """Waiting takes no time, and each round starts from a state that its key alone decides."""

    def __init__(self, medium: "Medium") -> None:
        self._medium = medium

    def seconds(self) -> float:
        return self._medium.time_s

    def sleep(self, seconds: float) -> None:
        self._medium.time_s += max(seconds, 0)

    def begin_round(self, key: int, time_s: float) -> None:
        self._medium.begin_round(key, time_s)
