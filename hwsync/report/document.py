"""The report: which sections it has, and in what order."""

from collections.abc import Iterable, Mapping, Sequence

from hwsync.model.geometry import State
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.report import rows
from hwsync.report.accuracy import Tally
from hwsync.report.convergence import convergence_section
from hwsync.report.links import links_section
from hwsync.report.page import Cell, Section, Table, render_page
from hwsync.report.scene import scene_section
from hwsync.report.spectra import spectra_section
from hwsync.report.timeline import Timeline


class Report:
    """Takes the snapshots one by one, and shows one of them in detail."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._tally, self._timeline = setup, Tally(), Timeline()

    def add(self, index: int, estimate: SnapshotEstimate, truth: Mapping[str, State]) -> None:
        """Count a snapshot in the summary and the plots over time."""
        self._tally.add(estimate, truth)
        self._timeline.add(index, estimate, truth)

    def render(
        self,
        source: str,
        heading: str,
        estimate: SnapshotEstimate,
        truth: Mapping[str, State],
        snapshot: Snapshot | None,
    ) -> str:
        """The page, with `estimate` in detail under `heading`; the spectra need its `snapshot`."""
        setup, count = self._setup, self._tally.snapshots
        sections = [
            Section(
                heading,
                "Uncertainty is the RMS error that the estimator predicts"
                + ("; error is the distance from the truth in the file." if truth else "."),
                _table(rows.HEADER, rows.estimate_rows(estimate, truth)),
                *rows.remarks(estimate),
            ),
            scene_section(setup, estimate, truth, self._timeline.trajectories_m()),
            links_section(list(setup.apertures), estimate.links),
            Section("Spectra", "These need the channels: give the snapshot file with --channels.")
            if snapshot is None
            else spectra_section(setup, snapshot, estimate),
            convergence_section(estimate.history),
        ]
        if count > 1:
            summary = _table(rows.TALLY_HEADER, rows.tally_rows(self._tally))
            caption = "Statuses, and RMS figures over the estimates that are ok."
            sections.append(Section(f"All {count} snapshots", caption, summary))
        sections += self._timeline.sections()
        facts = f"{len(setup.apertures)} apertures at {setup.carrier_hz / 1e9:.6g} GHz. " + (
            "Every estimate is ok." if self._tally.ok else "Some estimates are not ok."
        )
        return render_page(f"hwsync report: {source}", sections, facts)


def _table(header: Sequence[str], body: Iterable[rows.Row]) -> Table:
    def cells(row: rows.Row) -> list[object]:
        is_status = row.name and " " not in row.label
        label = Cell(row.label, row.label if is_status else "muted")
        values = [Cell(row.cells[0], "prose")] if len(row.cells) == 1 else row.cells
        return [row.name, label, *values]

    return Table(header, list(map(cells, body)))
