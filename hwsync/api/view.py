"""Replaying a recording in the browser."""

import contextlib
from os import PathLike

from hwsync.api.recording import Recording
from hwsync.view.replay import replay


def view_recording(
    source: str | PathLike[str],
    *,
    channels: str | PathLike[str] | None = None,
    listen: str | None = None,
) -> None:
    """Serve the live view's page for a recording, until interrupted.

    Args:
        source: The folder of a run, a file of results, or snapshots, which are then estimated as
            they are shown.
        channels: The snapshot file that the results came from.
        listen: [HOST:]PORT; by default a port of 127.0.0.1.
    """
    with contextlib.ExitStack() as resources:
        recording = Recording(resources, source, channels)
        recording.check()
        replay(recording, listen)
