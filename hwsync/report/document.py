"""The reports: which sections each has, and in what order."""

from collections.abc import Mapping

from hwsync.model.array_model import ArrayModel
from hwsync.model.chains import Calibration
from hwsync.model.geometry import State
from hwsync.model.raw import RawHeader, RawSnapshot
from hwsync.model.results import SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from hwsync.report import coverage, rows
from hwsync.report.accuracy import Tally
from hwsync.report.array_model import model_sections
from hwsync.report.capture import capture_sections
from hwsync.report.chains import chain_sections
from hwsync.report.channel import channel_section
from hwsync.report.convergence import convergence_section
from hwsync.report.links import links_section
from hwsync.report.page import Section, render_page
from hwsync.report.scene import scene_section
from hwsync.report.tables import coherent_tables, estimate_parts, rows_table
from hwsync.report.timeline import Timeline

_MOST_ARRAYS = 32  # whose coverage is drawn


class Report:
    """Takes the snapshots one by one, and shows one of them in detail."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._tally, self._timeline = setup, Tally(), Timeline()
        self._coverage = coverage.Coverage(setup)

    def add(self, index: int, estimate: SnapshotEstimate, truth: Mapping[str, State]) -> None:
        """Count a snapshot in the summary and the plots over time."""
        self._tally.add(estimate, truth)
        self._timeline.add(index, estimate, truth)
        self._coverage.add(0, estimate)

    def render(
        self,
        source: str,
        heading: str,
        estimate: SnapshotEstimate,
        truth: Mapping[str, State],
        snapshot: Snapshot | None,
    ) -> str:
        """The page, with `estimate` in detail under `heading`; the RF plots need its `snapshot`."""
        setup, count = self._setup, self._tally.snapshots
        caption = "Uncertainty is the RMS error that the estimator predicts"
        caption += "; error is the distance from the truth in the file." if truth else "."
        caption += " SNR is the median of an aperture's links."
        sections = [Section(heading, caption, *estimate_parts(estimate, truth))]
        if tables := coherent_tables(estimate, truth):
            caption = "Phase offsets and ranges, from the carrier phase."
            sections.append(Section("Phase synchronization", caption, *tables))
        sections += [
            scene_section(setup, estimate, truth, self._timeline.trajectories_m()),
            links_section(list(setup.apertures), estimate.links),
            Section("Channel", "These plots need the CSI: give the snapshot file with --channels.")
            if snapshot is None
            else channel_section(setup, snapshot, estimate),
            convergence_section(estimate.history),
        ]
        if count > 1:
            summary = rows_table(rows.TALLY_HEADER, rows.tally_rows(self._tally))
            sections.append(Section(f"All {count} snapshots", f"{rows.TALLY_CAPTION}.", summary))
        sections += self._timeline.sections()
        if count > 1 and (maps := list(self._coverage.figures(0, estimate).values())):
            sections.append(Section("Directions covered", coverage.CAPTION, *maps[:_MOST_ARRAYS]))
        facts = f"{len(setup.apertures)} apertures at {setup.carrier_hz / 1e9:.6g} GHz. " + (
            "Every estimate is ok." if self._tally.ok else "Some estimates are not ok."
        )
        return render_page(f"hwsync report: {source}", sections, facts)


def capture_page(
    source: str, setup: Setup, header: RawHeader, raw: RawSnapshot, index: int, count: int
) -> str:
    """The page of snapshot `index` of a raw capture that has `count`."""
    facts = (
        f"Raw IQ of snapshot {index}, of {count} in the file, at {setup.carrier_hz / 1e9:.6g} GHz "
        f"and {header.pilots.sample_rate_hz / 1e6:.6g} MS/s."
    )
    sections = capture_sections(list(setup.apertures), header, raw)
    return render_page(f"hwsync report: {source}", sections, facts)


def model_page(source: str, model: ArrayModel) -> str:
    """The page of a self-calibration."""
    facts = f"A model of {len(model.apertures)} apertures at {model.carrier_hz / 1e9:.6g} GHz."
    return render_page(f"hwsync report: {source}", model_sections(model), facts)


def calibration_page(source: str, calibration: Calibration) -> str:
    """The page of a stored calibration."""
    reference = "through cables" if calibration.kind == "cable" else "over the air"
    facts = f"A calibration of {len(calibration.rx)} apertures, from a reference {reference}."
    return render_page(f"hwsync report: {source}", chain_sections(calibration), facts)
