"""Handing results, channels and raw captures to other programs."""

import functools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hwsync.api.progress import Progress, no_progress
from hwsync.api.results import Result, result_store
from hwsync.model.errors import InputError
from hwsync.recordings import array_file, samples_file, sigmf_out
from hwsync.recordings.container import HOLDS, kind_of, open_whole
from hwsync.recordings.link_facts import link_row
from hwsync.recordings.output import PathName
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.reader import DamagedSnapshot, Reader
from hwsync.recordings.result_file import ResultReader
from hwsync.recordings.sigmf_raw import write_raw
from hwsync.recordings.snapshot_file import SnapshotReader

Part = TypeVar("Part")
log = logging.getLogger(__name__)

_SUFFIXES = {
    "results": (".csv", ".json", *array_file.SUFFIXES),
    "snapshots": array_file.SUFFIXES,
    "raw": sigmf_out.SUFFIXES,
    "samples": sigmf_out.SUFFIXES,
}


def export(
    source: PathName,
    output: PathName,
    *,
    snapshots: slice = slice(None),
    force: bool = False,
    progress: Progress = no_progress,
) -> Path:
    """Write a file in the format that the name of `output` says.

    Results go to .csv, .json, .npz or .mat; channels, with their whole delay and as
    `import_channels` reads them, to .npz or .mat; a raw capture to SigMF.
    NAME.sigmf gives an archive; NAME.sigmf-meta gives that file and NAME.sigmf-data. A damaged
    snapshot is left out, with a logged warning.

    Args:
        snapshots: Which of the file's snapshots to write.
        force: Replace `output` if it exists.

    Returns:
        The path of the output.
    """
    kind, target = kind_of(source), Path(output)
    if kind not in _SUFFIXES:
        raise InputError(
            f"{source} holds {HOLDS[kind]}, which any HDF5 library reads as it is. Export takes "
            "a raw capture, channel snapshots, or the "
            "results that `hwsync estimate -o results.h5` stores."
        )
    if target.suffix.lower() not in _SUFFIXES[kind]:
        raise InputError(
            f"{source} holds {HOLDS[kind]}, so end the output's name in "
            f"{' or '.join(_SUFFIXES[kind][: 4 if kind == 'results' else 2])}."
            + " For poses, run `hwsync estimate` on it."
            * (kind == "snapshots")
        )
    if kind == "results":
        with (
            ResultReader(source) as results,
            result_store(target, results.setup, {}, force, [Path(source)]) as store,
        ):
            for estimate, index in _intact(results, results.source_index, snapshots, progress):
                store(Result(index, estimate, {}))
    elif kind == "snapshots":
        with (
            SnapshotReader(source) as channels,
            array_file.array_file(target, force=force, inputs=[source]) as arrays,
        ):
            arrays.whole["frequencies_hz"] = channels.frequencies_hz
            for snapshot, _ in _intact(channels, int, snapshots, progress):
                arrays.append(link_row(snapshot, channels.setup.carrier_hz))
    elif kind == "raw":
        with RawReader(source) as raw:
            content = functools.partial(
                write_raw, raw, _intact(raw, raw.truth, snapshots, progress)
            )
            sigmf_out.write_sigmf(target, content, force=force, inputs=[source])
    elif snapshots != slice(None):
        raise InputError(f"{source} holds {HOLDS[kind]}, in no snapshots. Leave out --snapshots.")
    else:
        content = functools.partial(_write_samples, Path(source))
        sigmf_out.write_sigmf(target, content, force=force, inputs=[source])
    return target


def _intact(
    reader: Reader[Any], beside: Callable[[int], Part], wanted: slice, progress: Progress
) -> Iterator[tuple[Any, Part]]:
    """The readable snapshots, each with what `beside` gives for it."""
    if reader.notice:
        log.warning("%s", reader.notice)
    indices, found = range(len(reader))[wanted], False
    for done, index in enumerate(indices, 1):
        try:
            item = reader.read(index), beside(index)
        except DamagedSnapshot as damage:
            log.warning("%s It is left out.", damage)
        else:
            found = True
            yield item
        progress(done, len(indices))
    if not found:
        raise InputError(
            f"{reader.path} has {len(reader)} snapshots, and none of those asked for is readable. "
            "See `hwsync info`, and check --snapshots."
        )


def _write_samples(source: Path, write: Callable[[np.ndarray], None]) -> dict[str, Any]:
    def blocks() -> Iterator[np.ndarray]:
        with open_whole(source, "samples") as root:
            yield from samples_file.read_blocks(root)

    for block in blocks():
        write(block.astype("<c8"))
    with open_whole(source, "samples") as root:
        metadata = samples_file.read_metadata(root)
        metadata["global"]["core:datatype"] = "cf32_le"
        for fields in (metadata["global"], *metadata["captures"]):
            for key in ("core:dataset", "core:header_bytes", "core:trailing_bytes"):
                fields.pop(key, None)
    return metadata
