"""Which radios of a session are there, and opening those again that were lost."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable

from hwsync.drivers.frontend import FrontEnd, RadioLost
from hwsync.model.errors import DeviceError, HwsyncError

log = logging.getLogger(__name__)

_PAUSE_S = 0.5  # between two tries to open a lost radio
_LAST_WAIT_S = 2.0


class Roster:
    """The open radios. A lost one is sought in the background, at its own address only.

    Attributes:
        ends: The radios that are there.
        reopened: The apertures whose radios have come back, with new clocks and phases.
    """

    def __init__(self, reopen: Callable[[str], FrontEnd], patience_s: float) -> None:
        self.ends: dict[str, FrontEnd] = {}
        self.reopened: tuple[str, ...] = ()
        self._reopen, self._patience_s = reopen, patience_s
        self._searches: dict[str, _Search] = {}
        self._lost_since: dict[str, float] = {}

    def lose(self, error: RadioLost) -> None:
        """Go on without that radio, unless the setup asks for no waiting."""
        name = error.name
        if not self._patience_s:
            raise error
        if name not in self._lost_since:
            self._lost_since[name] = time.monotonic()
            log.warning("%s Its links are invalid until it is back.", error)
        self._searches[name] = _Search(self.ends.pop(name), self._reopen, error)

    def welcome(self) -> bool:
        """Take back the radios that have been opened again, and say whether there were any."""
        # One that opens, only to fail in each snapshot, stays lost.
        for name in self._lost_since.keys() - self._searches.keys():
            del self._lost_since[name]
        before = len(self.ends)
        for name, search in list(self._searches.items()):
            if time.monotonic() - self._lost_since[name] > self._patience_s:
                raise DeviceError(
                    f"The radio of {name} was not back within capture.reconnect_s = "
                    f"{self._patience_s:g} s. {search.error} Then continue with --resume."
                )
            if end := search.take():
                self.ends[name] = end
                self.reopened = tuple(sorted({*self.reopened, name}))
                del self._searches[name]
                log.info("The radio of %s is back.", name)
        return len(self.ends) > before

    def close(self) -> None:
        """Silence and close every radio, even if one of them fails to."""
        with contextlib.ExitStack() as stack:
            for search in self._searches.values():
                stack.callback(search.close)
            for end in self.ends.values():
                stack.callback(end.close)


class _Search:
    """Closes a lost radio and tries to open it, in a thread: either can take many seconds."""

    def __init__(self, lost: FrontEnd, reopen: Callable[[str], FrontEnd], error: Exception) -> None:
        self.error = error
        self._found: FrontEnd | None = None
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._work, args=(lost, reopen), daemon=True)
        self._thread.start()

    def take(self) -> FrontEnd | None:
        with self._lock:
            found, self._found = self._found, None
        return found

    def close(self) -> None:
        self._ended.set()
        self._thread.join(_LAST_WAIT_S)
        if found := self.take():
            found.close()

    def _work(self, lost: FrontEnd, reopen: Callable[[str], FrontEnd]) -> None:
        with contextlib.suppress(HwsyncError):
            lost.close()
        while not self._ended.is_set():
            try:
                found = reopen(lost.name)
            except HwsyncError as error:
                self.error = error
                self._ended.wait(_PAUSE_S)
                continue
            with self._lock:
                if not self._ended.is_set():
                    self._found = found
                    return
            with contextlib.suppress(HwsyncError):
                found.close()
