"""The estimates of a recording, as a list that also gives a table and HTML."""

import logging
import math
from collections.abc import Iterable, Iterator
from os import PathLike
from typing import Any

from hwsync.api.results import Result, announce, truth_or_nothing
from hwsync.model.html_table import rows_html
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.recordings.extras import import_extra
from hwsync.recordings.result_csv import COLUMNS, csv_rows
from hwsync.recordings.result_file import ResultReader
from hwsync.report import rows
from hwsync.report.accuracy import Tally, error
from hwsync.report.remarks import remarks

_ERRORS = ("position_error_m", "orientation_error_deg", "clock_offset_error_s")
_TEXTS = ("aperture", "status", "reason", "rx", "tx", "state")
_LINK_NUMBERS = (
    "snr_db",
    "direct_fraction",
    "paths",
    "range_m",
    "range_std_m",
    "delay_s",
    "delay_std_s",
)


class Estimates(list[SnapshotEstimate]):
    """A list of `SnapshotEstimate`.

    Attributes:
        setup: The one that they were made with.
    """

    def __init__(self, setup: Setup, results: Iterable[Result]) -> None:
        self.setup, self._results = setup, list(results)
        super().__init__(result.estimate for result in self._results)

    def to_pandas(self, *, links: bool = False) -> Any:
        """A `pandas.DataFrame` with the columns of the results' CSV, and errors if truth is known.

        Args:
            links: Give a row for each link instead of each aperture, with its angles and delay.
        """
        pandas = import_extra("pandas", "notebook")
        table = pandas.DataFrame(self._link_rows() if links else self._aperture_rows())
        numbers = [key for key in table if key not in (*_TEXTS, "snapshot", "paths")]
        return table.astype(dict.fromkeys(numbers, float))

    def _repr_html_(self) -> str:
        results, tally = self._listed(), Tally()
        if not results:
            return "<p>No estimates.</p>"
        last = results[-1]
        lines = [[r.name, r.label, *r.cells] for r in rows.estimate_rows(last.estimate, last.truth)]
        notes = [[remark] for remark in remarks(last.estimate)]
        page = f"<b>{last.title}</b>{rows_html(rows.HEADER, lines + notes)}"
        if unplaced := list(rows.link_rows(rows.links_without_position(last.estimate))):
            page += rows_html(rows.LINK_HEADER, [[r.name, r.label, *r.cells] for r in unplaced])
        if len(results) > 1:
            for result in results:
                tally.add(result.estimate, result.truth)
            lines = [[row.name, row.label, *row.cells] for row in rows.tally_rows(tally)]
            page += f"<b>All {len(results)} snapshots</b>{rows_html(rows.TALLY_HEADER, lines)}"
        return page

    def _listed(self) -> list[Result]:
        """The list as it stands, since a caller may have sorted or changed it."""
        known = {id(result.estimate): result for result in self._results}
        return [known.get(id(each)) or Result(index, each, {}) for index, each in enumerate(self)]

    def _aperture_rows(self) -> Iterator[dict[str, Any]]:
        for result in self._listed():
            cells = csv_rows(result.estimate, result.index)
            for (name, found), values in zip(result.estimate.apertures.items(), cells, strict=True):
                row = dict(zip(COLUMNS, values, strict=True))
                if name in result.truth:
                    row |= zip(_ERRORS, error(found, result.truth[name]), strict=True)
                yield row

    def _link_rows(self) -> Iterator[dict[str, Any]]:
        for result in self._listed():
            for link in result.estimate.links:
                row: dict[str, Any] = {"snapshot": result.index, "time_s": result.estimate.time_s}
                row |= {key: getattr(link, key) for key in ("rx", "tx", "state", *_LINK_NUMBERS)}
                for end in ("arrival", "departure"):
                    for unit in ("deg", "std_deg"):
                        angles = getattr(link, f"{end}_{unit}")
                        azimuth, elevation = (math.nan,) * 2 if angles is None else angles
                        row[f"{end}_azimuth_{unit}"] = azimuth
                        row[f"{end}_elevation_{unit}"] = elevation
                yield row


def load_results(path: str | PathLike[str]) -> Estimates:
    """The estimates that `estimate` or `run` stored as HDF5. Damaged ones are logged."""
    with ResultReader(path) as reader:
        announce(reader)
        pooled = bool(reader.provenance.get("method", {}).get("static"))
        intact = reader.intact(lambda damage: logging.getLogger(__name__).warning("%s", damage))
        results = (
            Result(reader.source_index(at), found, truth_or_nothing(reader, at), pooled)
            for at, found in intact
        )
        return Estimates(reader.setup, results)
