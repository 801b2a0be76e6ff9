"""From network analyser sweeps to snapshots, by a map of which port feeds which element."""

import itertools
import logging
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from hwsync.model.errors import InputError
from hwsync.model.schema import suggest
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.recordings.analyser_csv import is_analyser_csv, read_analyser_csv
from hwsync.recordings.channel_checks import check_frequencies, check_link_sizes, make_snapshot
from hwsync.recordings.touchstone import read_touchstone


def parse_ports(entries: Sequence[str]) -> dict[str, list[int]]:
    """A port map from entries such as "A1=1-4" and "B2=8,7,6,5"."""
    ports: dict[str, list[int]] = {}
    for entry in entries:
        name, _, listed = entry.rpartition("=")
        spans = [re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", s) for s in listed.split(",")]
        if not name or name in ports or not all(spans):
            raise InputError(
                f"--ports {entry}: give each aperture once, with the ports of its elements in "
                "order, as in --ports A1=1-4 --ports B2=5,6."
            )
        ports[name] = []
        for span in filter(None, spans):
            first, last = int(span[1]), int(span[2] or span[1])
            step = 1 if first <= last else -1
            ports[name] += range(first, last + step, step)
    return ports


class Sweeps:
    """The snapshots in a list of Touchstone or CSV files.

    Args:
        ports: By aperture, the ports of its elements in order, counted from 1.
        scan: Apertures whose ports move on to the next elements from file to file, by a switch
            or a positioner; the last one named moves fastest. Without any, a file is a snapshot.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        setup: Setup,
        ports: Mapping[str, Sequence[int]],
        scan: Sequence[str] = (),
    ) -> None:
        self._paths, self._setup = paths, setup
        self._ports = {_aperture(name, setup): list(listed) for name, listed in ports.items()}
        self._scan = list(dict.fromkeys(_aperture(name, setup) for name in scan))
        self._swept_hz, first = _read_sweep(paths[0])
        self._port_count = first.shape[1]
        self._check_map()
        _check_order(paths)
        self._steps = [setup.element_count(name) // len(self._ports[name]) for name in self._scan]
        if len(paths) % (needed := math.prod(self._steps)):
            raise InputError(
                f"Scanning {' and '.join(self._scan)} takes {needed} files a snapshot, and "
                f"{len(paths)} were given. Check the list of files, and --ports."
            )
        self._kept = self._swept_hz != 0  # simulators add a point at DC
        self.frequencies_hz = self._swept_hz[self._kept] if self._kept.any() else self._swept_hz
        check_frequencies(self.frequencies_hz, setup, f"{paths[0]}: the sweep")
        self._measured = ~np.isnan(first).all(axis=0)
        self._pairs = list(itertools.permutations(self._ports, 2))
        check_link_sizes(self._pairs, len(self.frequencies_hz), setup, str(paths[0]))

    def __len__(self) -> int:
        return len(self._paths) // math.prod(self._steps)

    def __iter__(self) -> Iterator[Snapshot]:
        paths, count = iter(self._paths), self._setup.element_count
        for _ in range(len(self)):
            channels = {
                (rx, tx): np.empty((len(self.frequencies_hz), count(rx), count(tx)), complex)
                for rx, tx in self._pairs
            }
            for position, path in zip(np.ndindex(*self._steps), paths, strict=False):
                s = self._read(path)
                steps = dict(zip(self._scan, position, strict=True))
                for pair, channel in channels.items():
                    rx, tx = (np.array(self._ports[name]) - 1 for name in pair)
                    row, column = steps.get(pair[0], 0) * len(rx), steps.get(pair[1], 0) * len(tx)
                    channel[:, row : row + len(rx), column : column + len(tx)] = s[:, rx][:, :, tx]
            yield make_snapshot(self.frequencies_hz, channels, str(path))

    def _read(self, path: Path) -> np.ndarray:
        swept_hz, s = _read_sweep(path)
        same_shape = s.shape[:2] == (len(self._swept_hz), self._port_count)
        if not (same_shape and np.allclose(swept_hz, self._swept_hz, rtol=1e-9, atol=0)):
            raise InputError(
                f"{path} has other frequencies or ports than {self._paths[0]}. Import it by itself."
            )
        if self._scan and (np.isnan(s).all(axis=0) == self._measured).any():
            raise InputError(f"{path} has other traces than {self._paths[0]}. Export them alike.")
        return s[self._kept]

    def _check_map(self) -> None:
        path = self._paths[0]
        if self._port_count == 1:
            raise InputError(f"{path} has one port, so only a reflection. A link takes two ports.")
        if len(self._ports) < 2 or not set(self._scan) <= set(self._ports):
            several = len(self._paths) > 1
            first, second = [*self._setup.apertures, "NAME"][:2]
            raise InputError(
                f"{path} has {self._port_count} ports. Say which ones belong to each aperture, "
                f"for two or more, as in --ports {first}=1 --ports {second}=2."
                + (" Add --scan if the files step through an array's elements." * several)
            )
        used = [port for listed in self._ports.values() for port in listed]
        for port in used:
            if not 1 <= port <= self._port_count:
                raise InputError(f"--ports names {port}; {path} has ports 1 to {self._port_count}.")
            if used.count(port) > 1:
                raise InputError(f"--ports names port {port} twice. Give each to one element.")
        for name, listed in self._ports.items():
            count = self._setup.element_count(name)
            scanned = name in self._scan and listed and count % len(listed) == 0
            if len(listed) != count and not scanned:
                raise InputError(
                    f"--ports gives {name} {len(listed)} ports for its {count} elements. Give one "
                    f"for each, or add --scan {name} if the files step through them evenly."
                )


def _read_sweep(path: Path) -> tuple[np.ndarray, np.ndarray]:
    return read_analyser_csv(path) if is_analyser_csv(path) else read_touchstone(path)


def _check_order(paths: Sequence[Path]) -> None:
    """Shells put 10 before 2, which would shuffle elements or snapshots."""
    names = list(map(str, paths))
    numbers = [list(map(int, re.findall(r"\d+", name))) for name in names]
    if len({re.sub(r"\d+", "", name) for name in names}) > 1:
        return
    for (name, number), (following, later) in itertools.pairwise(zip(names, numbers, strict=True)):
        if number > later and len(name) > len(following) and numbers != sorted(numbers)[::-1]:
            logging.getLogger(__name__).warning(
                "%s comes before %s. The files count in the order given: if a wildcard sorted "
                "them, number them with leading zeros.",
                *(name, following),
            )
            return


def _aperture(name: str, setup: Setup) -> str:
    for known in setup.apertures:
        if unicodedata.normalize("NFC", known) == unicodedata.normalize("NFC", name):
            return known
    raise InputError(
        f"The port map names the unknown aperture {name!r}. {suggest(name, setup.apertures)}"
    )
