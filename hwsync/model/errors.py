"""Failures that reach the user as one message, each with its exit status."""


class HwsyncError(Exception):
    """A failure whose message names the file, key or device at fault, and the remedy."""

    exit_status = 1


class InputError(HwsyncError):
    """A setup, a file or an argument is wrong."""

    exit_status = 2


class DeviceError(HwsyncError):
    """A radio or its library failed."""


class StorageError(HwsyncError):
    """The system refused a read or a write, as on a full disk."""
