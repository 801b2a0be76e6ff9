"""The radio interface on an IIO board: frames, deadlines and recovery."""

import errno
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hwsync.drivers.iio import library
from hwsync.drivers.iio.board import ALIGNMENT, Board
from hwsync.drivers.iio.options import IioOptions
from hwsync.drivers.iio.watchdog import Result, Stalled, Watchdog
from hwsync.drivers.radio import Burst, Radio, RadioRequest, Recording, StreamError, Window
from hwsync.model.errors import DeviceError, HwsyncError, InputError
from hwsync.model.raw import Settings

logger = logging.getLogger(__name__)

# Samples on each channel in the FPGA's data offload memory. A longer buffer has gaps, unflagged.
_MXFE_BUFFER_SAMPLES = 2**16
_REMEDIES = {
    errno.EBUSY: "Close the other program that uses it.",
    errno.ENOMEM: "The frame exceeds its buffer memory: lower pilots.repeats or capture.search_s.",
    errno.EINVAL: "It refused a setting; `dmesg` on the board says which.",
}


class IioRadio(Radio):
    """An AD9081 that starts on a trigger, or any board that runs free and gives angles only."""

    Options = IioOptions

    def __init__(self, request: RadioRequest) -> None:
        super().__init__(request)
        options: IioOptions = request.options
        self.timing = "trigger" if options.is_mxfe and options.triggered is not False else "none"
        self.lead_s = options.lead_s
        if depth := options.buffer_samples or _MXFE_BUFFER_SAMPLES * options.is_mxfe:
            # Less what is added to each buffer here.
            added = options.lead_in_samples * (self.timing == "none") + ALIGNMENT
            self.buffer_samples = depth - added
        self._label = f"The radio of {request.name} ({options.address})"
        self._adi = library.load()
        # One call can hold a wait for the trigger or a busy device, and then a transfer.
        self._watchdog = Watchdog(2 * options.timeout_s + 1)
        self._settings: Settings = {}
        self._windows: Sequence[Window] = ()
        self._span = 0
        self._in_frame = self._timed = False
        self._failures = 0  # since the last frame that worked
        self._board = self._run(self._open)

    def tune(self, frequency_hz: float) -> Settings:
        def tune() -> Settings:
            self._recover()
            self._board.chip.tune(frequency_hz)
            self._board.silence_tones()
            return self._board.chip.read_back()

        self._settings = self._run(tune)
        options = self.request.options
        identity = {"model": options.model, "address": options.address}
        return {**identity, **self._settings, "frequency_hz": self._board.chip.tuned_hz}

    def describe(self) -> dict[str, Any]:
        return self._run(self._board.describe)

    def arm(self, bursts: Sequence[Burst], windows: Sequence[Window], span: int) -> None:
        self._windows, self._span, self._in_frame = windows, span, True
        ticks = [burst.tick for burst in bursts] + [window.tick for window in windows]
        self._timed = any(tick is not None for tick in ticks)
        self._run(lambda: self._arm(bursts))

    def fire(self, tick: int | None) -> None:
        if self.timing != "trigger":
            super().fire(tick)
        self._in_frame = True
        self._run(self._board.pulse_trigger)

    def collect(self) -> list[Recording]:
        recordings = self._run(self._collect)
        self._failures = 0
        return recordings

    def stop(self) -> None:
        def stop() -> None:
            self._board.drop_buffers()
            if self.timing == "trigger":
                self._board.disarm_trigger()

        if self._in_frame:
            self._run_or_warn(stop)
            self._in_frame = False

    def close(self) -> None:
        def close() -> None:
            # Here, since letting go of the connection can block too.
            board = self._board
            del self._board
            board.chip.park()

        self._run_or_warn(close)

    def _open(self) -> Board:
        board = Board(self._adi, self.request, self._label)
        if self.timing == "trigger":
            board.require_trigger()
        board.chip.configure()
        return board

    def _recover(self) -> None:
        """New buffers are the first cure, and every frame has them; a new context is the second."""
        if self._failures < 2:
            return
        self._board.drop_buffers()
        self._board = Board(self._adi, self.request, self._label)
        # Tuning again would change the phases that the calibration holds.
        if self._settings and self._board.chip.read_back() != self._settings:
            raise DeviceError(
                f"{self._label} has lost its settings, as after a restart. Check its power."
            )

    def _arm(self, bursts: Sequence[Burst]) -> None:
        self._recover()
        board = self._board  # if this call stalls, it must not wake up on a later connection
        board.drop_buffers()
        if bursts and bursts[0].tick is None:
            board.send(bursts[0].samples, cyclic=True)
        elif self._timed:
            board.arm_trigger()
            if self._windows:
                end = max((window.tick or 0) + window.count for window in self._windows)
                board.start_recording(end, self._channels_needed())
            if bursts:
                board.send(_laid_out(bursts, self._span), cyclic=False)

    def _collect(self) -> list[Recording]:
        if not self._timed:
            return [self._record_now(window) for window in self._windows]
        self._board.await_trigger()
        time.sleep(self._span / self.request.sample_rate_hz)
        if not self._windows:
            return []
        frame = self._board.read()
        return [
            Recording(frame[:, window.tick :][:, : window.count], window.tick)
            for window in self._windows
        ]

    def _record_now(self, window: Window) -> Recording:
        """Only now, since the peer may have been armed after this radio."""
        lead_in = self.request.options.lead_in_samples
        self._board.start_recording(lead_in + window.count, self._channels_needed())
        return Recording(self._board.read()[:, lead_in : lead_in + window.count], None)

    def _channels_needed(self) -> int:
        return max(window.channels or self.request.channels for window in self._windows)

    def _run(self, call: Callable[[], Result]) -> Result:
        try:
            return self._watchdog.run(call)
        except Stalled:
            self._failures += 2
            if self._in_frame:
                self._board.cancel_read()
            raise StreamError(
                f"{self._label} has stopped answering. Check its cable and power.", "timeout"
            ) from None
        except OSError as error:
            self._failures += 1
            remedy = _REMEDIES.get(error.errno or 0, "Check its cable and power.")
            message = f"{self._label} failed: {error.strerror}. {remedy}"
            if error.errno == errno.EINVAL and not self._in_frame:
                raise InputError(message) from None
            flag = "timeout" if error.errno == errno.ETIMEDOUT else "stream_error"
            raise StreamError(message, flag) from None
        except HwsyncError:
            raise
        # pyadi-iio reports a missing channel or attribute as Exception, KeyError and the like.
        except Exception as error:
            raise DeviceError(
                f"{self._label} lacks something that this model should have ({error!r}). "
                "Check `model`, and update the board's firmware."
            ) from error

    def _run_or_warn(self, call: Callable[[], None]) -> None:
        try:
            self._run(call)
        except HwsyncError as error:
            logger.warning("%s It may still be transmitting.", error)


def _laid_out(bursts: Sequence[Burst], span: int) -> np.ndarray:
    """The whole frame from the trigger on: with some device trees the FPGA repeats any buffer."""
    runs = [(burst.tick or 0, np.tile(burst.samples, burst.repeats)) for burst in bursts]
    end = max(span, *(tick + samples.shape[1] for tick, samples in runs))
    frame = np.zeros((len(bursts[0].samples), end), np.complex64)
    for tick, samples in runs:
        frame[:, tick : tick + samples.shape[1]] = samples
    return frame
