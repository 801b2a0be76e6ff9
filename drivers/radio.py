"""The one interface behind which every radio stands."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from hwsync.model.errors import DeviceError, InputError
from hwsync.model.raw import Settings
from hwsync.model.schema import Table

Timing = Literal["timestamps", "trigger", "none"]


class StreamError(DeviceError):
    """A frame was lost, and another try may succeed.

    `flag` is one word for the cause: "timeout", "overflow", "underflow", "short_read", "late".
    """

    def __init__(self, message: str, flag: str = "stream_error") -> None:
        super().__init__(message)
        self.flag = flag


@dataclass(frozen=True)
class RadioRequest:
    """What a driver is asked to open.

    Attributes:
        name: The aperture, for messages.
        channels: How many channels must send and receive.
        occupied_hz: Width of the pilot around the tuned frequency.
        options: The radio's `options` table, as an instance of the driver's `Options`.
    """

    name: str
    channels: int
    sample_rate_hz: float
    occupied_hz: float
    options: Any


@dataclass(frozen=True, eq=False)
class Burst:
    """`samples`, complex64 of shape (channel, sample) and full scale 1, sent `repeats` times.

    With `tick` None it starts at once and repeats until `stop`, and is the frame's only burst.
    """

    samples: np.ndarray
    tick: int | None
    repeats: int = 1


@dataclass(frozen=True)
class Window:
    """`count` samples to record on all channels from `tick`.

    With `tick` None any fresh, unbroken samples will do, and it is the frame's only window.
    `channels`, if given, is how many of the first channels are needed; the rest may be left out.
    """

    tick: int | None
    count: int
    channels: int | None = None


@dataclass(frozen=True, eq=False)
class Recording:
    """A window's samples, complex64 of shape (channel, sample) and full scale 1.

    The first was taken at `tick + fraction`; `tick` is None if the window's was.
    """

    samples: np.ndarray
    tick: int | None
    fraction: float = 0.0


class Radio(ABC):
    """The channels of one aperture. The constructor opens the device and fixes its gains.

    Work comes in frames: `arm` on every radio, `fire` on one if any waits for a trigger, then
    `start_reading`, `collect` and `stop`, each on every radio. A tick is one sample period, and
    `timing` says from when:

    - "timestamps": on the radio's own running clock, which `now` reads.
    - "trigger": from this frame's pulse on a trigger line that all such radios share.
    - "none": there are no ticks, and the radio's links give angles only.

    A setting that the device cannot apply raises `InputError`, a lost frame `StreamError`, and
    any other failure `DeviceError`, after which a capture closes the radio and opens a new one.

    Attributes:
        Options: The keys of the radio's `options` table.
        lead_s: How long after `now` a frame can start, if arming all radios begins at once.
        buffer_samples: The longest window that it records without a break, if there is a limit.
            With a trigger, it holds for the whole frame.
        cautions: What the user should know of the device as it was opened, each with its remedy.
    """

    Options: ClassVar[type[Table]] = Table
    timing: Timing
    lead_s: float = 0.05
    buffer_samples: int | None = None
    cautions: Sequence[str] = ()

    def __init__(self, request: RadioRequest) -> None:
        self.request = request

    @abstractmethod
    def tune(self, frequency_hz: float) -> Settings:
        """Tune both directions, wait for lock, and return all settings as read back.

        A positive baseband frequency must lie above `frequency_hz` at the radio's connectors.
        """

    @abstractmethod
    def arm(self, bursts: Sequence[Burst], windows: Sequence[Window], span: int) -> None:
        """Queue a frame without waiting for it.

        Each list is in time order and may be empty. The whole frame lasts `span` ticks: a cyclic
        buffer that starts at the trigger must be that long, or it would repeat into other slots.
        """

    @abstractmethod
    def collect(self) -> list[Recording]:
        """Wait, for a bounded time, until the timed bursts are out and every window is in."""

    @abstractmethod
    def stop(self) -> None:
        """Stop sending and drop what is queued. Safe at any moment, and more than once."""

    @abstractmethod
    def close(self) -> None:
        """Release the device. Called once, after `stop`."""

    def start_reading(self) -> None:  # noqa: B027 - optional
        """Begin to empty the device's buffers in the background. All radios are armed by now."""

    def describe(self) -> dict[str, Any]:
        """Versions and capabilities of the device, as JSON values, for a bug report."""
        return {}

    def now(self) -> int:
        """The tick that the clock shows. Needed with "timestamps"."""
        raise NotImplementedError

    def fire(self, tick: int | None) -> None:
        """Pulse the trigger line: at `tick` with "timestamps", otherwise at once."""
        raise InputError(
            f"The radio of {self.request.name} cannot pulse a trigger line. "
            "Set `fires_trigger = true` on a radio that can."
        )

    def set_gpio(self, value: int) -> None:
        """Put `value` on the pins that drive the RF switches."""
        raise InputError(
            f"The radio of {self.request.name} has no GPIO. "
            "Drive its switch with `function` instead of `gpio`."
        )
