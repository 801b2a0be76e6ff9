"""Bringing in measurements that other programs made."""

import contextlib
import dataclasses
import logging
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from hwsync.api.channel_files import Layout, Snapshots, open_channels
from hwsync.api.progress import Progress, no_progress
from hwsync.api.results import warn_unless_hdf5
from hwsync.api.setups import SetupLike, setup_files
from hwsync.calibration.element_reference import ElementReference
from hwsync.model.errors import InputError
from hwsync.model.geometry import State, rotation_from_degrees
from hwsync.model.setup import Aperture, Setup
from hwsync.recordings.corrections import Corrections
from hwsync.recordings.outlying_bins import surveyed
from hwsync.recordings.output import PathName, check_output, real_path, safe_output, storage_errors
from hwsync.recordings.pose_csv import KnownPose, read_poses
from hwsync.recordings.raw_file import RawWriter
from hwsync.recordings.samples_file import block_length, write_samples
from hwsync.recordings.sigmf_in import open_sigmf
from hwsync.recordings.sigmf_raw import RawRecording, holds_raw
from hwsync.recordings.snapshot_file import SnapshotWriter

_STEADY_REFERENCE = 0.8  # the share of a reference's power below which it is called poor

log = logging.getLogger(__name__)


def import_channels(
    source: PathName | Sequence[PathName],
    setup: SetupLike,
    output: PathName,
    *,
    axes: str | Sequence[str] | None = None,
    variables: Mapping[str, str] | None = None,
    real_imag: bool = False,
    offset_hz: float = 0.0,
    ports: Mapping[str, Sequence[int]] | None = None,
    scan: Sequence[str] = (),
    links: Sequence[str] = (),
    block: int | None = None,
    band_hz: tuple[float, float] | None = None,
    fft_order: bool = False,
    conjugate: bool = False,
    drop_bins: Sequence[int] = (),
    phase_steps: Mapping[float, float] | None = None,
    snr_db: float | None = None,
    noise_variance: float | None = None,
    angles_only: bool = False,
    phase_calibrated: bool = False,
    reference: PathName | Sequence[PathName] = (),
    reference_range_m: float | None = None,
    truth: PathName | None = None,
    force: bool = False,
    progress: Progress = no_progress,
) -> Path:
    """Write a snapshot file from .npz, MATLAB, Touchstone, analyser CSV or multi-channel SigMF.

    An .npz or MATLAB file holds `frequencies_hz` (absolute), optionally `time_s`, and for each
    link a complex array RX_from_TX at any scale. NaN, or a bin of zeros, was not measured.

    Args:
        source: One file; an analyser's files in the order in which they were measured; or a SigMF
            recording of an unknown signal from each receiver.
        setup: The apertures that the links join.
        axes: The order of the arrays' axes, by default "snapshot,frequency,rx,tx". The arrays
            need not have the snapshot axis.
        variables: The file's names for ours, as in {"frequencies_hz": "f", "A_from_B": "data.H"}.
            "re,im" names a real and an imaginary part.
        real_imag: The last axis of each link holds the real and the imaginary part.
        offset_hz: Added to baseband frequencies.
        ports: Analysers only. By aperture, the ports of its elements in order, from 1.
        scan: Analysers only. Apertures whose ports move on to their next elements from one file
            to the next; the last one named moves fastest.
        links: SigMF only. RX_from_TX of each recording, unless the setup allows only one.
        block: SigMF only. The samples that make a snapshot; by default all.
        band_hz: SigMF only. The signal's lower and upper offset from the tuned frequency.
        fft_order: The channels' bins start at the centre, as an FFT gives them, while the
            frequencies are listed rising.
        conjugate: For channels that go as exp(+j 2 pi f delay).
        drop_bins: Bins that were not measured, counted from 0 in rising frequency.
        phase_steps: By frequency in Hz, the phase in degrees that all bins from there on have
            too much.
        snr_db: Each link's signal power over its noise power, per entry.
        noise_variance: E|noise|^2 of an entry, at the channels' scale, in place of `snr_db`.
        angles_only: The delays mean nothing, as where each packet is timed by its own arrival.
        phase_calibrated: The links' carrier phases are calibrated, for coherent estimates.
        reference: Like `source`, and read with the same options, but measured through a splitter.
            The gain, phase and delay by which an array's chains differ are divided out.
        reference_range_m: The reference came over the air, from this far along the local +x.
        truth: A CSV of true poses, against which estimates are then scored.
        force: Replace `output` if it exists.

    Returns:
        The path of the snapshot file.

    Raises:
        InputError: A file is malformed or does not fit the setup. Nothing is written.
    """
    paths, references = _paths(source), _paths(reference)
    inputs = [*paths, *references, *setup_files(setup), *([] if truth is None else [Path(truth)])]
    check_output(output, force=force, inputs=inputs)
    if reference_range_m is not None and not (references and 0 < reference_range_m < math.inf):
        raise InputError("--reference-range-m takes a distance above 0, and goes with --reference.")
    layout = Layout(
        axes,
        dict(variables or {}),
        real_imag,
        offset_hz,
        dict(ports or {}),
        scan,
        links,
        block,
        band_hz,
    )
    corrections = Corrections(
        fft_order,
        conjugate,
        list(drop_bins),
        dict(phase_steps or {}),
        snr_db,
        noise_variance,
        angles_only,
    )
    folder = real_path(output).parent
    with storage_errors(output), contextlib.ExitStack() as resources:
        snapshots, setup, files = resources.enter_context(
            open_channels(paths, setup, layout, folder)
        )
        corrections.check(snapshots.frequencies_hz, str(paths[0]))
        poses = {} if truth is None else read_poses(truth, setup.apertures, len(snapshots))
        mended = surveyed(map(corrections.apply, snapshots), str(paths[0]))
        if references:
            whole = dataclasses.replace(layout, block=None)
            with open_channels(references, setup, whole, folder) as (measured, _, more):
                chains = _reference(
                    references,
                    measured,
                    setup,
                    corrections,
                    reference_range_m,
                    snapshots.frequencies_hz,
                )
            mended, files = map(chains.apply, mended), files + more
        given = {key: value for key, value in vars(corrections).items() if value or value == 0.0}
        provenance = {
            "step": "import",
            "sources": [path.name for path in paths],
            "conjugate": conjugate,
            "reference": [path.name for path in references],
            "truth": truth and Path(truth).name,
        } | {key: value for key, value in given.items() if value is not False}
        out = resources.enter_context(
            SnapshotWriter(output, setup, force=force, inputs=inputs + files, provenance=provenance)
        )
        valid = False
        for index, snapshot in enumerate(mended):
            valid |= any(link.valid for link in snapshot.links)
            known = poses.get(index, {})
            states = {
                name: _true_state(pose, setup.apertures[name]) for name, pose in known.items()
            }
            out.append(dataclasses.replace(snapshot, phase_calibrated=phase_calibrated), states)
            progress(len(out), len(snapshots))
        if not valid:
            raise InputError(
                f"{paths[0]}: every link is all NaN or all zero, or has no signal. Check it."
            )
    warn_unless_hdf5(output)
    return Path(output)


