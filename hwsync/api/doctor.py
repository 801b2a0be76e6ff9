"""Finding out what stands between a setup and a good capture."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from os import PathLike
from typing import get_args

import numpy as np

from hwsync.api.bug_report import write_bug_report
from hwsync.api.calibrate import LINK_REMEDIES, make_calibrator
from hwsync.api.radios import open_radios, seeded_setup
from hwsync.drivers.doctor import Check, Checkup, Status
from hwsync.drivers.doctor_clocks import check_clocks, check_trigger
from hwsync.drivers.doctor_signals import check_buffers, check_levels
from hwsync.drivers.session import check_sample_rate, is_simulated
from hwsync.model.plan_checks import outside_prior, too_few_bins
from hwsync.model.raw import FULL_SCALE, Reception
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Link
from hwsync.recordings.output import check_output

_LEAST_SNR_DB = 0.0
_LEAST_HEADROOM_DB = 3.0
_LEAST_PEAK_DBFS = -50.0
_NEEDS_SIGNAL = {
    "buffer": "find breaks in the buffers of radios without timestamps",
    "clock": "compare the clocks and frequencies",
    "level": "find where the receivers saturate",
    "link": "measure the links",
}


def doctor(
    setup: Setup | str | PathLike[str],
    *,
    transmit: bool = False,
    output: str | PathLike[str] | None = None,
    force: bool = False,
) -> list[Check]:
    """Check libraries, devices, tuning, clocks, buffers and levels, going on after a failure.

    Args:
        transmit: Allow real radios to send, which comparing clocks and measuring links needs.
            It takes one snapshot as `capture` would, reference included.
        output: A JSON file for a bug report: the findings, versions, the setup, and each
            device's description, settings and a few samples.
        force: Replace `output`.

    Returns:
        The findings in order. Each has `topic`, `subject`, `status` ("ok", "warning", "failed" or
        "skipped") and a `message`, which names the remedy unless all is well.
    """
    inputs = [] if isinstance(setup, Setup) else [setup]
    if output is not None:
        check_output(output, force=force, inputs=inputs)
    setup = seeded_setup(setup, None)
    check_sample_rate(setup)
    checkup = Checkup(setup)
    for sentence in too_few_bins(setup) + outside_prior(setup):
        checkup.note("setup", "all", "warning", sentence)
    _check_radios(checkup, may_send=transmit or is_simulated(setup))
    if output is not None:
        write_bug_report(output, checkup, force, inputs)
    return checkup.checks


def summary(checks: Sequence[Check]) -> str:
    """One line: the count of each status, and what follows from them."""
    counts = Counter(check.status for check in checks)
    tally = ", ".join(f"{counts[status]} {status}" for status in get_args(Status))
    verdicts = {
        "failed": "Mend what failed before you capture.",
        "skipped": "Nothing failed, but what was skipped is not known to work.",
        "warning": "Ready to capture; read the warnings first.",
    }
    verdict = next((text for status, text in verdicts.items() if status in counts), None)
    return f"Summary: {tally}. {verdict or 'Ready to capture.'}"


def _check_radios(checkup: Checkup, may_send: bool) -> None:
    """Each step needs those before it to have passed. What is left out is noted as skipped."""

    def attempt(topic: str, step: Callable[[Checkup], None]) -> None:
        if not checkup.passed:
            checkup.note(topic, "all", "skipped", "Mend the failures above first.")
        elif topic in ("buffer", "clock", "level") and len(checkup.setup.apertures) < 2:
            checkup.note(
                topic, "all", "skipped", "That takes a second radio. Add one to the setup."
            )
        elif topic in _NEEDS_SIGNAL and not may_send:
            remedy = "add --transmit if you may send in this band."
            checkup.note(topic, "all", "skipped", f"To {_NEEDS_SIGNAL[topic]}, {remedy}")
        else:
            with checkup.noting_failure(topic, "all"):
                step(checkup)

    with checkup.radios():
        if "trigger" in checkup.timings:
            attempt("trigger", check_trigger)
        if checkup.timings - {"timestamps"}:
            attempt("buffer", check_buffers)
        attempt("clock", check_clocks)
        attempt("level", check_levels)
    attempt("link", _check_links)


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
