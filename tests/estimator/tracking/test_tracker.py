import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest

from hwsync.estimator.default import estimate_snapshot
from hwsync.estimator.links import fitting
from hwsync.estimator.tracking import tracker
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import journeys as jo

NODES = eq.reference_nodes()
SETUP = es.setup_of(NODES)
PAIRS = list(itertools.permutations(NODES, 2))
SLOW = {"speed_m_per_s": 0.1, "radius_m": 0.5, "turn_deg_per_s": 10.0}


def series(count, motion=SLOW, nodes=NODES, times_s=None, change=None, pairs=None, **options):
    """Snapshots and truths. `change(number, nodes)` and `pairs(number)` vary them on the way."""
    rng = np.random.default_rng(count)
    at = jo.journey(nodes, rng, **motion)
    snapshots, truths = [], []
    for number, time_s in enumerate(0.05 * np.arange(count) if times_s is None else times_s):
        truths.append(change(number, at(time_s)) if change else at(time_s))
        linked = pairs(number) if pairs else None
        snapshots.append(jo.snapshot_at(truths[-1], time_s, rng, pairs=linked, **options))
    return snapshots, truths


def jump_at(first, **step):
    return lambda number, now: now | {"B2": jo.moved(now["B2"], **step)} if number >= first else now


def statuses(results, name="B2"):
    return [result.apertures[name].status for result in results]


@pytest.fixture
def searches(monkeypatch):
    """The snapshots on which the full search ran."""
    seen, observed = [], []
    observe, search = tracker.Inference.observe, tracker.Inference.search

    def noted(self, snapshot):
        observed.append(snapshot)
        return observe(self, snapshot)

    def counted(self, links, rng):
        seen.append(observed[-1])
        return search(self, links, rng)

    monkeypatch.setattr(tracker.Inference, "observe", noted)
    monkeypatch.setattr(tracker.Inference, "search", counted)
    return seen


def test_slow_agents_in_noise_are_tracked_at_half_the_bound_with_few_searches(searches):
    snapshots, truths = series(120, snr_db=-10)
    results = jo.track(SETUP, snapshots)
    score = jo.Score.of(results, truths)
    assert score.ok.all()
    assert score.rms[0] < 0.5 * es.spreads(es.bound(NODES, -10)["B2"].covariance)[0]
    assert score.coverage > 0.85
    assert not any(result.notes for result in results)
    assert len(searches) <= 6
    for result in results[::10]:
        spreads = np.sqrt(result.apertures["B2"].covariance.diagonal())
        assert (
            np.linalg.eigvalsh(result.apertures["B2"].covariance / np.outer(spreads, spreads))[0]
            > 0
        )


def test_the_first_estimate_is_that_of_the_snapshot_alone():
    snapshots, _ = series(1)
    tracked = jo.track(SETUP, snapshots)[0].apertures["B2"]
    alone = estimate_snapshot(SETUP, snapshots[0], np.random.default_rng(0)).apertures["B2"]
    assert tracked.position_m == pytest.approx(alone.position_m, abs=1e-9)
    assert tracked.orientation_deg == pytest.approx(alone.orientation_deg, abs=1e-6)
    np.testing.assert_allclose(tracked.covariance, alone.covariance, rtol=1e-6)
    assert tracked.velocity_m_per_s is None


def test_a_walker_is_followed_at_uneven_times_and_has_a_velocity():
    times_s = 1.8e9 + np.random.default_rng(0).uniform(0.02, 0.08, 40).cumsum()
    walk = {"speed_m_per_s": 1.0, "radius_m": 0.5, "turn_deg_per_s": 40.0}
    snapshots, truths = series(40, walk, times_s=times_s - times_s[0])
    results = jo.track(
        SETUP, [replace(s, time_s=t) for s, t in zip(snapshots, times_s, strict=True)]
    )
    score = jo.Score.of(results, truths)
    assert score.ok.all()
    assert score.rms[0] < 0.003
    assert score.coverage > 0.8
    step_m = truths[-1]["B2"].position_m - truths[-2]["B2"].position_m
    velocity = step_m / (times_s[-1] - times_s[-2])
    assert results[-1].apertures["B2"].velocity_m_per_s == pytest.approx(velocity, abs=0.15)


