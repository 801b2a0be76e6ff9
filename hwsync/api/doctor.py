"""Finding out what stands between a setup and a good capture."""

import math
from collections.abc import Sequence
from os import PathLike

import numpy as np

from hwsync.api.calibrate import LINK_REMEDIES, make_calibrator
from hwsync.api.radios import open_radios, seeded_setup
from hwsync.drivers.doctor import Check, Checkup, Status
from hwsync.drivers.doctor_clocks import check_clocks
from hwsync.drivers.session import check_sample_rate, is_simulated
from hwsync.model.plan_checks import outside_prior, too_few_bins
from hwsync.model.raw import FULL_SCALE, Reception
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link

_LEAST_SNR_DB = 0.0
_LEAST_HEADROOM_DB = 3.0
_LEAST_PEAK_DBFS = -50.0


def doctor(setup: Setup | str | PathLike[str], *, transmit: bool = False) -> list[Check]:
    """Check libraries, devices, tuning, clocks and levels, going on after a failure.

    Args:
        transmit: Allow real radios to send, which comparing clocks and measuring links needs.
            It takes one snapshot as `capture` would, reference included.

    Returns:
        The findings in order. Each has `topic`, `subject`, `status` ("ok", "warning", "failed" or
        "skipped") and a `message`, which names the remedy unless all is well.
    """
    setup = seeded_setup(setup, None)
    check_sample_rate(setup)
    checkup, may_send = Checkup(setup), transmit or is_simulated(setup)
    for sentence in too_few_bins(setup) + outside_prior(setup):
        checkup.note("setup", "all", "warning", sentence)
    with checkup.radios():
        if checkup.passed and may_send:
            with checkup.noting_failure("clock", "all"):
                check_clocks(checkup)
    if not checkup.passed:
        checkup.note("link", "all", "skipped", "Mend the failures above first.")
    elif not may_send:
        message = (
            "To compare clocks and measure links, add --transmit if you may send in this band."
        )
        checkup.note("link", "all", "skipped", message)
    else:
        with checkup.noting_failure("link", "all"):
            _check_links(checkup)
    return checkup.checks


def _check_links(checkup: Checkup) -> None:
    with open_radios(checkup.setup, transmit=True) as session:
        raw, _ = next(session.snapshots())
    for link in make_calibrator(checkup.setup, session.header, None)(raw).links:
        taken = [each for each in raw.receptions if (each.rx, each.tx) == (link.rx, link.tx)]
        checkup.note("link", f"{link.rx} from {link.tx}", *_judge(link, _peak_dbfs(taken)))


def _peak_dbfs(receptions: Sequence[Reception]) -> float:
    peak = max(np.abs(each.samples.astype(np.int32)).max(initial=1) for each in receptions)
    return 20 * math.log10(peak / FULL_SCALE)


def _judge(link: Link, peak_dbfs: float) -> tuple[Status, str]:
    if not link.valid:
        remedy = LINK_REMEDIES.get(link.flags[-1], "Check the radio's cable and the host's load.")
        return "failed", f"Invalid: {', '.join(link.flags)}. {remedy}"
    found = f"SNR {link.snr_db:.0f} dB, peak {peak_dbfs:.0f} dBFS"
    doubts = {
        "Little headroom: lower the gains.": peak_dbfs > -_LEAST_HEADROOM_DB,
        "The converter is hardly used: raise the receiver's gain.": peak_dbfs < _LEAST_PEAK_DBFS,
        "Weak: raise tx_gain_db or pilots.repeats.": link.snr_db < _LEAST_SNR_DB,
        "An element is dead: check its cable and antenna.": "dead_element" in link.flags,
    }
    if remedies := [remedy for remedy, holds in doubts.items() if holds]:
        return "warning", " ".join([f"{found}.", *remedies])
    return "ok", found
