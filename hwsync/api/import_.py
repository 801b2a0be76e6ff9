"""Bringing in measurements that other programs made."""

import contextlib
import dataclasses
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from hwsync.api.progress import Progress, no_progress
from hwsync.model.errors import InputError
from hwsync.model.input_file import open_input
from hwsync.model.setup import Setup
from hwsync.recordings.antenna_files import load_setup, load_setup_among
from hwsync.recordings.channel_arrays import ChannelArrays, parse_axes
from hwsync.recordings.matlab import open_matlab
from hwsync.recordings.npz import open_npz
from hwsync.recordings.output import PathName, check_output, real_path, safe_output, storage_errors
from hwsync.recordings.port_map import Sweeps
from hwsync.recordings.raw_file import RawWriter
from hwsync.recordings.samples_file import block_length, write_samples
from hwsync.recordings.sigmf_in import open_sigmf
from hwsync.recordings.sigmf_raw import RawRecording, holds_raw
from hwsync.recordings.snapshot_file import SnapshotWriter
from hwsync.recordings.stored_array import Scratch, StoredArray
from hwsync.recordings.touchstone import is_touchstone


def import_channels(
    source: PathName | Sequence[PathName],
    setup: Setup | PathName,
    output: PathName,
    *,
    axes: str | Sequence[str] | None = None,
    conjugate: bool = False,
    phase_calibrated: bool = False,
    ports: Mapping[str, Sequence[int]] | None = None,
    scan: Sequence[str] = (),
    force: bool = False,
    progress: Progress = no_progress,
) -> Path:
    """Write a snapshot file from channels in an .npz file, a MATLAB file or Touchstone files.

    An .npz or MATLAB file holds `frequencies_hz` (absolute), optionally `time_s`, and for each
    link a complex array RX_from_TX at any scale. NaN marks what was not measured.

    Args:
        source: One file, or Touchstone files in the order in which they were measured.
        setup: The apertures that the links join.
        axes: The order of the arrays' axes, by default "snapshot,frequency,rx,tx". The arrays
            need not have the snapshot axis.
        conjugate: For channels that go as exp(+j 2 pi f delay).
        phase_calibrated: Vouch for the links' carrier phases, for coherent estimates.
        ports: Touchstone only. By aperture, the ports of its elements in order, from 1.
        scan: Touchstone only. Apertures whose ports move on to their next elements from one file
            to the next; the last one named moves fastest.
        force: Replace `output` if it exists.

    Returns:
        The path of the snapshot file.

    Raises:
        InputError: A file is malformed or does not fit the setup. Nothing is written.
    """
    paths = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
    inputs = paths if isinstance(setup, Setup) else [*paths, Path(setup)]
    check_output(output, force=force, inputs=inputs)
    with contextlib.ExitStack() as resources, storage_errors(output):
        snapshots: Sweeps | ChannelArrays
        if paths and all(map(is_touchstone, paths)):
            if axes is not None:
                raise InputError("--axes does not apply to Touchstone files. Use --ports.")
            setup = setup if isinstance(setup, Setup) else load_setup(setup)
            snapshots = Sweeps(paths, setup, ports or {}, scan)
        elif len(paths) != 1:
            raise InputError(f"Import one file, not {len(paths)}; only Touchstone files join up.")
        elif ports or scan:
            raise InputError(
                f"--ports and --scan are for Touchstone files, and not for {paths[0]}."
            )
        else:
            scratch = resources.enter_context(contextlib.closing(Scratch(real_path(output).parent)))
            arrays = resources.enter_context(_open_arrays(paths[0], scratch))
            setup = setup if isinstance(setup, Setup) else load_setup_among(setup, arrays)
            snapshots = ChannelArrays(arrays, setup, str(paths[0]), parse_axes(axes))

        provenance = {"step": "import", "sources": [p.name for p in paths], "conjugate": conjugate}
        measured = False
        with SnapshotWriter(
            output, setup, force=force, inputs=inputs, provenance=provenance
        ) as out:
            for snapshot in snapshots:
                measured |= any(link.valid for link in snapshot.links)
                if conjugate:
                    links = (
                        dataclasses.replace(k, channel=k.channel.conj()) for k in snapshot.links
                    )
                    snapshot = dataclasses.replace(snapshot, links=tuple(links))
                out.append(dataclasses.replace(snapshot, phase_calibrated=phase_calibrated))
                progress(len(out), len(snapshots))
            if not measured:
                raise InputError(
                    f"{paths[0]}: every link is all NaN or all zero. Check its source."
                )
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
    logging.getLogger(__name__).warning(
        "%s does not say where pilots lie in it. Its samples are stored, but cannot be calibrated.",
        source,
    )
    return Path(output)


def _open_arrays(
    path: Path, scratch: Scratch
) -> contextlib.AbstractContextManager[dict[str, StoredArray]]:
    with open_input(path) as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY"):
        raise InputError(f"{path} is a single .npy array. Save named arrays with numpy.savez.")
    if start.startswith(b"\x89HDF"):
        raise InputError(
            f"{path} is plain HDF5. hwsync's own files need no import; save others as .npz or "
            "as MATLAB v7."
        )
    if start.startswith(b"PK") or (path.suffix.lower() == ".npz" and start[:6] != b"MATLAB"):
        return open_npz(path, scratch)
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return open_matlab(path, scratch)
    raise InputError(
        f"{path} is in no format that hwsync imports. Those are .npz, MATLAB .mat, Touchstone "
        "(.s2p, .s4p, .ts and so on) and SigMF."
    )
