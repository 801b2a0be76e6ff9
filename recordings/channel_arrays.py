"""From named arrays of channels to snapshots, checked against the setup."""

import itertools
import logging
import math
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hwsync.model import limits
from hwsync.model.errors import InputError
from hwsync.model.schema import closest, suggest
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.recordings.channel_checks import (
    check_frequencies,
    check_link_sizes,
    make_snapshot,
    real_valued,
)
from hwsync.recordings.link_facts import FACTS, fact_keys, is_fact, with_facts
from hwsync.recordings.stored_array import StoredArray

AXES = ("snapshot", "frequency", "rx", "tx")
_BLOCK_BYTES = 2**23  # of all links together, read at one time

log = logging.getLogger(__name__)


def parse_axes(axes: str | Sequence[str] | None) -> tuple[str, ...]:
    """An order of all four axes. A snapshot axis that is not named comes first."""
    if axes is None:
        return AXES
    words = axes.replace(",", " ").split() if isinstance(axes, str) else axes
    order = [next((a for a in AXES if w and a.startswith(w.lower())), w) for w in words]
    order = order if "snapshot" in order else ["snapshot", *order]
    if sorted(order) != sorted(AXES):
        raise InputError(
            f"--axes {','.join(words)} must name frequency, rx and tx once each, and may name "
            "snapshot, as in --axes rx,tx,frequency,snapshot."
        )
    return tuple(order)


@dataclass(frozen=True)
class _StoredLink:
    """A link's array, and the names of its axes. Any beyond the array's own have length 1."""

    key: str
    rx: str
    tx: str
    array: StoredArray
    axes: tuple[str, ...]

    @property
    def snapshots(self) -> int:
        return dict(zip(self.axes, self.array.shape, strict=False)).get("snapshot", 1)

    def read(self, part: slice) -> np.ndarray:
        """Shape (snapshot, frequency, rx element, tx element)."""
        if self.snapshots == 1:
            values = self.array.read(0, slice(None))
        else:
            values = self.array.read(self.axes.index("snapshot"), part)
        axes = self.axes if "snapshot" in self.axes else (*self.axes, "snapshot")
        values = values.reshape(values.shape + (1,) * (len(axes) - values.ndim))
        return values.transpose([axes.index(axis) for axis in AXES])


