"""The report's figures as plotly objects."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

from hwsync.api.estimates import Estimates, load_results
from hwsync.api.results import announce
from hwsync.api.sources import Channels, open_source
from hwsync.model.errors import InputError
from hwsync.model.raw import Reception
from hwsync.model.schema import suggest
from hwsync.model.snapshot import Link
from hwsync.recordings.calibration_file import read_calibration
from hwsync.recordings.container import kind_of
from hwsync.recordings.model_file import read_model
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.reader import DamagedSnapshot
from hwsync.report import figures as drawn


def figures(
    source: Estimates | str | PathLike[str],
    *,
    snapshot: int | None = None,
    channels: Channels | None = None,
    link: str | None = None,
) -> dict[str, Any]:
    """The report's plotly figures, by names such as "scene", "plan" and "B2 position".

    Args:
        source: What `estimate` returned; or a file of results, raw IQ, a calibration or a model.
        snapshot: The number of the snapshot to show in detail; by default the last.
        channels: What the estimates were made from. It adds the plots of one link's CSI.
        link: RX_from_TX of that link, or of the raw IQ to show; by default the first.
    """
    if isinstance(source, Estimates):
        return _of_estimates(source, snapshot, channels, link)
    if not isinstance(source, str | PathLike):
        raise InputError("Give the whole list that estimate returned, and choose with --snapshot.")
    kind = kind_of(source)
    if kind == "calibration":
        calibration = read_calibration(source)
        names = dict.fromkeys([*calibration.tx, *calibration.rx])
        return _named({name: drawn.chain_figures(calibration, name) for name in names})
    if kind == "model":
        model = read_model(source)
        return _named(drawn.model_figures(model))
    if kind != "raw":
        return _of_estimates(load_results(source), snapshot, channels, link)
    with RawReader(source) as reader:
        announce(reader)
        raw = reader.read(len(reader) - 1 if snapshot is None else snapshot)
        heard = [each for each in raw.receptions if each.samples.size]
        return drawn.raw_figures(reader.header, raw, *_ends(heard, link))


def _of_estimates(
    estimates: Estimates, snapshot: int | None, channels: Channels | None, link: str | None
) -> dict[str, Any]:
    results = [each for each in estimates._listed() if snapshot in (None, each.index)]
    if not results:
        raise InputError(f"There is no estimate of snapshot {snapshot}. Name one that has one.")
    setup, shown = estimates.setup, results[-1]
    found = shown.estimate
    groups = {
        "links": drawn.link_figures(setup, found),
        "convergence": drawn.convergence_figures(found),
    }
    if channels is not None:
        with open_source(channels, setup, slice(shown.index, shown.index + 1)) as source:
            _, measured = next(source.snapshots)
        if isinstance(measured, DamagedSnapshot):
            raise measured
        rx, tx = _ends([each for each in measured.links if each.valid], link)
        groups["channel"] = drawn.channel_figures(setup, measured, rx, tx, found)
    scenes = {
        "scene": drawn.scene_figure(setup, found, truth=shown.truth, trail=estimates),
        "plan": drawn.scene_figure(setup, found, truth=shown.truth, trail=estimates, view="plan"),
    }
    if len(estimates) == 1:
        return scenes | _named(groups)
    groups["directions"] = drawn.coverage_figures(setup, estimates)
    over_time = {name: drawn.timeline_figures(estimates, name) for name in found.apertures}
    return scenes | _named(groups) | _named(over_time)


def _ends(links: Sequence[Link | Reception], wanted: str | None) -> tuple[str, str]:
    ends = {f"{each.rx}_from_{each.tx}": (each.rx, each.tx) for each in links}
    if not ends:
        raise InputError("Nothing was measured in this snapshot. Choose another with --snapshot.")
    if wanted is not None and wanted not in ends:
        raise InputError(f"The snapshot has no link {wanted}. {suggest(wanted, ends)}")
    return ends[wanted or next(iter(ends))]


def _named(groups: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {f"{group} {key}": one for group, each in groups.items() for key, one in each.items()}
