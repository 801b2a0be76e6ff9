"""Estimates of snapshots that a program hands over one at a time."""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, Literal

from hwsync.api.boundary import for_python
from hwsync.api.methods import Method, Numbered
from hwsync.api.models import ModelLike, as_model
from hwsync.api.setups import SetupLike, as_setup
from hwsync.api.sources import arrays_in_memory
from hwsync.model.errors import InputError
from hwsync.model.results import SnapshotEstimate
from hwsync.recordings.memory_arrays import SOURCE
from hwsync.recordings.outlying_bins import surveyed


class Estimator:
    """Estimates one snapshot after another, with the results that `estimate` gives for them all.

    The options are those of `estimate`. With `track`, each snapshot builds on those before it.
    """

    @for_python
    def __init__(
        self,
        setup: SetupLike,
        *,
        model: ModelLike | None = None,
        method: Literal["default", "paper"] = "default",
        track: bool = False,
        coherent: bool = False,
        beliefs: bool = False,
        seed: int = 0,
        particles: int | None = None,
        iterations: int | None = None,
    ) -> None:
        self._setup = as_setup(setup)
        self._method = Method(
            method,
            seed,
            particles,
            iterations,
            track=track,
            coherent=coherent,
            beliefs=beliefs,
            model=as_model(model, self._setup),
        )
        self._count = 0
        self._start()

    def update(self, channels: Mapping[str, Any]) -> SnapshotEstimate:
        """The estimate of one snapshot.

        Args:
            channels: `frequencies_hz`, optionally `time_s`, and for each link a complex array
                RX_from_TX with axes (frequency, rx element, tx element).

        Raises:
            InputError: The arrays do not fit the setup. A track goes on as if they had not come.
        """
        arrays = arrays_in_memory(channels, self._setup)
        if len(arrays) != 1:
            raise InputError(
                f"The channels hold {len(arrays)} snapshots, and update takes one. Hand them over "
                "in turn, or all at once to hwsync.estimate."
            )
        [snapshot] = arrays if self._count else surveyed(arrays, SOURCE)
        self._waiting.append((self._count, snapshot))
        try:
            found = next(self._estimates)
        except BaseException:
            self._start()  # a generator does not outlive an exception
            raise
        self._count += 1
        return found

    def _start(self) -> None:
        self._waiting: deque[Numbered] = deque()
        arriving: Iterator[Numbered] = iter(self._waiting.popleft, None)
        self._estimates = self._method.estimates(self._setup, arriving)
