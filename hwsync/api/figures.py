"""The report's figures as plotly objects."""

from collections.abc import Sequence

from plotly.graph_objects import Figure

from hwsync.api.results import Result
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.report.convergence import convergence_section
from hwsync.report.links import links_section
from hwsync.report.page import Choice, Table
from hwsync.report.scene import scene_section
from hwsync.report.spectra import spectra_section
from hwsync.report.timeline import Timeline


def report_figures(
    setup: Setup, results: Sequence[Result], shown: Result, measured: Snapshot | None
) -> dict[str, list[Figure]]:
    """By section, and within the spectra by link. `shown` was estimated from `measured`."""
    timeline = Timeline()
    for result in results:
        timeline.add(result.index, result.estimate, result.truth)
    sections = [
        scene_section(setup, shown.estimate, shown.truth, timeline.trajectories_m()),
        links_section(list(setup.apertures), shown.estimate.links),
        *([spectra_section(setup, measured, shown.estimate)] if measured else []),
        convergence_section(shown.estimate.history),
        *timeline.sections(),
    ]
    figures: dict[str, list[Figure]] = {}
    for section in sections:
        for part in section.parts:
            if isinstance(part, Choice):
                for name, group in part.groups.items():
                    figures[f"{section.title}: {name}"] = list(map(Figure, group))
            elif not isinstance(part, str | Table):
                figures.setdefault(section.title, []).append(Figure(part))
    return figures
