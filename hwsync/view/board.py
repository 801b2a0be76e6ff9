"""What the page shows of one snapshot, with the trails and the coverage that led up to it."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hwsync.model.geometry import State
from hwsync.model.raw import RawSnapshot
from hwsync.model.results import LinkFit, SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.report import capture, channel, coverage
from hwsync.report.accuracy import is_located
from hwsync.report.links import Pair, snr_figure
from hwsync.report.page import Figure, render_parts
from hwsync.report.placement import placements
from hwsync.report.scene import scene_figures
from hwsync.report.tables import coherent_tables, estimate_parts

TRAIL_SNAPSHOTS = 600
_MOST_ARRAYS = 32  # whose coverage is drawn

Panel = tuple[str, list[Figure]]  # a caption and figures


@dataclass(frozen=True)
class Moment:
    """One snapshot at each stage that is at hand."""

    index: int
    title: str
    estimate: SnapshotEstimate
    truth: Mapping[str, State]
    snapshot: Snapshot | None = None
    raw: RawSnapshot | None = None


@dataclass(frozen=True)
class Wish:
    """What a browser has in sight.

    Attributes:
        panels: Of scene, links, levels, channel and coverage. Only those are worked out.
        link: (rx, tx) for the channel panel; by default the first that was used.
    """

    panels: Collection[str]
    link: Pair | None = None
    in_space: bool = False


def clipped_receivers(raw: RawSnapshot | None) -> set[str]:
    """The apertures whose converters reached full scale."""
    return {each.rx for each in raw.receptions if "clipped" in each.flags} if raw else set()


class Board:
    """Remembers little of each snapshot. If `forgets`, its memory is flat."""

    def __init__(self, setup: Setup, *, forgets: bool) -> None:
        self._setup, self._forgets = setup, forgets
        self._coverage = coverage.Coverage(setup)
        self._positions_m: dict[int, dict[str, np.ndarray]] = {}
        self._pairs: dict[Pair, None] = {}
        self._last_clipped: dict[str, int] = {}

    def add(self, index: int, estimate: SnapshotEstimate, clipped: Iterable[str] = ()) -> None:
        """Take note of a snapshot, shown or not."""
        self._coverage.add(index, estimate)
        self._pairs |= dict.fromkeys((fit.rx, fit.tx) for fit in estimate.links)
        self._last_clipped |= dict.fromkeys(clipped, index)
        self._positions_m[index] = {
            name: aperture.position_m
            for name, aperture in estimate.apertures.items()
            if aperture.position_m is not None and is_located(aperture)
        }
        if self._forgets and len(self._positions_m) > TRAIL_SNAPSHOTS:
            del self._positions_m[next(iter(self._positions_m))]

    def frame(self, moment: Moment, wish: Wish) -> dict[str, Any]:
        """The page's content: the tables as HTML with all names escaped, the rest as data."""
        estimate, truth = moment.estimate, moment.truth
        used = ((fit.rx, fit.tx) for fit in estimate.links if fit.state == "used")
        link = wish.link if wish.link and set(wish.link) <= set(self._setup.apertures) else None
        link = link or next(used, None) or next(iter(self._pairs), None)
        makers = {
            "scene": lambda: self._scene(moment, wish.in_space),
            "links": lambda: self._links(moment),
            "levels": lambda: self._levels(moment),
            "channel": lambda: self._channel(moment, link),
            "coverage": lambda: self._directions(moment),
        }
        tables = [*estimate_parts(estimate, truth), *coherent_tables(estimate, truth)]
        return {
            "index": moment.index,
            "title": moment.title,
            "names": list(self._setup.apertures),
            "link": link,
            "tables": render_parts(tables),
            "panels": {name: make() for name, make in makers.items() if name in wish.panels},
        }

    def _scene(self, moment: Moment, in_space: bool) -> Panel:
        trails_m: dict[str, list[np.ndarray]] = {}
        for index in range(moment.index - TRAIL_SNAPSHOTS, moment.index + 1):
            for name, position_m in self._positions_m.get(index, {}).items():
                trails_m.setdefault(name, []).append(position_m)
        arrays_m = {name: np.array(path_m) for name, path_m in trails_m.items()}
        scene = scene_figures(self._setup, moment.estimate, moment.truth, arrays_m)
        return scene.caption, [scene.in_space if in_space else scene.from_above]

    def _links(self, moment: Moment) -> Panel:
        """A link that was ever there keeps its cell."""
        fits = {(fit.rx, fit.tx): fit for fit in moment.estimate.links}
        links = {(it.rx, it.tx): it for it in moment.snapshot.links} if moment.snapshot else {}
        faults = {pair: "lost" for pair in self._pairs if pair not in fits and pair not in links}
        for pair in [*faults, *links]:
            fits.setdefault(pair, LinkFit(*pair, "unused"))
        for pair, link in links.items():
            if not link.valid:
                faults[pair] = link.flags[-1].replace("_", " ") if link.flags else "invalid"
            elif (fits[pair].state, fits[pair].snr_db) == ("unused", None):
                snr_db = link.snr_db if math.isfinite(link.snr_db) else None
                fits[pair] = dataclasses.replace(fits[pair], snr_db=snr_db)
        if not fits:
            return "This snapshot has no links.", []
        figure = snr_figure(list(self._setup.apertures), list(fits.values()), faults)
        return "Click a link to see its channel.", [figure]

    def _levels(self, moment: Moment) -> Panel:
        if moment.raw is None:
            return "Levels need the raw IQ: view the folder of a run.", []
        figure = capture.levels_figure(list(self._setup.apertures), capture.levels(moment.raw))
        clipped = [f"{name} in snapshot {index}" for name, index in self._last_clipped.items()]
        caption = (
            f"Last clipped: {', '.join(clipped)}." if clipped else "Bars are RMS, ticks peaks."
        )
        return caption, [figure]

    def _channel(self, moment: Moment, pair: Pair | None) -> Panel:
        if moment.snapshot is None:
            return "The CSI of this snapshot is not at hand. For results, give --channels.", []
        link = next((it for it in moment.snapshot.links if (it.rx, it.tx) == pair), None)
        if link is None or not channel.is_measured(link):
            flags = f" ({', '.join(link.flags)})" if link and link.flags else ""
            return f"This link was not measured in this snapshot{flags}.", []
        fit = next((it for it in moment.estimate.links if (it.rx, it.tx) == pair), None)
        placed = placements(self._setup, moment.estimate)
        figures = channel.channel_figures(
            self._setup, moment.snapshot.frequencies_hz, link, placed, fit
        )
        # One row: the transmitter's side stands in only for a receiver of one element.
        side = ("rx_phases", "arrival") if "arrival" in figures else ("tx_phases", "departure")
        keys = ("magnitude", "delay", *side)
        return channel.CAPTION, [figures[key] for key in keys if key in figures]

    def _directions(self, moment: Moment) -> Panel:
        figures = self._coverage.figures(moment.index, moment.estimate)
        return coverage.CAPTION, list(figures.values())[:_MOST_ARRAYS]