@pytest.mark.parametrize(
    ("drift", "coarse", "limit_s"), [(2e-6, True, 1e-3), (8e-9, False, 3.336e-9)]
)
def test_a_drifting_clock_is_followed_even_out_of_its_prior(drift, coarse, limit_s, searches):
    snapshots, truths = series(30, {"drift": drift}, coarse=coarse)
    results = jo.track(es.setup_of(NODES, clock_limit_s=max(limit_s, 3.336e-9)), snapshots)
    score = jo.Score.of(results, truths)
    assert score.ok.all()
    assert score.rms[2] < 3e-12
    assert len(searches) <= 4
    for name in jo.AGENTS:
        planted = (truths[-1][name].clock_offset_s - NODES[name].clock_offset_s) / (29 * 0.05)
        assert results[-1].apertures[name].clock_drift_s_per_s == pytest.approx(planted, abs=2e-11)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ({"by_m": (-0.6, 0.8, 0)}, "position jumped"),
        ({"by_m": (0, 0, 0.1)}, "position jumped"),
        ({"turn_deg": (0, 0, 30)}, "orientation jumped"),
        ({"clock_s": -2e-9}, "clock jumped"),
    ],
)
def test_a_jump_is_named_and_followed_at_once(step, words):
    snapshots, truths = series(14, change=jump_at(10, **step))
    results = jo.track(SETUP, snapshots)
    score = jo.Score.of(results, truths)
    assert score.ok.all()
    assert (score.sizes < [0.008, 0.4, 1e-11]).all()
    assert [len(result.notes) for result in results] == [0] * 10 + [1, 0, 0, 0]
    assert results[10].notes[0].startswith(f"B2: its {words}")


def test_unrelated_snapshots_come_out_as_they_would_alone():
    rng = np.random.default_rng(0)
    truths = [NODES | {name: es.facing_agent(rng) for name in jo.AGENTS} for _ in range(8)]
    snapshots = [jo.snapshot_at(nodes, 0.05 * n, rng) for n, nodes in enumerate(truths)]
    score = jo.Score.of(jo.track(SETUP, snapshots), truths)
    assert score.ok.all()
    assert score.tails.min() > 1e-4


def test_it_rides_over_missing_links():
    rng = np.random.default_rng(0)
    some = lambda number: [pair for pair in PAIRS if number < 2 or rng.random() < 0.5]  # noqa: E731
    snapshots, truths = series(50, pairs=some, snr_db=0)
    score = jo.Score.of(jo.track(SETUP, snapshots), truths)
    assert score.ok.mean() > 0.95
    assert score.rms[0] < 0.008
    assert score.tails[score.ok].min() > 1e-6


def test_empty_snapshots_are_predicted_for_a_while_and_then_given_up():
    snapshots, truths = series(83, pairs=lambda number: [] if 20 <= number < 80 else None)
    results = jo.track(SETUP, snapshots)
    score = jo.Score.of(results, truths)
    assert score.ok[:25].all()
    assert score.ok[80:].all()
    assert score.tails[score.ok].min() > 1e-5
    assert "rests on earlier ones" in results[20].notes[0]
    spreads = [es.spreads(result.apertures["B2"].covariance)[0] for result in results[19:25]]
    assert spreads == sorted(spreads)
    assert statuses(results)[79] == "undetermined"
    assert results[79].apertures["B2"].position_m is None


def test_a_prediction_is_withdrawn_when_the_one_link_left_contradicts_it():
    snapshots, _ = series(
        16,
        change=jump_at(13, by_m=(0, 0.1, 0.1)),
        pairs=lambda number: [("A1", "B2")] if number >= 11 else None,
    )
    assert statuses(jo.track(SETUP, snapshots))[11:] == ["ok"] * 2 + ["undetermined"] * 3


def test_an_ambiguous_start_stays_ambiguous():
    nodes = es.level_nodes(np.random.default_rng(1))
    snapshots, truths = series(8, {"speed_m_per_s": 0.1}, nodes)
    results = jo.track(es.setup_of(nodes), snapshots)
    assert set(statuses(results)) == {"ambiguous"}
    assert all(result.apertures["B2"].alternatives for result in results)
    assert jo.Score.of(results, truths).sizes[..., 0].max() < 0.01
    assert results[-1].apertures["B2"].velocity_m_per_s is not None


def test_a_sound_start_settles_a_later_ambiguity():
    with_anchors = [pair for pair in PAIRS if set(pair) != {"B2", "B3"}]
    snapshots, truths = series(
        12, pairs=lambda number: with_anchors if number >= 5 else None, channel=eq.plane_channel
    )
    alone = estimate_snapshot(SETUP, snapshots[-1], np.random.default_rng(0))
    assert alone.apertures["B2"].status == "ambiguous"
    score = jo.Score.of(jo.track(SETUP, snapshots), truths)
    assert score.ok.all()
    assert score.sizes[..., 1].max() < 0.5


def test_a_jump_into_ambiguity_is_not_settled_by_the_old_track():
    with_anchors = [pair for pair in PAIRS if set(pair) != {"B2", "B3"}]
    snapshots, _ = series(
        9,
        change=jump_at(6, by_m=(-0.6, 0.8, 0)),
        pairs=lambda number: with_anchors if number >= 6 else None,
        channel=eq.plane_channel,
    )
    assert statuses(jo.track(SETUP, snapshots))[5:] == ["ok"] + ["ambiguous"] * 3


def test_what_no_snapshot_fixes_stays_undetermined_while_the_rest_is_tracked(searches):
    nodes = NODES | {"B2": replace(NODES["B2"], elements_m=eq.grid(8, 1))}
    snapshots, truths = series(15, nodes=nodes)
    results = jo.track(es.setup_of(nodes), snapshots)
    assert set(statuses(results)) == {"undetermined"}
    last = results[-1].apertures["B2"]
    assert last.orientation_deg is None
    assert last.position_m == pytest.approx(truths[-1]["B2"].position_m, abs=0.008)
    assert np.linalg.norm(last.velocity_m_per_s) == pytest.approx(0.1, abs=0.03)
    assert len(searches) <= 3


