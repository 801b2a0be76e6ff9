"""IIO context descriptions of the boards, with each attribute's power-on value."""

import sys
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

VENDOR_FOLDER = Path(sys.prefix, "share/board-descriptions/pytest_libiio/resources/devices")

# libiio validates the description, and complains on standard error when it has no DTD.
_DTD = """<!DOCTYPE context [
<!ELEMENT context (device*)> <!ATTLIST context name CDATA #REQUIRED>
<!ELEMENT device (channel | attribute | debug-attribute)*>
<!ATTLIST device id CDATA #REQUIRED name CDATA #REQUIRED>
<!ELEMENT channel (scan-element?, attribute*)>
<!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED>
<!ELEMENT scan-element EMPTY> <!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>
<!ELEMENT attribute EMPTY> <!ATTLIST attribute name CDATA #REQUIRED value CDATA #REQUIRED>
<!ELEMENT debug-attribute EMPTY> <!ATTLIST debug-attribute name CDATA #REQUIRED>
]>"""


def ad9081(channels, sample_rate_hz, adc_hz=3.6e9, dac_hz=10.8e9, chips=1, trigger=True):
    """An MxFE board. With several chips, the last one's device carries all the samples."""
    context = Element("context", name="network")
    sync = {"sync_start_enable": "disarm"} if trigger else {}
    suffixes = ["hpc"] if chips == 1 else range(chips)
    for chip, suffix in enumerate(suffixes, start=1):
        streams = chip == chips
        rx = _device(context, f"axi-ad9081-rx-{suffix}", jesd204_fsm_ctrl=1, **sync)
        for index, name in enumerate(_iq_names(channels if streams else channels // chips)):
            scan = (index, "le:S16/16>>0") if streams else None
            path = index // 2
            if path >= channels // chips:
                _channel(rx, name, "input", scan, label="buffer_only")
                continue
            receiver = _converter(sample_rate_hz, adc_hz) | {"nyquist_zone": "odd"}
            receiver |= {"main_6db_digital_gain_en": 0, "channel_6db_digital_gain_en": 0}
            receiver["label"] = f"FDDC{path}->CDDC{path}->ADC{path}"
            _channel(rx, name, "input", scan, adc_frequency=int(adc_hz), **receiver)
            sender = _converter(sample_rate_hz, dac_hz) | {"channel_nco_gain_scale": "0.500122100"}
            sender["label"] = f"FDUC{path}->CDUC{path}->DAC{path}"
            _channel(rx, name, "output", dac_frequency=int(dac_hz), **sender)
    _transmit_core(_device(context, f"axi-ad9081-tx-{suffix}", **sync), _iq_names(channels))
    return _DTD + tostring(context, encoding="unicode")


def ad9361(channels, lo_range_hz=(70_000_000, 6_000_000_000)):
    """An AD9361 board of two channels, or a Pluto of one."""
    context = Element("context", name="network")
    phy = _device(context, "ad9361-phy", filter_fir_config="", xo_correction=40_000_000)
    _channel(phy, "out", "input", voltage_filter_fir_en=0)
    for lo in ("altvoltage0", "altvoltage1"):
        _channel(phy, lo, "output", **_ranged("frequency", 2_400_000_000, *lo_range_hz))
    rate = _ranged("sampling_frequency", 30_720_000, 2_083_333, 61_440_000)
    for name in [f"voltage{index}" for index in range(channels)]:
        receiver = _ranged("hardwaregain", 71, -3, 71) | {"gain_control_mode": "slow_attack"}
        receiver |= _ranged("rf_bandwidth", 18_000_000, 200_000, 56_000_000)
        _channel(phy, name, "input", **rate, **receiver)
        sender = _ranged("hardwaregain", -10, -89.75, 0, step=0.25)
        sender |= _ranged("rf_bandwidth", 18_000_000, 200_000, 40_000_000)
        _channel(phy, name, "output", **rate, **sender)
    names = [f"voltage{index}" for index in range(2 * channels)]
    rx = _device(context, "cf-ad9361-lpc")
    for index, name in enumerate(names):
        _channel(rx, name, "input", (index, "le:S12/16>>0"))
    _transmit_core(_device(context, "cf-ad9361-dds-core-lpc"), names)
    return _DTD + tostring(context, encoding="unicode")


def _iq_names(channels):
    return [f"voltage{channel}_{part}" for channel in range(channels) for part in "iq"]


def _converter(sample_rate_hz, converter_hz):
    half = int(converter_hz / 2)
    return {
        "sampling_frequency": int(sample_rate_hz),
        **_ranged("main_nco_frequency", 400_000_000, -half, half),
        **_ranged("channel_nco_frequency", 10_000_000, -500_000_000, 500_000_000),
    }


def _transmit_core(device, names):
    """The DAC's sample channels, and its tone generators, which are on at power-up."""
    for index, name in enumerate(names):
        _channel(device, name, "output", (index, "le:S16/16>>0"))
    for index in range(2 * len(names)):
        _channel(device, f"altvoltage{index}", "output", raw=1, scale=0.25)


def _ranged(name, value, low, high, step=1):
    return {name: value, f"{name}_available": f"[{low} {step} {high}]"}


def _device(context, name, **attributes):
    device = SubElement(context, "device", id=f"iio:device{len(context)}", name=name)
    _attributes(device, attributes)
    SubElement(device, "debug-attribute", name="direct_reg_access")
    return device


def _channel(device, name, kind, scan=None, **attributes):
    channel = SubElement(device, "channel", id=name, type=kind)
    if scan:
        SubElement(channel, "scan-element", index=str(scan[0]), format=scan[1])
    _attributes(channel, attributes)


def _attributes(element, attributes):
    for name, value in attributes.items():
        SubElement(element, "attribute", name=name, value=str(value))
