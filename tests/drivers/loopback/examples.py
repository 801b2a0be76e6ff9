"""The example setups, each on a bench of its own kind of device."""

import tomllib
from pathlib import Path

from tests.drivers.loopback import soapy_profiles as profiles
from tests.drivers.loopback.descriptions import VENDOR_FOLDER
from tests.drivers.loopback.iio_boards import StockZcu102
from tests.drivers.loopback.labs import TRUTH

EXAMPLES = Path(__file__).parents[3] / "examples"
# The class of an example's devices, and the vendor's dump of its board.
DEVICES = {
    "usrp-x410": (profiles.X410OldUhd, None),
    "usrp-b210": (profiles.B210, None),
    "ad9081": (None, "ad9081"),
    "ad9081-stock": (StockZcu102, "ad9081"),
    "pluto-mixer": (None, "pluto"),
}
_BENCH = "tests.drivers.loopback.bench"


def example(name, free_running=False, snr_db=40.0):
    """The setup with a simulated world behind it, and the arguments of its bench."""
    table = tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))
    table["reference"]["connect"] = f"{_BENCH}:connect_reference"
    stamped, truth = name.startswith("usrp"), {}
    for number, (key, aperture) in enumerate(table["apertures"].items()):
        radio = aperture["radio"]
        radio["options"]["lead_s"] = 0.003  # the bench's time is virtual
        if "function" in radio.get("switch", {}):
            radio["switch"]["function"] = f"{_BENCH}:select_antennas"
        truth[key] = {"position_m": TRUTH[key][0], "orientation_deg": TRUTH[key][1]}
        if "clock_offset_s" not in aperture:
            truth[key]["clock_offset_s"] = number * (1e-9 + 1.7 * (stamped and free_running))
        if free_running:
            truth[key]["clock_drift_ppm"] = (0.0, 1.5, -0.8)[number]
            for source in ("clock_source", "time_source"):
                radio["options"].pop(source, None)
    if free_running:
        table["capture"]["common_frequency_reference"] = table["reference"]["shared_clock"] = False
    table["simulation"] = {"snr_db": snr_db, "truth": truth}
    profile, board = DEVICES[name]
    xml = board and dict.fromkeys(truth, (VENDOR_FOLDER / f"{board}.xml").read_text("utf-8"))
    return table, xml, profile


def on_ten_gigabit(table):
    """The X410 example, changed as its comment says."""
    table["pilots"] |= {"sample_rate_hz": 245.76e6, "bandwidth_hz": 160e6}
    for aperture in table["apertures"].values():
        options = aperture["radio"]["options"]
        options["address"] = options["address"].replace("491.52e6", "245.76e6")
        options["buffer_samples"] = 131072
    return table
