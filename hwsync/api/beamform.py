"""A snapshot to transmit weights."""

import logging
from collections.abc import Sequence
from os import PathLike

import numpy as np

from hwsync.api.models import ModelLike, as_model, model_files
from hwsync.api.parallel import generator_for
from hwsync.api.results import announce
from hwsync.api.setups import SetupLike, as_setup, check_replacement, setup_files
from hwsync.estimator.coherent.beam import focus
from hwsync.model.beam import Beam
from hwsync.model.errors import InputError
from hwsync.model.limits import MAX_DISTANCE_M
from hwsync.recordings.beam_file import write_beam
from hwsync.recordings.output import check_output
from hwsync.recordings.snapshot_file import SnapshotReader

_log = logging.getLogger(__name__)


def beamform(
    snapshots: str | PathLike[str],
    target_m: Sequence[float] | np.ndarray,
    output: str | PathLike[str] | None = None,
    *,
    snapshot: int = -1,
    setup: SetupLike | None = None,
    model: ModelLike | None = None,
    seed: int = 0,
    force: bool = False,
) -> Beam:
    """Find the weights that focus all apertures on a point, from one snapshot's coherent estimate.

    Args:
        snapshots: A file from `calibrate` or `import_channels`.
        target_m: The point's world position, [x, y, z].
        output: Where to store the weights too, as HDF5.
        snapshot: Its number in the file. Negative numbers count from the end.
        setup: Replaces the stored one, as for `estimate`.
        model: From `selfcal`, or its file.
        seed: The same seed gives the same result.
        force: Replace `output` if it exists.

    Raises:
        InputError: If the estimate is not coherent. The message says why.
    """
    target = _point(target_m)
    with SnapshotReader(snapshots) as reader:
        announce(reader)
        inputs = [reader.path, *setup_files(setup), *model_files(model)]
        if output is not None:
            check_output(output, force=force, inputs=inputs)
        given = reader.setup if setup is None else as_setup(setup)
        check_replacement(given, reader.setup, setup, reader.path)
        stored = as_model(model, given)
        if not -len(reader) <= snapshot < len(reader):
            raise InputError(
                f"{reader.path} has no snapshot {snapshot}. Choose one from 0 to {len(reader) - 1}."
            )
        index = snapshot % len(reader)
        blind, chosen = given.model_copy(update={"simulation": None}), reader.read(index)
    try:
        beam = focus(blind, chosen, target, generator_for(seed, index), stored)
    except InputError as error:
        raise InputError(f"{reader.path}, snapshot {index}: {error}") from error
    for note in beam.notes:
        _log.warning("%s", note)
    if output is not None:
        write_beam(output, beam, force=force, inputs=inputs)
    return beam


def _point(target_m: Sequence[float] | np.ndarray) -> np.ndarray:
    try:
        point = np.array(target_m, dtype=float)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (3,) or not (np.abs(point) <= MAX_DISTANCE_M).all():
        raise InputError(
            f"The target is {target_m}. Give its x, y and z in metres, each within"
            f" {MAX_DISTANCE_M:g} of the origin."
        )
    return point
