"""The accuracy that a planned layout allows."""

import logging
from collections.abc import Sequence
from os import PathLike

import numpy as np

from hwsync.api.parallel import generator_for
from hwsync.api.progress import Progress, no_progress
from hwsync.api.scenario import Scenario, checked_snr_db
from hwsync.estimator.bounds import cramer_rao_bound
from hwsync.model.errors import InputError
from hwsync.model.plan_checks import outside_prior, too_few_bins
from hwsync.model.planning import ApertureBound, Bound
from hwsync.model.results import ApertureEstimate
from hwsync.model.setup import Setup
from hwsync.report.accuracy import uncertainty

_MOST_LAYOUTS = 100_000
_MANY_LINKS = 20_000  # a bound of so many takes several seconds

_log = logging.getLogger(__name__)


def bound(
    setup: Setup | str | PathLike[str],
    *,
    snr_db: float | None = None,
    layouts: int = 100,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Bound:
    """The Cramer-Rao bound of one snapshot, at the poses planned under `[simulation.truth]`.

    Args:
        snr_db: Per channel entry, on every link; by default `simulation.snr_db`.
        layouts: How many layouts to draw from the prior, if a pose is not planned.
        seed: Of those draws.
        progress: Called as `progress(done, total)` after each layout.
    """
    scenario = Scenario(setup)
    snr_db = checked_snr_db(scenario.simulation.snr_db if snr_db is None else snr_db)
    if not 1 <= layouts <= _MOST_LAYOUTS:
        raise InputError(f"--layouts is {layouts}. Give 1 to {_MOST_LAYOUTS}.")
    # The bound does not depend on the clocks' values.
    drawn = [name for name, keys in scenario.drawn.items() if keys != ("clock_offset_s",)]
    count, found = layouts if drawn else 1, []
    for index in range(count):
        states = scenario.layout(generator_for(seed, index))
        pairs = scenario.line_of_sight_pairs(states)
        if not index and len(pairs) > _MANY_LINKS:
            _log.warning(
                "The bound of %d links takes long. To link each aperture with its nearest few "
                "only, set simulation.neighbours.",
                len(pairs),
            )
        found.append(
            cramer_rao_bound(scenario.setup, states, scenario.frequencies_hz, snr_db, pairs)
        )
        progress(index + 1, count)
    apertures = {name: _summary([layout[name] for layout in found]) for name in found[0]}
    notes = []
    if drawn:
        notes.append(
            f"[simulation.truth] gives no full pose for {', '.join(drawn)}, so the figures are "
            f"medians over {count} layouts drawn from the prior."
        )
    if scenario.simulation.room:
        notes.append("The bound leaves the room's reflections out; `hwsync evaluate` has them.")
    notes += too_few_bins(scenario.whole) + outside_prior(scenario.whole)
    return Bound(apertures, snr_db, count, tuple(notes))


def _summary(layouts: Sequence[ApertureEstimate]) -> ApertureBound:
    sizes = np.sort([uncertainty(layout) for layout in layouts], axis=0)  # NaN sorts last

    def quantile(share: float) -> list[float | None]:
        row = sizes[round(share * (len(sizes) - 1))]
        return [None if np.isnan(size) else float(size) for size in row]

    reasons = [layout.reason for layout in layouts if layout.status != "ok"]
    reason = reasons[0] if reasons else None
    if 0 < len(reasons) < len(layouts):
        reason = f"In {len(reasons)} of {len(layouts)} layouts: {reason}"
    position_m, orientation_deg, clock_offset_s = quantile(0.5)
    alone = len(layouts) == 1
    return ApertureBound(
        "undetermined" if reasons else "ok",
        position_m,
        orientation_deg,
        clock_offset_s,
        reason,
        covariance=layouts[0].covariance if alone else None,
        percentile_90=None if alone else tuple(quantile(0.9)),
    )
