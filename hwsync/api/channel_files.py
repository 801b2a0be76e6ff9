"""Opening other programs' channels as snapshots, whichever format they are in."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hwsync.api.array_recordings import ArrayRecordings
from hwsync.api.setups import SetupLike, as_setup, setup_files
from hwsync.model.errors import InputError
from hwsync.model.input_file import open_input
from hwsync.model.setup import Setup
from hwsync.recordings.analyser_csv import is_analyser_csv
from hwsync.recordings.antenna_files import load_setup_among
from hwsync.recordings.channel_arrays import ChannelArrays, parse_axes
from hwsync.recordings.matlab import open_matlab
from hwsync.recordings.npz import open_npz
from hwsync.recordings.port_map import Sweeps
from hwsync.recordings.sigmf_in import is_sigmf, open_sigmf
from hwsync.recordings.sigmf_raw import holds_raw
from hwsync.recordings.stored_array import Scratch, StoredArray
from hwsync.recordings.touchstone import is_touchstone
from hwsync.recordings.variables import pick_variables

Snapshots = ChannelArrays | Sweeps | ArrayRecordings

_ARRAYS, _SWEEPS, _SAMPLES = ".npz and MATLAB files", "Touchstone and CSV files", "SigMF recordings"
_FORMATS = {
    **dict.fromkeys(("axes", "variables", "real_imag", "offset_hz"), _ARRAYS),
    **dict.fromkeys(("ports", "scan"), _SWEEPS),
    **dict.fromkeys(("links", "block", "band_hz"), _SAMPLES),
}
_FLAGS = {"variables": "variable", "links": "link"}


@dataclass(frozen=True)
class Layout:
    """Where a file keeps what. The fields are keywords of `import_channels`."""

    axes: str | Sequence[str] | None = None
    variables: Mapping[str, str] = field(default_factory=dict)
    real_imag: bool = False
    offset_hz: float = 0.0
    ports: Mapping[str, Sequence[int]] = field(default_factory=dict)
    scan: Sequence[str] = ()
    links: Sequence[str] = ()
    block: int | None = None
    band_hz: Sequence[float] | None = None

    def check(self, kind: str, path: Path) -> None:
        """Refuse what was given for another format."""
        for key, value in dataclasses.asdict(self).items():
            if value and _FORMATS[key] != kind:
                flag = _FLAGS.get(key, key).replace("_", "-")
                raise InputError(
                    f"--{flag} is for {_FORMATS[key]}, and does not apply to {path}. Leave it out."
                )


@contextlib.contextmanager
def open_channels(
    paths: Sequence[Path], setup: SetupLike, layout: Layout, scratch_folder: Path
) -> Iterator[tuple[Snapshots, Setup, list[Path]]]:
    """The snapshots, the setup that they were checked against, and every file that is read."""
    with contextlib.ExitStack() as resources:
        if paths and all(is_touchstone(path) or is_analyser_csv(path) for path in paths):
            layout.check(_SWEEPS, paths[0])
            setup = as_setup(setup)
            yield Sweeps(paths, setup, layout.ports, layout.scan), setup, list(paths)
        elif paths and all(map(is_sigmf, paths)):
            layout.check(_SAMPLES, paths[0])
            setup = as_setup(setup)
            # A wildcard names both files of a recording.
            names = {path.with_suffix(""): path for path in paths}.values()
            opened = [
                (str(p), resources.enter_context(open_sigmf(p, scratch_folder))) for p in names
            ]
            if raw := next((name for name, each in opened if holds_raw(each)), None):
                raise InputError(f"{raw} is a raw capture. Import it by itself, and calibrate it.")
            samples = ArrayRecordings(opened, setup, layout.links, layout.block, layout.band_hz)
            yield samples, setup, [*paths, *(file for _, each in opened for file in each.files)]
        elif len(paths) == 1:
            scratch = resources.enter_context(contextlib.closing(Scratch(scratch_folder)))
            stored = resources.enter_context(_open_arrays(paths[0], scratch))
            layout.check(_ARRAYS, paths[0])
            source, axes = str(paths[0]), parse_axes(layout.axes)
            arrays = pick_variables(stored, layout.variables, layout.real_imag, source)
            files = setup_files(setup)
            setup = load_setup_among(files[0], arrays) if files else as_setup(setup)
            yield ChannelArrays(arrays, setup, source, axes, layout.offset_hz), setup, list(paths)
        else:
            raise InputError(
                f"Import one file, not {len(paths)}; only Touchstone and CSV files join up, and "
                "SigMF recordings."
            )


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
        "(.s2p, .s4p, .ts and so on), an analyser's .csv and SigMF."
    )