class ChannelArrays:
    """The snapshots in `frequencies_hz`, the optional `time_s`, and arrays named RX_from_TX."""

    def __init__(
        self,
        arrays: Mapping[str, StoredArray],
        setup: Setup,
        source: str,
        axes: tuple[str, ...],
        offset_hz: float = 0.0,
    ) -> None:
        self._arrays, self._setup, self._source = arrays, setup, source
        keys = [key for key in arrays if "_from_" in key and not is_fact(key, setup.apertures)]
        others = [key for key in arrays if key not in (*keys, "frequencies_hz", "time_s")]
        if "frequencies_hz" not in arrays or not keys:
            raise InputError(self._lacking(others))
        self.frequencies_hz = self._vector("frequencies_hz", limits.MAX_BINS) + offset_hz
        check_frequencies(self.frequencies_hz, setup, f"{source}: frequencies_hz")
        pairs = {key: self._pair(key) for key in keys}
        if len(set(pairs.values())) < len(pairs):
            raise InputError(f"{source} has one link under two spellings. Remove one of them.")
        self._snapshot_bytes = check_link_sizes(
            list(pairs.values()), len(self.frequencies_hz), setup, source
        )
        self._links = [self._stored_link(key, *pair, axes) for key, pair in pairs.items()]
        self._count = self._snapshot_count()
        self._times_s = self._times() if "time_s" in arrays else None
        self._facts = {
            (pair, fact): self._fact(key)
            for pair in pairs.values()
            for fact, key in fact_keys(*pair, arrays).items()
        }
        used = {key for pair in pairs.values() for key in fact_keys(*pair, arrays).values()}
        if others := [key for key in others if key not in used]:
            log.warning("%s: not used: %s.", source, ", ".join(others[:20]))

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Snapshot]:
        return self.snapshots(range(len(self)))

    def snapshots(self, indices: range) -> Iterator[Snapshot]:
        """Those with these rising numbers."""
        step = max(1, _BLOCK_BYTES // self._snapshot_bytes // indices.step)
        for start in range(0, len(indices), step):
            part = indices[start : start + step]
            blocks = [link.read(slice(part[0], part[-1] + 1)) for link in self._links]
            for index in part:
                channels = {
                    (link.rx, link.tx): block[index - part[0]]
                    for link, block in zip(self._links, blocks, strict=True)
                }
                time_s = None if self._times_s is None else float(self._times_s[index])
                where = f"{self._source}, snapshot {index}"
                snapshot = make_snapshot(self.frequencies_hz, channels, where, time_s)
                yield self._with_facts(snapshot, index) if self._facts else snapshot

    def _with_facts(self, snapshot: Snapshot, index: int) -> Snapshot:
        offsets_hz = snapshot.frequencies_hz - self._setup.carrier_hz
        links = []
        for link in snapshot.links:
            stored = {fact: self._facts.get(((link.rx, link.tx), fact)) for fact in FACTS}
            given = {fact: float(each[index]) for fact, each in stored.items() if each is not None}
            links.append(with_facts(link, offsets_hz, **given))
        return replace(snapshot, links=tuple(links))

    def _fact(self, key: str) -> np.ndarray:
        values = self._vector(key, limits.MAX_SNAPSHOTS, "biuf")
        if len(values) not in (1, len(self)):
            raise InputError(
                f"{self._source}: {key} has {len(values)} entries, and the links have {len(self)} "
                "snapshots. Give one for all, or one for each."
            )
        if np.isinf(values).any() or (key.startswith("noise") and (values <= 0).any()):
            raise InputError(
                f"{self._source}: {key} must be finite, and a variance above 0. Give NaN where "
                "it is not known."
            )
        return np.broadcast_to(values, len(self))

    def _lacking(self, others: list[str]) -> str:
        held = f"It holds {', '.join(list(self._arrays)[:20]) or 'no arrays'}."
        if any(array.dtype.hasobject for array in self._arrays.values()):
            held += " Arrays inside a dictionary must be saved one by one."
        if "frequencies_hz" in self._arrays:
            rx, tx = [*self._setup.apertures, "TX"][:2]
            name = next((key for key in others if self._arrays[key].dtype.kind == "c"), "NAME")
            return (
                f"{self._source} has no link. {held} Name each channel array RX_from_TX, or "
                f"import with --variable {rx}_from_{tx}={name}."
            )
        if near := closest("frequencies_hz", others):
            remedy = (
                f"Rename {near}, or import with --variable frequencies_hz={near}. Give it in Hz."
            )
        else:
            remedy = f"{held} Add the bins, in Hz, or import with --variable frequencies_hz=NAME."
        return f"{self._source} has no frequencies_hz. {remedy}"

    def _numbers(self, key: str, kinds: str, what: str) -> StoredArray:
        array = self._arrays[key]
        if array.dtype.hasobject:
            raise InputError(
                f"{self._source}: {key} holds objects (pickled, text, or unlike cells), which "
                f"hwsync never loads. Save it as a plain array of {what}."
            )
        if array.dtype.kind not in kinds:
            raise InputError(f"{self._source}: {key} holds {array.dtype.name}, not {what}.")
        if 0 in array.shape:
            raise InputError(f"{self._source}: {key} is empty, with shape {array.shape}.")
        return array

    def _vector(self, key: str, limit: int, kinds: str = "iuf") -> np.ndarray:
        array = self._numbers(key, kinds, "real numbers")
        size = math.prod(array.shape)
        if size != max(array.shape, default=1):
            raise InputError(f"{self._source}: {key} has shape {array.shape}. Give it as a vector.")
        if size > limit:
            raise InputError(f"{self._source}: {key} has {size:,} entries; the limit is {limit:,}.")
        with np.errstate(all="ignore"):
            return array.read(0, slice(None)).astype(float).reshape(-1)

    def _times(self) -> np.ndarray:
        shape = self._arrays["time_s"].shape
        if math.prod(shape) != len(self):
            raise InputError(
                f"{self._source}: time_s has shape {shape}, and the links have {len(self)} "
                "snapshots. Give one time for each, or check --axes."
            )
        times_s = self._vector("time_s", len(self))
        if not np.isfinite(times_s).all():
            raise InputError(
                f"{self._source}: time_s has NaN or infinite entries. Mend or omit it."
            )
        return times_s

    def _pair(self, key: str) -> tuple[str, str]:
        """Names may hold "_from_" themselves, so every place to split at is tried."""
        names = {unicodedata.normalize("NFC", name): name for name in self._setup.apertures}
        text = unicodedata.normalize("NFC", key)
        splits = [
            (text[:i], text[i + 6 :]) for i in range(len(text)) if text[i : i + 6] == "_from_"
        ]
        pairs = [(names[rx], names[tx]) for rx, tx in splits if rx in names and tx in names]
        if not pairs:
            best = max(splits, key=lambda split: sum(name in names for name in split))
            unknown = next(name for name in best if name not in names)
            raise InputError(
                f"{self._source}: {key} names the unknown aperture {unknown!r}, which the setup "
                f"does not have. {suggest(unknown, names)}"
            )
        if len(pairs) > 1:
            readings = " or as ".join(f"{rx!r} from {tx!r}" for rx, tx in pairs)
            raise InputError(f"{self._source}: {key} reads as {readings}. Rename an aperture.")
        if pairs[0][0] == pairs[0][1]:
            raise InputError(f"{self._source}: {key} joins an aperture to itself. Leave it out.")
        return pairs[0]

    def _stored_link(self, key: str, rx: str, tx: str, axes: tuple[str, ...]) -> _StoredLink:
        # Real arrays pass for now: one that is all NaN stands for a missing link.
        array = self._numbers(key, "cf", "complex numbers")
        count = self._setup.element_count
        sizes = {"frequency": len(self.frequencies_hz), "rx": count(rx), "tx": count(tx)}
        if fitting := _fitting_axes(array.shape, axes, sizes):
            return _StoredLink(key, rx, tx, array, fitting)
        if array.dtype.kind != "c":
            raise real_valued(f"{self._source}: {key}", array.shape)
        others = (_fitting_axes(array.shape, o, sizes) for o in itertools.permutations(AXES))
        other = next(filter(None, others), None)
        needed = ", ".join(f"{axis} {sizes.get(axis, '(optional)')}" for axis in axes)
        remedy = "Check frequencies_hz, and the arrays in the setup."
        if other:
            remedy = f"Its axes look swapped: try --axes {','.join(other)}, minding which is rx."
        raise InputError(
            f"{self._source}: {key} has shape {array.shape}, and its axes should be {needed}. "
            + remedy
        )

    def _snapshot_count(self) -> int:
        first = self._links[0]
        for link in self._links:
            if link.snapshots != first.snapshots:
                raise InputError(
                    f"{self._source}: {first.key} has {first.snapshots} snapshots and {link.key} "
                    f"has {link.snapshots}. Fill a link with NaN where it was not measured."
                )
        if first.snapshots > limits.MAX_SNAPSHOTS:
            raise InputError(
                f"{self._source} has {first.snapshots:,} snapshots; the limit is "
                f"{limits.MAX_SNAPSHOTS:,}. Split it."
            )
        return first.snapshots


def _fitting_axes(
    shape: tuple[int, ...], axes: tuple[str, ...], sizes: dict[str, int]
) -> tuple[str, ...] | None:
    """`axes` without or with the snapshot axis, whichever fits. MATLAB drops trailing ones."""
    for names in (tuple(axis for axis in axes if axis != "snapshot"), axes):
        lengths = shape + (1,) * (len(names) - len(shape))
        if len(lengths) == len(names) and all(
            sizes.get(name, length) == length for name, length in zip(names, lengths, strict=True)
        ):
            return names
    return None
