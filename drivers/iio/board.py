"""One connection to an IIO board, and its sample buffers. Every method may block."""

import errno
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from hwsync.drivers import readback
from hwsync.drivers.iio.ad9081 import Ad9081
from hwsync.drivers.iio.ad9361 import Ad9361
from hwsync.drivers.radio import RadioRequest, StreamError
from hwsync.model.errors import DeviceError, InputError

_CLASSES = {"ad9081": "ad9081", "ad9081_mc": "ad9081_mc", "ad9361": "ad9361", "pluto": "Pluto"}
_TX_FULL_SCALE = 2**15 - 1
ALIGNMENT = 64  # samples; the DMA engines take only whole words
_STATUS_REGISTER, _OVERFLOW = 0x80000088, 0x4  # of the ADC's FPGA core; writing a bit clears it


class Board:
    """Samples in and out, as (channel, sample) of full scale 1, in the aperture's channel order.

    Attributes:
        chip: The settings of this kind of board.
    """

    def __init__(self, adi: Any, request: RadioRequest, label: str) -> None:
        self._options, self._label = request.options, label
        self._device = device = self._connect(adi)
        device.ctx.set_timeout(round(1000 * self._options.timeout_s))
        self.silence_tones()
        kind = Ad9081 if self._options.is_mxfe else Ad9361
        self.chip: Ad9081 | Ad9361 = kind(device, request, label)
        self._has_registers = "direct_reg_access" in device._rxadc.debug_attrs
        available = min(len(device.rx_channel_names), len(device.tx_channel_names)) // 2
        self._channels = readback.choose_channels(
            label, self._options.channels, request.channels, available
        )
        # With the default of four, a read returns what was captured several buffers ago.
        self._when_free(lambda: device._rxadc.set_kernel_buffers_count(1))

    def silence_tones(self) -> None:
        """The DAC falls back on its tone generators when a buffer goes, even after a crash."""
        self._device.dds_scales = [0] * 2 * len(self._device.tx_channel_names)

    def require_trigger(self) -> None:
        if not all(map(_can_be_armed, (self._device._rxadc, self._device._txdac))):
            raise InputError(
                f"{self._label} has no triggered start. Load an FPGA design built with EXT_SYNC, "
                "or set triggered = false and measure angles only."
            )

    def arm_trigger(self) -> None:
        self._device.rx_sync_start = self._device.tx_sync_start = "arm"
        if self._trigger_states() != {"arm"}:
            raise StreamError(
                f"{self._label} did not stay armed. Check that the trigger line idles low.", "late"
            )

    def pulse_trigger(self) -> None:
        self._device.tx_sync_start = "trigger_manual"

    def await_trigger(self) -> None:
        deadline = time.monotonic() + self._options.timeout_s
        while self._trigger_states() != {"disarm"}:
            if time.monotonic() > deadline:
                raise StreamError(
                    f"{self._label} saw no trigger. Check the trigger line, and which radio has "
                    "fires_trigger = true. The stock ZCU102 design has no trigger pin: route "
                    "ext_sync_in to one, or set triggered = false and measure angles only.",
                    "timeout",
                )
            time.sleep(0.002)

    def disarm_trigger(self) -> None:
        self._device.rx_sync_start = self._device.tx_sync_start = "disarm"

    def send(self, samples: np.ndarray, *, cyclic: bool) -> None:
        """Send once, or over and over until `drop_buffers`."""
        count = samples.shape[1]
        if cyclic:
            samples = np.tile(samples, math.lcm(count, ALIGNMENT) // count)
        else:
            # At least one zero, since a DAC that runs dry may hold its last sample.
            samples = np.pad(samples, ((0, 0), (0, _aligned(count + 1) - count)))
        # Every channel stays enabled: pyadi-iio never disables one, and would then spread the
        # samples of the others over it.
        counts = np.zeros((len(self._device.tx_enabled_channels), samples.shape[1]), np.complex64)
        counts[self._channels] = samples
        parts = counts.view(np.float32)
        np.rint(np.clip(parts, -1, 1) * _TX_FULL_SCALE, out=parts)
        self._device.tx_destroy_buffer()
        self._device.tx_cyclic_buffer = cyclic
        self._when_free(lambda: self._device.tx(counts[0] if len(counts) == 1 else list(counts)))

    def start_recording(self, count: int, channels: int) -> None:
        """Record on the first `channels` into a new buffer; an old one keeps its size and data."""
        self._device.rx_destroy_buffer()
        self._device.rx_enabled_channels = sorted(self._channels[:channels])
        self._device.rx_buffer_size = _aligned(count)
        self._take_overflow()
        self._when_free(self._device._rx_init_channels)

    def read(self) -> np.ndarray:
        """What `start_recording` asked for, and perhaps a few samples more."""
        enabled, size = self._device.rx_enabled_channels, self._device.rx_buffer_size
        received = self._device.rx()
        rows = dict(zip(enabled, [received] if len(enabled) == 1 else received, strict=True))
        shortest = min(len(row) for row in rows.values())
        if shortest != size:
            raise StreamError(f"{self._label} gave {shortest} of {size} samples.", "short_read")
        # Some designs also raise the flag whenever no buffer is being filled, as now. Then it is
        # back at once, and says nothing about the recording.
        if self._take_overflow() and not self._take_overflow():
            raise StreamError(
                f"{self._label} overflowed. Lower the sample rate, or use fewer channels.",
                "overflow",
            )
        samples = np.array([rows[channel] for channel in self._channels[: len(rows)]], np.complex64)
        samples /= self.chip.rx_full_scale
        return samples

    def drop_buffers(self) -> None:
        self._device.tx_destroy_buffer()
        self._device.rx_destroy_buffer()

    def cancel_read(self) -> None:
        """Unblock `read` from another thread."""
        if cancel := getattr(self._device._rxbuf, "cancel", None):
            cancel()

    def describe(self) -> dict[str, Any]:
        context = self._device.ctx
        return {
            "version": "iiod {}.{}".format(*context.version),
            "attributes": dict(context.attrs),
            "xml": context.xml,
        }

    def _take_overflow(self) -> bool:
        """Read and clear the ADC's overflow flag; False where its registers cannot be reached."""
        if not self._has_registers:
            return False
        try:
            raised = bool(self._device._rxadc.reg_read(_STATUS_REGISTER) & _OVERFLOW)
            if raised:
                self._device._rxadc.reg_write(_STATUS_REGISTER, _OVERFLOW)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOENT, errno.EPERM):
                raise
            self._has_registers = raised = False
        return raised

    def _connect(self, adi: Any) -> Any:
        try:
            return getattr(adi, _CLASSES[self._options.model])(self._options.address)
        # pyadi-iio raises plain Exception, and worse for a board of another kind.
        except Exception as error:
            if str(error) == "No device found":
                problem = "does not answer. Check its power, its cable and `address`."
            else:
                problem = f'does not look like model = "{self._options.model}". Check `model`.'
        raise DeviceError(f"{self._label} {problem}")

    def _trigger_states(self) -> set[str]:
        return {self._device.rx_sync_start, self._device.tx_sync_start}

    def _when_free(self, call: Callable[[], object]) -> None:
        """The device stays busy for a while after a buffer was cancelled."""
        deadline, pause_s = time.monotonic() + self._options.timeout_s, 0.005
        while True:
            try:
                call()
                return
            except OSError as error:
                if error.errno != errno.EBUSY or time.monotonic() + pause_s > deadline:
                    raise
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, 0.25)


def _can_be_armed(core: Any) -> bool:
    """Older designs have the attribute, but cannot read it and offer no choices."""
    try:
        core.attrs["sync_start_enable"].value  # noqa: B018 - a read from the board
    except KeyError:
        return False
    except OSError as error:
        if error.errno in (errno.ETIMEDOUT, errno.EPIPE, errno.ECONNRESET):
            raise
        return False
    choices = core.attrs.get("sync_start_enable_available")
    return choices is None or "arm" in choices.value.split()


def _aligned(count: int) -> int:
    return math.ceil(count / ALIGNMENT) * ALIGNMENT
