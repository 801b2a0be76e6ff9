"""The samples file: another program's IQ recording, with the SigMF metadata that it came with."""

import io
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hwsync.recordings import hdf5
from hwsync.recordings.container import write_header
from hwsync.recordings.writer import drafted

_BLOCK_ENTRIES = 2**18


def block_length(channels: int) -> int:
    """How many samples of each channel go into one checksummed block."""
    return max(1, _BLOCK_ENTRIES // channels)


def write_samples(
    path: Path, metadata: dict[str, Any], shape: tuple[int, int], blocks: Iterable[np.ndarray]
) -> None:
    """Fill the empty file at `path` with blocks of `block_length`, of shape (sample, channel)."""
    length = block_length(shape[1])
    checksums: list[int] = []

    def start(root: h5py.File) -> None:
        write_header(root, "samples")
        hdf5.put_text(root, "sigmf", json.dumps(metadata), content_type="application/json")
        chunks = (min(length, shape[0]), shape[1])
        hdf5.set_attributes(
            root.create_dataset("samples", shape, np.complex64, chunks=chunks, fletcher32=True),
            axes=("sample", "channel"),
            units="full scale",
            sample_rate_hz=float(metadata["global"]["core:sample_rate"]),
        )

    def add(root: h5py.File) -> None:
        first = len(checksums) * length
        root["samples"][first : first + length] = block
        checksums.append(hdf5.checksum(block))

    with io.FileIO(path, "r+") as file:
        drafted(file, start).apply()
        for block in blocks:  # noqa: B007 (`add` reads it)
            drafted(file, add).apply()
        drafted(file, lambda root: hdf5.put_array(root, "crc32", np.array(checksums, "u4"))).apply()


def read_metadata(root: h5py.File) -> dict[str, Any]:
    """The SigMF metadata of an open samples file."""
    return {"captures": [], "annotations": []} | json.loads(hdf5.get_text(root, "sigmf"))


def read_blocks(root: h5py.File) -> Iterator[np.ndarray]:
    """The verified samples of an open samples file, in blocks of shape (sample, channel)."""
    samples = hdf5.child(root, "samples")
    length = block_length(samples.shape[1])
    hdf5.check_size(samples, (length, *samples.shape[1:]))
    starts = range(0, len(samples), length)
    for first, expected in zip(starts, hdf5.get_array(root, "crc32"), strict=True):
        yield hdf5.verify(samples[first : first + length], expected, f"the block at sample {first}")
