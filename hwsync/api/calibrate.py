"""From a raw file to channel snapshots, and to a calibration that other captures can use."""

import logging
from collections import Counter
from os import PathLike
from pathlib import Path

from hwsync.api.progress import Progress, no_progress
from hwsync.api.results import truth_or_nothing, warn_unless_hdf5
from hwsync.api.setups import SetupLike, for_capture, setup_files
from hwsync.calibration.apply import Calibrator
from hwsync.calibration.solve import solve_chains
from hwsync.model.chains import Calibration
from hwsync.model.errors import InputError
from hwsync.model.raw import RawHeader
from hwsync.model.setup import Setup
from hwsync.recordings.calibration_file import read_calibration, write_calibration
from hwsync.recordings.output import check_output
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.snapshot_file import SnapshotWriter

log = logging.getLogger(__name__)

LINK_REMEDIES = {
    "clipped": "Lower the receiver's gain.",
    "no_pilot": "Raise the gains or pilots.repeats; in a hall, pilots.delay_spread_s.",
    "mirrored": "One end mirrors the spectrum. Check its mixer's sideband.",
    "unstable_oscillator": "Raise pilots.repeats, or give the radios one frequency reference.",
    "phase_jump": "The radio gave stale or broken samples. Raise its settling time.",
    "incoherent_channels": "Share one LO among the channels, or capture in one sub-band.",
    "radio_lost": "Check the lost radio's cable and power.",
    "calibration_broken": "A reopened radio has new phases. Measure the reference again.",
    "unstitched": "Raise pilots.repeats, or check the reference channel's cable.",
}


def calibrate(
    raw: str | PathLike[str],
    output: str | PathLike[str],
    *,
    setup: SetupLike | None = None,
    calibration: str | PathLike[str] | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> Path:
    """Convert raw IQ to CSI snapshots, each link with its SNR and validity.

    Args:
        setup: Replaces the stored one, as with a corrected survey, prior or switch map. Where it
            leaves out the radios, pilots or reference, those of the capture hold.
        calibration: A file from `solve_calibration`. By default the chains are solved from the
            reference round in `raw`; without either they stay in, with a warning.
        force: Replace `output`.

    Returns:
        The path of the snapshot file.
    """
    inputs = [raw, *setup_files(setup)] + ([] if calibration is None else [calibration])
    check_output(output, force=force, inputs=inputs)
    invalid: Counter[tuple[str, str, str]] = Counter()
    with RawReader(raw) as reader:
        if reader.notice:
            log.warning("%s", reader.notice)
        chosen = reader.setup if setup is None else for_capture(setup, reader.setup, reader.path)
        calibrator = make_calibrator(chosen, reader.header, calibration)
        provenance = {
            "source": Path(raw).name,
            "calibration": Path(calibration or raw).name,
            "notes": list(calibrator.validity.notes),
        }
        with SnapshotWriter(
            output, chosen, force=force, inputs=inputs, provenance=provenance
        ) as writer:
            for index, each in reader.intact(lambda damage: log.warning("%s", damage)):
                snapshot = calibrator(each)
                writer.append(snapshot, truth_or_nothing(reader, index))
                invalid.update((k.rx, k.tx, k.flags[-1]) for k in snapshot.links if not k.valid)
                progress(index + 1, len(reader))
            if not len(writer):
                raise InputError(f"{raw} holds no readable snapshot. Capture again.")
    _report_invalid(invalid)
    warn_unless_hdf5(output)
    return Path(output)


def solve_calibration(
    raw: str | PathLike[str], output: str | PathLike[str], *, force: bool = False
) -> Calibration:
    """Solve the radios' chains from the reference round in a raw file, and store them."""
    check_output(output, force=force, inputs=[raw])
    with RawReader(raw) as reader:
        if reader.header.reference is None:
            raise InputError(
                f'{raw} has no reference round. Set reference.kind to "cable" or "air" in the '
                "setup, and capture again."
            )
        calibration = solve_chains(_without_truth(reader.setup), reader.header)
    write_calibration(output, calibration, force=force, inputs=[raw])
    return calibration


def make_calibrator(
    setup: Setup, header: RawHeader, stored: str | PathLike[str] | None
) -> Calibrator:
    """For one capture: with the `stored` calibration, or else with that of its own reference."""
    setup = _without_truth(setup)
    if stored is None:
        return Calibrator(setup, header, solve_chains(setup, header) if header.reference else None)
    calibration = read_calibration(stored)
    try:
        return Calibrator(setup, header, calibration)
    except InputError as error:
        raise InputError(f"{stored}: {error}") from None


def _without_truth(setup: Setup) -> Setup:
    return setup.model_copy(update={"simulation": None})


def _report_invalid(invalid: Counter[tuple[str, str, str]]) -> None:
    for flag in sorted({flag for _, _, flag in invalid}):
        links = [f"{rx} from {tx} ({n}x)" for (rx, tx, f), n in invalid.items() if f == flag]
        listed = ", ".join(links[:6]) + (f" and {len(links) - 6} more" if len(links) > 6 else "")
        remedy = LINK_REMEDIES.get(flag, "Run `hwsync doctor`.")
        log.warning("Invalid links, %s: %s. %s", flag, listed, remedy)
