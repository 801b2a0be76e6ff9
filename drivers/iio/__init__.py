"""Analog Devices boards, through pyadi-iio and libiio."""

from hwsync.drivers.iio.radio import IioRadio

__all__ = ["IioRadio"]
