"""The figures of the report and the live view, as plotly figures for scripts and notebooks."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from hwsync.model.array_model import ArrayModel
from hwsync.model.chains import Calibration
from hwsync.model.errors import InputError
from hwsync.model.geometry import State
from hwsync.model.raw import RawHeader, RawSnapshot
from hwsync.model.results import SnapshotEstimate
from hwsync.model.schema import suggest
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.report import array_model, capture, chains, channel, convergence, links, scene
from hwsync.report.coverage import Coverage
from hwsync.report.page import TEMPLATE, Figure
from hwsync.report.placement import placements
from hwsync.report.timeline import Timeline

if TYPE_CHECKING:
    from plotly.graph_objects import Figure as PlotlyFigure


def scene_figure(
    setup: Setup,
    estimate: SnapshotEstimate,
    *,
    truth: Mapping[str, State] | None = None,
    trail: Iterable[SnapshotEstimate] = (),
    view: Literal["3d", "plan"] = "3d",
) -> "PlotlyFigure":
    """Arrays, beliefs and links, in 3D or from above, with the path through `trail`."""
    if view not in ("3d", "plan"):
        raise InputError(f"There is no view {view!r}. Choose '3d' or 'plan'.")
    drawn = scene.scene_figures(setup, estimate, truth or {}, _timeline(trail).trajectories_m())
    return _plotly(drawn.in_space if view == "3d" else drawn.from_above)


def link_figures(setup: Setup, estimate: SnapshotEstimate) -> dict[str, "PlotlyFigure"]:
    """Matrices of receiver against transmitter: snr, fit and paths."""
    return _each(links.link_figures(list(setup.apertures), estimate.links))


def channel_figures(
    setup: Setup, snapshot: Snapshot, rx: str, tx: str, estimate: SnapshotEstimate | None = None
) -> dict[str, "PlotlyFigure"]:
    """One link's magnitude, delay, rx_phases, tx_phases, arrival and departure, where it has them.

    With an `estimate`, its direct path is marked.
    """
    link = next((each for each in snapshot.links if (each.rx, each.tx) == (rx, tx)), None)
    if link is None or not channel.is_measured(link):
        measured = [f"{it.rx} from {it.tx}" for it in snapshot.links if channel.is_measured(it)]
        name = f"{rx} from {tx}"
        raise InputError(f"The snapshot has no channel {name}. {suggest(name, measured)}")
    estimate = estimate or SnapshotEstimate({})
    fit = next((each for each in estimate.links if (each.rx, each.tx) == (rx, tx)), None)
    placed = placements(setup, estimate)
    return _each(channel.channel_figures(setup, snapshot.frequencies_hz, link, placed, fit))


def convergence_figures(estimate: SnapshotEstimate) -> dict[str, "PlotlyFigure"]:
    """Spread, position and orientation against the iteration; none if there was no search."""
    return _each(convergence.convergence_figures(estimate.history))


def timeline_figures(
    estimates: Iterable[SnapshotEstimate], aperture: str
) -> dict[str, "PlotlyFigure"]:
    """One aperture's position, orientation and clock over time; none if they are all known."""
    estimates = list(estimates)
    names = dict.fromkeys(name for estimate in estimates for name in estimate.apertures)
    if aperture not in names:
        raise InputError(f"There is no estimate of {aperture}. {suggest(aperture, names)}")
    return _each(_timeline(estimates).figures().get(aperture, {}))


def coverage_figures(
    setup: Setup, estimates: Iterable[SnapshotEstimate]
) -> dict[str, "PlotlyFigure"]:
    """By array or shared antenna design, the directions in which it has had a direct path."""
    coverage, last = Coverage(setup), SnapshotEstimate({})
    for last in estimates:
        coverage.add(0, last)
    return _each(coverage.figures(0, last))


def raw_figures(header: RawHeader, raw: RawSnapshot, rx: str, tx: str) -> dict[str, "PlotlyFigure"]:
    """The levels of all receivers, and one link's spectrum and envelope."""
    bands = {
        each.band: each
        for each in reversed(raw.receptions)
        if (each.rx, each.tx) == (rx, tx) and each.samples.size
    }
    if not bands:
        raise InputError(f"The snapshot has no samples of {rx} from {tx}. Choose another link.")
    levels = capture.levels(raw)
    figures = {
        "levels": capture.levels_figure(list(levels), levels),
        "spectrum": capture.spectrum_figure(header, list(bands.values())),
        "envelope": capture.envelope_figure(header, bands[min(bands)]),
    }
    return _each(figures)


def chain_figures(calibration: Calibration, aperture: str) -> dict[str, "PlotlyFigure"]:
    """One aperture's tx_gain, tx_phase, rx_gain and rx_phase against frequency."""
    names: Sequence[str] = [*calibration.tx, *calibration.rx]
    if aperture not in names:
        raise InputError(f"The calibration has no {aperture}. {suggest(aperture, set(names))}")
    return _each(chains.chain_figures(calibration, aperture))


def model_figures(model: ArrayModel) -> dict[str, dict[str, "PlotlyFigure"]]:
    """By antenna design its maps, and by aperture its chains' gain, phase and delay."""
    maps = {name: _each(array_model.antenna_figures(model, name)) for name in model.antennas}
    return maps | {
        name: _each(array_model.element_figures(model, name)) for name in model.apertures
    }


def _timeline(estimates: Iterable[SnapshotEstimate]) -> Timeline:
    timeline = Timeline()
    for index, estimate in enumerate(estimates):
        timeline.add(index, estimate, {})
    return timeline


def _each(figures: Mapping[str, Figure]) -> dict[str, "PlotlyFigure"]:
    return {name: _plotly(figure) for name, figure in figures.items()}


def _plotly(figure: Figure) -> "PlotlyFigure":
    from plotly import graph_objects

    return graph_objects.Figure(figure["data"], figure["layout"] | {"template": TEMPLATE})