def test_a_radio_that_comes_alive_is_found_and_its_noise_never_is(searches):
    snapshots, truths = series(7)
    rng = np.random.default_rng(0)
    for number in range(5):
        links = [
            replace(k, channel=rng.normal(size=(*k.channel.shape, 2)) @ [1, 1j])
            if "B2" in (k.rx, k.tx)
            else k
            for k in snapshots[number].links
        ]
        snapshots[number] = replace(snapshots[number], links=tuple(links))
    results = jo.track(es.setup_of(NODES, pattern="front"), snapshots)
    assert statuses(results) == ["undetermined"] * 5 + ["ok"] * 2
    assert not any(snapshot in searches for snapshot in snapshots[2:5])
    assert jo.Score.of(results[5:], truths[5:]).sizes[..., 0].max() < 0.01


def test_without_times_there_is_a_track_but_no_velocity():
    snapshots, truths = series(10)
    results = jo.track(SETUP, [replace(snapshot, time_s=None) for snapshot in snapshots])
    assert jo.Score.of(results, truths).ok.all()
    assert [bool(result.notes) for result in results] == [True] + [False] * 9
    first, last = (results[n].apertures["B2"] for n in (0, -1))
    assert last.velocity_m_per_s is None
    assert last.clock_drift_s_per_s is None
    assert last.covariance[6, 6] < 0.7 * first.covariance[6, 6]


@pytest.mark.parametrize("time_s", [0.1, 0.0, 3600.0])
def test_a_time_that_stalls_goes_back_or_leaps_starts_afresh(time_s):
    snapshots, truths = series(4, {})
    results = jo.track(SETUP, [*snapshots[:3], replace(snapshots[3], time_s=time_s)])
    assert "restart" in results[3].notes[0]
    assert results[3].apertures["B2"].velocity_m_per_s is None
    assert jo.Score.of(results, truths).ok.all()


def test_a_rooms_errors_are_not_averaged_away_and_its_blocked_link_stays_named(searches):
    def channel(rx, tx):
        blocked = {tuple(rx.position_m), tuple(tx.position_m)} == {
            tuple(NODES[name].position_m) for name in ("A1", "B3")
        }
        return eq.room_channel(rx, tx, direct=0.0 if blocked else 1.0)

    snapshots, truths = series(20, {}, channel=channel)
    results = jo.track(SETUP, snapshots)
    score = jo.Score.of(results, truths)
    assert score.ok.all()
    assert score.coverage > 0.85
    blocked = {(fit.rx, fit.tx) for fit in results[-1].links if fit.state == "blocked"}
    assert blocked == {("A1", "B3"), ("B3", "A1")}
    assert len(searches) <= 4

    def kept(track):  # of the pose's spread; reciprocal errors cancel in the clocks
        first, last = (es.spreads(track[n].apertures["B2"].covariance) for n in (0, -1))
        return (last / first)[:2]

    assert (kept(results) > 1.15 * kept(jo.track(SETUP, series(20, {})[0]))).all()


def test_echoes_are_sought_in_a_still_room_only_when_a_new_one_appears(monkeypatch):
    snapshots, truths = series(15, {}, channel=eq.room_channel)
    late = np.exp(-2j * np.pi * snapshots[0].frequencies_hz * 0.6 / eq.C)[:, None, None]
    links = (replace(k, channel=k.channel * (1 + 0.4 * late)) for k in snapshots[-1].links)
    snapshots[-1] = replace(snapshots[-1], links=tuple(links))
    deepened, calls, sought = fitting.deepened, [], []
    monkeypatch.setattr(fitting, "deepened", lambda *given: calls.append(1) or deepened(*given))

    following, rng = tracker.Tracker(SETUP), np.random.default_rng(0)
    for snapshot in snapshots:
        calls.clear()
        result = following.update(snapshot, rng)
        sought.append(bool(calls))
    assert sum(sought[9:-1]) <= 2  # noise may feign a move
    assert sought[-1]
    es.assert_right(result, truths[-1], within_m=0.01)


def test_a_calibration_error_under_the_noise_is_not_averaged_away():
    rng = np.random.default_rng(0)
    chains = functools.cache(lambda *_: np.exp(1j * np.radians(1.5) * rng.normal(size=16)))
    snapshots, truths = series(80, {}, snr_db=-3)
    for number, snapshot in enumerate(snapshots):
        links = (
            replace(k, channel=k.channel * np.outer(chains(k.rx, "rx"), chains(k.tx, "tx")))
            for k in snapshot.links
        )
        snapshots[number] = replace(snapshot, links=tuple(links))
    assert jo.Score.of(jo.track(SETUP, snapshots)[40:], truths[40:]).coverage > 0.85
