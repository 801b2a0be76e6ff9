"""A self-calibration's model, as the commands that take one are given it."""

import dataclasses
from os import PathLike
from pathlib import Path
from typing import Any

from hwsync.api.methods import Method
from hwsync.model.array_model import ArrayModel
from hwsync.model.errors import InputError
from hwsync.model.setup import Setup
from hwsync.recordings.model_file import read_model

ModelLike = ArrayModel | str | PathLike[str]


def as_model(model: ModelLike | None, setup: Setup) -> ArrayModel | None:
    """The model itself or that in a file. Raises InputError unless it fits `setup`."""
    if model is None:
        return None
    if not isinstance(model, ArrayModel | str | PathLike):
        raise InputError(
            f"--model is given as {type(model).__name__}. Give what selfcal returns, or its file."
        )
    from hwsync.estimator.core.scene import Scene
    from hwsync.estimator.selfcal.matching import antennas_of

    found, scene = model if isinstance(model, ArrayModel) else read_model(model), Scene.of(setup)
    try:
        antennas_of(scene, found)
    except InputError as error:
        raise (error if found is model else InputError(f"{model}: {error}")) from None
    return found


def model_files(model: ModelLike | None) -> list[Path]:
    """The model's file, which no output may replace."""
    return [Path(model)] if isinstance(model, str | PathLike) else []


def provenance_of(method: Method, source: str, model: ModelLike | None) -> dict[str, Any]:
    """What a results file says of its origin. A model is named, not copied."""
    settings = dataclasses.asdict(dataclasses.replace(method, model=None))
    del settings["model"]
    named = {} if model is None else {"model": next((p.name for p in model_files(model)), "memory")}
    return {"source": source, "method": settings} | named
