"""Snapshots to a model of the antennas, the chains and the surveys."""

import functools
import logging
from os import PathLike

from hwsync.api.models import ModelLike, as_model, model_files
from hwsync.api.parallel import on_one_blas_thread
from hwsync.api.progress import Progress, no_progress
from hwsync.api.setups import SetupLike
from hwsync.api.sources import Channels, open_source
from hwsync.estimator.selfcal.passes import Recording, self_calibrate
from hwsync.model.array_model import ArrayModel
from hwsync.model.errors import InputError
from hwsync.recordings.model_file import write_model
from hwsync.recordings.output import check_output
from hwsync.recordings.pose_csv import read_poses

_DOUBTFUL = 4.0  # chi-squared per degree of freedom: errors twice as large as predicted

_log = logging.getLogger(__name__)


def selfcal(
    snapshots: Channels,
    output: str | PathLike[str] | None = None,
    *,
    setup: SetupLike | None = None,
    known: str | PathLike[str] | None = None,
    model: ModelLike | None = None,
    select: slice | None = None,
    seed: int = 0,
    force: bool = False,
    progress: Progress = no_progress,
) -> ArrayModel:
    """Learn the antennas, chains and surveys from a recording in which agents were moved about.

    Args:
        snapshots: A snapshot file or a mapping of channels, as for `estimate`.
        output: Where to store the model too, as HDF5.
        setup: As for `estimate`.
        known: A CSV of poses that are known, with the columns snapshot, aperture, x_m, y_m and
            z_m, and optionally yaw_deg, pitch_deg, roll_deg and clock_offset_s.
        model: An earlier model. Its antennas and surveys are kept, and the chains learnt again.
        select: The snapshots to learn from, as in `slice(0, 20)`.
        seed: The same seed gives the same result.
        force: Replace `output` if it exists.
        progress: Called as `progress(done, total)` after each snapshot of each pass.

    Returns:
        The model, for `estimate`, `run` and `beamform`. Its `summary()` says how good it is.
    """
    with open_source(snapshots, setup, select) as source:
        inputs = [*source.files, *model_files(model), *([] if known is None else [known])]
        if output is not None:
            check_output(output, force=force, inputs=inputs)
        old = as_model(model, source.setup)
        poses = {} if known is None else read_poses(known, source.setup.apertures, source.count)
        if known is not None and not (poses := {n: poses[n] for n in poses if n in source.indices}):
            raise InputError(f"{known} has no pose in the snapshots of --select. Widen that.")
        blind = source.setup.model_copy(update={"simulation": None})
        solve = functools.partial(self_calibrate, blind, seed=seed, old=old, progress=progress)
        found = on_one_blas_thread(solve, Recording(source.indices, source.read, poses))
    if found.held_out and found.held_out.chi_squared > _DOUBTFUL:
        _log.warning(
            "The snapshots that were held out fit the model badly. Check that no radio was"
            " restarted and no anchor moved during the recording, and check any known poses."
        )
    if output is not None:
        write_model(output, found, force=force, inputs=inputs)
    return found
