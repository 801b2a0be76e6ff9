"""From a setup to a raw file."""

import itertools
import logging
from collections import Counter
from dataclasses import replace
from os import PathLike
from pathlib import Path

from hwsync.api.progress import Progress, no_progress
from hwsync.api.radios import open_radios, seeded_setup
from hwsync.model.errors import InputError
from hwsync.model.limits import MAX_SNAPSHOTS
from hwsync.model.plan_checks import outside_prior
from hwsync.model.setup import Setup
from hwsync.recordings.raw_file import RawWriter

log = logging.getLogger(__name__)

_REMEDIES = {"clipped": "Lower its gain.", "radio_lost": "Check the lost radio's cable and power."}


def capture(
    setup: Setup | str | PathLike[str],
    output: str | PathLike[str],
    *,
    snapshots: int = 1,
    seed: int | None = None,
    transmit: bool = False,
    resume: bool = False,
    force: bool = False,
    progress: Progress = no_progress,
) -> Path:
    """Sound all links between the setup's radios, and record the raw IQ.

    The reference round of `[reference]` comes first and is stored with the snapshots. Each
    snapshot is on disk before the next is taken.

    Args:
        snapshots: How many the file holds in the end.
        seed: For simulated radios, in place of `simulation.seed`.
        transmit: Allow real radios to send.
        resume: Continue an interrupted capture, or extend a finished one.
        force: Replace `output`.

    Returns:
        The path of the raw file.
    """
    if not 1 <= snapshots <= MAX_SNAPSHOTS:
        raise InputError(f"The number of snapshots must be from 1 to {MAX_SNAPSHOTS:,}.")
    if resume and force:
        raise InputError("--resume keeps the file and --force replaces it. Give only one.")
    inputs = [] if isinstance(setup, Setup) else [setup]
    setup = seeded_setup(setup, seed)
    for sentence in outside_prior(setup):
        log.warning("%s", sentence)
    faults: Counter[tuple[str, str]] = Counter()
    with RawWriter(
        output, setup, force=force, inputs=inputs, durable=True, resume=resume
    ) as writer:
        missing = snapshots - len(writer)
        if missing <= 0:
            log.info("%s already holds %d snapshots.", output, len(writer))
            return Path(output)
        with open_radios(setup, transmit=transmit, reference=writer.header is None) as session:
            writer.header = writer.header or session.header
            later_s = session.header.started_unix_s - writer.header.started_unix_s
            for raw, truth in itertools.islice(session.snapshots(len(writer)), missing):
                writer.append(replace(raw, time_s=raw.time_s + later_s), truth)
                faults.update({(each.rx, flag) for each in raw.receptions for flag in each.flags})
                progress(len(writer), snapshots)
    for (name, flag), count in faults.items():
        remedy = _REMEDIES.get(flag, "Run `hwsync doctor`.")
        log.warning("Links to %s are invalid in %d snapshots: %s. %s", name, count, flag, remedy)
    return Path(output)
