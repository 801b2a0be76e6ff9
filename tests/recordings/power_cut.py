"""A disk that loses power, and keeps any part of what was written since the last fsync.

A folder is watched while a program writes to it. Of each file, every 512-byte sector and the length
may be those of any moment since its last fsync; a sector that never arrived holds zeros. Of the
changes to names since the folder's last fsync, any may be missing, but a rename is one step.
"""

import contextlib
import os
import stat
from dataclasses import dataclass
from unittest import mock

from hwsync.recordings import journal

SECTOR = 512


@dataclass(frozen=True)
class Moment:
    """What is on disk for sure, and what may be.

    Attributes:
        names: The inode of each name, as last synchronized.
        changes: Since then; each maps names to their new inode, or to None.
        versions: By inode, its contents as last synchronized, and all later ones.
        shown: How many snapshots the user had been told of.
    """

    names: dict
    changes: tuple
    versions: dict
    shown: int

    def cut_power(self, folder, rng):
        """Fill the empty `folder` with one of the states that the disk may be left in."""
        names = dict(self.names)
        for change in self.changes:
            if rng.random() < 0.5:
                names |= change
        for name, inode in names.items():
            if inode is not None:
                (folder / name).write_bytes(_mixture(self.versions[inode], rng))


def _mixture(versions, rng):
    length = len(rng.choice(versions))
    # From one stray sector to an even mix.
    usual, strays = rng.choice(versions), rng.choice([0, 0.02, 0.3, 1])
    sectors = (
        (rng.choice(versions) if rng.random() < strays else usual)[at : at + SECTOR]
        for at in range(0, length, SECTOR)
    )
    return b"".join(sector.ljust(SECTOR, b"\0") for sector in sectors)[:length]


class Disk:
    """Collects a `Moment` after each write, and before each fsync, in `folder`."""

    def __init__(self, folder):
        self.moments, self.shown = [], 0
        self._folder, self._descriptors, self._versions = folder, {}, {}
        self._names = self._listing = self._look()
        self._changes = []
        self._versions = {inode: [self._contents(inode)] for inode in self._descriptors}

    def show(self, count):
        self.shown = count
        self.note()

    def note(self):
        listing = self._look()
        names = {*listing, *self._listing}
        if change := {k: listing.get(k) for k in names if listing.get(k) != self._listing.get(k)}:
            self._changes.append(change)
        self._listing = listing
        for inode in self._descriptors:
            versions = self._versions.setdefault(inode, [b""])
            if (contents := self._contents(inode)) != versions[-1]:
                versions.append(contents)
        versions = {inode: tuple(each) for inode, each in self._versions.items()}
        self.moments.append(Moment(self._names, tuple(self._changes), versions, self.shown))

    @contextlib.contextmanager
    def watching(self):
        def noting(call):
            def noted(*arguments, **options):
                self.note()
                call(*arguments, **options)
                self.note()

            return noted

        with (
            mock.patch.object(journal, "_write_at", noting(journal._write_at)),
            mock.patch.object(os, "replace", noting(os.replace)),
            mock.patch.object(os, "unlink", noting(os.unlink)),
            mock.patch.object(os, "fsync", noting(self._fsync)),
        ):
            try:
                yield self
            finally:
                self.note()
                for descriptor in self._descriptors.values():
                    os.close(descriptor)

    def _fsync(self, descriptor):
        status = os.fstat(descriptor)
        if not stat.S_ISDIR(status.st_mode):
            if status.st_ino in self._versions:
                del self._versions[status.st_ino][:-1]
        elif os.path.samestat(status, self._folder.stat()):
            self._names, self._changes = self._listing, []

    def _look(self):
        listing = {path.name: path.stat().st_ino for path in self._folder.iterdir()}
        for name, inode in listing.items():
            if inode not in self._descriptors:  # held open, so that no new file takes its number
                self._descriptors[inode] = os.open(self._folder / name, os.O_RDONLY)
        return listing

    def _contents(self, inode):
        descriptor = self._descriptors[inode]
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0)
