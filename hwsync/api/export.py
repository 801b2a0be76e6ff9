"""Handing results and raw captures to other programs."""

import functools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hwsync.api.progress import Progress, no_progress
from hwsync.model.errors import InputError
from hwsync.recordings import samples_file, sigmf_out
from hwsync.recordings.container import HOLDS, kind_of, open_whole
from hwsync.recordings.output import PathName
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.reader import DamagedSnapshot, Reader
from hwsync.recordings.result_csv import ResultCsvWriter
from hwsync.recordings.result_file import ResultReader
from hwsync.recordings.result_json import ResultJsonWriter
from hwsync.recordings.sigmf_raw import write_raw

Part = TypeVar("Part")
log = logging.getLogger(__name__)

_SUFFIXES = {"results": (".csv", ".json"), "raw": sigmf_out.SUFFIXES, "samples": sigmf_out.SUFFIXES}


def export(
    source: PathName,
    output: PathName,
    *,
    snapshots: slice = slice(None),
    force: bool = False,
    progress: Progress = no_progress,
) -> Path:
    """Write results as CSV or JSON, or a raw capture as SigMF, as the name of `output` says.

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
            "a raw capture, or the results that `hwsync estimate -o results.h5` stores."
        )
    if target.suffix.lower() not in _SUFFIXES[kind]:
        raise InputError(
            f"{source} holds {HOLDS[kind]}, so end the output's name in "
            f"{' or '.join(_SUFFIXES[kind][:2])}."
        )
    if kind == "results":
        writer = ResultCsvWriter if target.suffix.lower() == ".csv" else ResultJsonWriter
        with ResultReader(source) as results, writer(target, force=force, inputs=[source]) as out:
            for estimate, index in _intact(results, results.source_index, snapshots, progress):
                out.append(estimate, index)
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
