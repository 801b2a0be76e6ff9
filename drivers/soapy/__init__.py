"""USRPs and other radios, through SoapySDR."""

from hwsync.drivers.soapy.radio import SoapyRadio

__all__ = ["SoapyRadio"]
