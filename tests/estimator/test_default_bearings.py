"""Small arrays on one tone, whose links have too few entries to measure their own noise."""

import numpy as np
import pytest

import hwsync
from tests.support import mistakes as mk


def draws(layout, count):
    return (layout(np.random.default_rng(seed)) for seed in range(count))


def test_three_circles_do_as_well_as_crossed_beamformer_bearings():
    errors_m = []
    for draw in draws(mk.field, 20):
        fixes_m = draw.estimate().apertures["fox"].position_m[:2], mk.bartlett_fix_m(draw)
        errors_m.append(np.linalg.norm(fixes_m - draw.nodes["fox"].position_m[:2], axis=1))
    own_m, crossed_m = np.sqrt(np.mean(np.square(errors_m), axis=0))
    assert own_m < 1.2 * crossed_m


def test_a_lone_line_gives_its_bearing_with_an_honest_spread():
    scores = []
    for draw in draws(mk.SOUND["line, one tone"].draw, 20):
        (link,), (x, y, _) = draw.estimate().links, draw.nodes["probe"].position_m
        error_deg = link.arrival_deg[0] - np.degrees(np.arctan2(y, x))
        scores.append(abs(error_deg) / link.arrival_std_deg[0])
    assert np.mean(np.less(scores, 1.96)) >= 0.85
    assert np.median(scores) > 0.25


def test_level_circles_leave_only_the_height_open():
    for draw in draws(mk.circles_without_bounds, 5):
        fox = draw.estimate().apertures["fox"]
        assert np.isnan(fox.position_m).tolist() == [False, False, True]
        assert mk.is_right(fox, draw.nodes["fox"])
        assert "pin its height" in fox.reason


@pytest.mark.parametrize(
    ("stated", "words"),
    [({}, "too few entries"), ({"noise_variance": 1e-3}, "signal that one path does not explain")],
)
def test_an_echo_is_not_called_too_little_signal(stated, words):
    draw = mk.circles_with_echo(np.random.default_rng(0))
    result = hwsync.estimate(draw.arrays() | stated, setup=draw.setup)[0]
    assert words in mk.words_of(result)
    assert mk.is_right(result.apertures["fox"], draw.nodes["fox"])


@pytest.mark.parametrize(
    ("stated", "words"), [({}, "too few entries"), ({"noise_variance": 2.0}, "from the noise")]
)
def test_noise_on_few_entries_is_called_so_only_if_its_level_is_stated(stated, words):
    rng = np.random.default_rng(0)
    draw = mk.two_circles(rng)
    draw.change_bins(lambda channel: rng.standard_normal((*channel.shape, 2)) @ [1, 1j])
    fox = hwsync.estimate(draw.arrays() | stated, setup=draw.setup)[0].apertures["fox"]
    assert fox.status == "undetermined"
    assert words in fox.reason
    assert ("State the noise" in fox.reason) == (not stated)