def import_sigmf(
    source: PathName, output: PathName, *, force: bool = False, progress: Progress = no_progress
) -> Path:
    """Write an HDF5 file from a SigMF recording of complex samples.

    A recording with hwsync's extension, as `export` writes it, becomes a raw capture. Any other
    does not say where pilots lie in it, and becomes a file of plain samples.

    Args:
        source: The .sigmf-meta or .sigmf-data file, or a .sigmf archive.
        force: Replace `output` if it exists.

    Returns:
        The path of the output.

    Raises:
        InputError: The samples are real-valued, have no rate or fail their checksum.
    """
    check_output(output, force=force, inputs=[source])
    with storage_errors(output), open_sigmf(Path(source), real_path(output).parent) as recording:
        inputs = [source, *recording.files]
        if holds_raw(recording):
            raw = RawRecording(recording, str(source))
            with (
                RawWriter(
                    output,
                    raw.setup,
                    raw.header,
                    force=force,
                    inputs=inputs,
                    provenance=raw.provenance,
                ) as out,
                recording.errors(),
            ):
                for snapshot, truth in raw:
                    out.append(snapshot, truth)
                    progress(len(out), len(raw))
            return Path(output)

        total, length = recording.shape[0], block_length(recording.shape[1])

        def blocks() -> Iterator[np.ndarray]:
            for start in range(0, total, length):
                yield recording.read(start, min(length, total - start))
                progress(min(start + length, total), total)

        with safe_output(output, force=force, inputs=inputs) as temporary:
            write_samples(temporary, recording.metadata, recording.shape, blocks())
    log.warning(
        "%s does not say where pilots lie in it. Its samples are stored, but cannot be "
        "calibrated.%s",
        source,
        " For a bearing, import it as channels, with a setup." * (recording.shape[1] > 1),
    )
    return Path(output)


def _paths(source: PathName | Sequence[PathName]) -> list[Path]:
    return [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))


def _reference(
    paths: list[Path],
    snapshots: Snapshots,
    setup: Setup,
    corrections: Corrections,
    range_m: float | None,
    frequencies_hz: np.ndarray,
) -> ElementReference:
    own_hz = snapshots.frequencies_hz
    if own_hz.shape != frequencies_hz.shape or not np.allclose(
        np.sort(own_hz), np.sort(frequencies_hz), rtol=1e-9 if len(own_hz) > 1 else 1e-3, atol=0
    ):
        raise InputError(f"{paths[0]} has other bins than the channels. Measure both alike.")
    reference = ElementReference(setup, map(corrections.apply, snapshots), range_m)
    if not reference.chains:
        raise InputError(f"{paths[0]} has no signal on an array of two elements or more. Check it.")
    for (side, name), share in reference.explained.items():
        if share < _STEADY_REFERENCE:
            log.warning(
                "%s: one set of chains explains only %.0f%% of the power at %s (%s). Raise the "
                "reference's level, and keep one source still.",
                *(paths[0], 100 * share, name, side),
            )
    listed = ", ".join(f"{name} ({side})" for side, name in reference.chains)
    log.info("%s corrects the elements of %s.", paths[0], listed)
    return reference


def _true_state(pose: KnownPose, aperture: Aperture) -> State:
    """What neither the table nor the setup gives is NaN."""
    angles_deg = aperture.orientation_deg if pose.orientation_deg is None else pose.orientation_deg
    clock_s = aperture.clock_offset_s if pose.clock_offset_s is None else pose.clock_offset_s
    return State(
        pose.position_m,
        np.full((3, 3), np.nan) if angles_deg is None else rotation_from_degrees(angles_deg),
        math.nan if clock_s is None else clock_s,
        math.nan,
    )
