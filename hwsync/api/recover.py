"""Getting the intact snapshots out of a damaged recording."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hwsync.api.progress import Progress, no_progress
from hwsync.model.errors import InputError
from hwsync.recordings.output import PathName, check_output, expanded
from hwsync.recordings.raw_file import RawWriter
from hwsync.recordings.result_file import ResultWriter
from hwsync.recordings.salvage import Salvage
from hwsync.recordings.snapshot_file import SnapshotWriter
from hwsync.recordings.writer import Writer

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recovery:
    """What `recover` saved. It can stand for the new file wherever a path is asked for.

    Attributes:
        path: The new file.
        recovered: For each of its snapshots, the number that it had in the damaged file.
        lost: The numbers of the others.
        count_known: False if the file no longer says how many snapshots it had. More may then be
            lost at its end.
    """

    path: Path
    recovered: tuple[int, ...]
    lost: tuple[int, ...]
    count_known: bool

    def __fspath__(self) -> str:
        return str(self.path)


def recover(
    damaged: PathName, output: PathName, *, force: bool = False, progress: Progress = no_progress
) -> Recovery:
    """Copy every snapshot that passes its checksums from a damaged file into a new one.

    Args:
        damaged: A raw, snapshot or results file, which may be cut short. It is only read.
        output: The new file, of the same kind. Its snapshots are numbered anew, from 0.
        force: Replace `output` if it exists.

    Raises:
        InputError: No snapshot can be recovered. Nothing is written.
    """
    check_output(output, force=force, inputs=[damaged])
    recovered, lost, without_truth = [], [], 0
    with Salvage(damaged) as salvage, _writer(salvage, output, force) as writer:
        total = len(salvage)
        for index in range(total):
            if found := salvage.read(index):
                writer.append(found.item, found.truth, found.source_index)
                recovered.append(index)
                without_truth += found.truth is None
            else:
                lost.append(index)
            progress(index + 1, total)
        if not recovered:
            raise InputError(
                f"{salvage.path} has no intact snapshot. Copy it again from its source."
            )
    if without_truth:
        _log.warning("%d recovered snapshot(s) have lost their simulator truth.", without_truth)
    return Recovery(
        expanded(output), tuple(recovered), tuple(lost), salvage.stated_count is not None
    )


def _writer(salvage: Salvage, output: PathName, force: bool) -> Writer[Any]:
    options: dict[str, Any] = {
        "force": force,
        "inputs": [salvage.path],
        "provenance": salvage.provenance | {"recovered_from": salvage.path.name},
    }
    if salvage.kind == "raw":
        return RawWriter(output, salvage.setup, salvage.raw_header, **options)
    writer = SnapshotWriter if salvage.kind == "snapshots" else ResultWriter
    return writer(output, salvage.setup, **options)
