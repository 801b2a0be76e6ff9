"""Radios behind one interface, and the exchange of pilots between them.

The names below are what a driver from another package needs; all else here is private.
"""

from hwsync.drivers.radio import Burst, Radio, RadioRequest, Recording, StreamError, Window
from hwsync.model.schema import Table as Options

__all__ = ["Burst", "Options", "Radio", "RadioRequest", "Recording", "StreamError", "Window"]
