import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from hwsync.estimator.tracking.pooling import pool_snapshots
from hwsync.model.errors import InputError
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import journeys as jo

NODES = eq.reference_nodes()
SETUP = es.setup_of(NODES)


def series(count, at=lambda _: NODES, seed=0, **options):
    rng = np.random.default_rng(seed)
    return (jo.snapshot_at(at(t), t, rng, **options) for t in 0.05 * np.arange(count))


def pool(snapshots, setup=SETUP):
    return pool_snapshots(setup, snapshots, np.random.default_rng(0))


def edited(snapshots, edit):
    return (replace(s, links=tuple(edit(n, k) for k in s.links)) for n, s in enumerate(snapshots))


def assert_at_the_bound(result, truth, count, snr_db=10.0, slack=1.1):
    score, bounds = jo.Score.of([result], [truth]), es.bound(NODES, snr_db)
    assert score.ok.all()
    assert score.tails.min() > 1e-3
    for name in jo.AGENTS:
        ratio = es.spreads(result.apertures[name].covariance) / es.spreads(bounds[name].covariance)
        assert (ratio * np.sqrt(count) < slack).all()
        assert (ratio * np.sqrt(count) > 0.9).all()


def test_a_hundred_snapshots_reach_the_pooled_bound():
    result = pool(series(100, snr_db=0.0))
    assert_at_the_bound(result, NODES, 100, 0.0)
    assert result.notes == ("Pooled 100 snapshots.",)
    assert result.time_s == pytest.approx(99 * 0.05 / 2)


def test_drifting_clocks_are_taken_out_though_an_aperture_misses_snapshots():
    at = jo.journey(NODES, np.random.default_rng(0), drift=2e-6)
    snapshots = edited(
        series(20, at, seed=1, coarse=True),
        lambda number, link: replace(link, valid=number < 16 or "B3" not in (link.rx, link.tx)),
    )
    result = pool(snapshots, es.setup_of(NODES, pattern="front", clock_limit_s=1e-3))
    assert_at_the_bound(result, at(result.time_s), 20, slack=1.3)
    planted = at(1.0)["B2"].clock_offset_s - NODES["B2"].clock_offset_s
    assert result.apertures["B2"].clock_drift_s_per_s == pytest.approx(planted, abs=3e-12)
    assert "its clock drifts" in result.notes[1]


def test_faint_snapshots_and_dead_elements_do_not_spoil_the_pool():
    def dead(number, link):
        channel = link.channel.copy()
        channel[:, number % 16] = np.nan
        return replace(link, channel=channel)

    clear, faint = edited(series(8), dead), series(8, seed=1, snr_db=-10)
    result = pool(replace(s, time_s=None) for pair in zip(clear, faint, strict=True) for s in pair)
    assert_at_the_bound(result, NODES, 8, slack=1.15)
    assert result.time_s is None


def test_untimed_links_are_lined_up_before_they_are_added():
    rng = np.random.default_rng(0)

    def untimed(_, link):
        ramp = np.exp(1j * rng.uniform(0, 2 * np.pi) * np.arange(10))[:, None, None]
        return replace(link, channel=link.channel * ramp, timed=False)

    one, many = (pool(edited(series(count), untimed)).apertures["B2"] for count in (1, 16))
    assert many.clock_offset_s is None
    assert es.spreads(many.covariance)[0] == pytest.approx(
        es.spreads(one.covariance)[0] / 4, rel=0.1
    )
    assert es.Error.of(many, NODES["B2"]).chi_squared(many.covariance) < 25


@pytest.mark.parametrize(
    ("step", "quantity"),
    [({"by_m": (0.01, 0, 0)}, "position"), ({"turn_deg": (0, 0, 1)}, "orientation")],
)
def test_an_aperture_that_was_nudged_is_named_and_the_other_is_kept(step, quantity):
    nudged = NODES | {"B2": jo.moved(NODES["B2"], **step)}
    snapshots = series(12, lambda time_s: nudged if time_s > 0.3 else NODES)
    result = pool(snapshots, es.setup_of(NODES, pattern="front"))
    assert result.apertures["B2"].status == "poor_fit"
    assert f"its {quantity} changed" in result.apertures["B2"].reason
    assert "--track" in result.apertures["B2"].reason
    kept = jo.Score.of([result], [NODES], ["B3"])
    assert kept.ok.all()
    assert kept.tails.min() > 1e-3


def test_an_exact_mirror_stays_ambiguous():
    nodes = es.level_nodes(np.random.default_rng(1))
    result = pool(series(5, lambda _: nodes), es.setup_of(nodes))
    assert {estimate.status for estimate in result.apertures.values()} == {"ambiguous"}


def test_a_rooms_errors_are_not_averaged_away():
    result = pool(series(6, channel=eq.room_channel))
    score = jo.Score.of([result], [NODES])
    assert score.ok.all()
    assert score.tails.min() > 1e-3


def test_memory_does_not_grow_with_the_snapshots():
    held = []

    def watched():
        for number, snapshot in enumerate(series(41)):
            if number == 3:
                tracemalloc.start()
            if number in (10, 40):
                held.append(tracemalloc.get_traced_memory()[0])
            yield snapshot
        tracemalloc.stop()

    pool(watched())
    one_snapshot = 12 * 2560 * 16
    assert held[1] - held[0] < one_snapshot / 2


def test_no_snapshots_is_an_input_error():
    with pytest.raises(InputError, match="no readable snapshot"):
        pool([])
