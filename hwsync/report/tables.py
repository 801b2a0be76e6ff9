"""The rows of an estimate as the tables of a page."""

from collections.abc import Iterable, Mapping, Sequence

from hwsync.model.geometry import State
from hwsync.model.results import SnapshotEstimate
from hwsync.report import rows
from hwsync.report.page import Cell, Table
from hwsync.report.remarks import remarks


def estimate_parts(estimate: SnapshotEstimate, truth: Mapping[str, State]) -> list[Table | str]:
    """The poses, the links that gave no position, and the remarks."""
    poses = rows_table(rows.HEADER, rows.estimate_rows(estimate, truth, phases=False))
    links = rows_table(rows.LINK_HEADER, rows.link_rows(rows.links_without_position(estimate)))
    return [*(table for table in (poses, links) if table.rows), *remarks(estimate)]


def coherent_tables(estimate: SnapshotEstimate, truth: Mapping[str, State]) -> list[Table]:
    """Phase offsets and ranges, if the carrier phase gave them."""
    if not estimate.coherent:
        return []
    header = rows.PHASE_HEADER[: 4 if truth else 3]
    phases = [
        [name, *cells, "reference"][: max(len(cells) + 1, 3)]
        for name in estimate.apertures
        if (cells := rows.phase_cells(estimate, name, truth))
    ]
    ranges: dict[frozenset[str], list[str]] = {}
    for name in estimate.apertures:
        for cells_of_range in rows.range_cells(estimate, name):
            ranges.setdefault(frozenset((name, cells_of_range[0])), [name, *cells_of_range])
    tables = [Table(header, phases, half=True), Table(rows.RANGE_HEADER, [*ranges.values()], True)]
    return [table for table in tables if table.rows]


def rows_table(header: Sequence[str], body: Iterable[rows.Row]) -> Table:
    """A table in which statuses are coloured, and sentences wrap."""

    def cells(row: rows.Row) -> list[object]:
        label = Cell(row.label, row.label if row.name and row.label else "muted")
        values = [Cell(row.cells[0], "prose")] if len(row.cells) == 1 else row.cells
        return [row.name, label, *values]

    return Table(header, list(map(cells, body)))
