import numpy as np
import pytest

from hwsync.calibration.reciprocity import mark_reopened
from hwsync.model.snapshot import Link


def both_ways(rng, snr_db, scatter_rad):
    """A Rayleigh channel, with a clock offset, and new phases on B's receive chains."""

    def noise():
        return rng.normal(size=(10, 4, 4, 2)).view(complex)[..., 0] / np.sqrt(2)

    air, clock = noise(), np.exp(1j * (rng.uniform(0, 6) + 0.3 * np.arange(10)))[:, None, None]
    chains = np.exp(1j * scatter_rad * np.array([1, -1, 0, 0]))[:, None]
    sigma = 10 ** (-snr_db / 20)
    return [
        Link("B", "A", chains * air * clock + sigma * noise(), snr_db=snr_db),
        Link("A", "B", air.swapaxes(1, 2) / clock + sigma * noise(), snr_db=snr_db),
    ]


@pytest.mark.parametrize(
    ("snr_db", "scatter_rad", "flag"),
    [
        *((snr_db, 0, "reopened") for snr_db in (-10, 0, 10, 60)),
        (10, 1.0, "calibration_broken"),
        (40, 0.15, "calibration_broken"),
    ],
)
def test_new_phases_are_told_from_noise(snr_db, scatter_rad, flag):
    rng = np.random.default_rng(0)
    for _ in range(100):
        links = mark_reopened(both_ways(rng, snr_db, scatter_rad), ["B"])
        assert {(link.valid, link.flags) for link in links} == {(flag == "reopened", (flag,))}


def test_the_links_of_other_radios_are_left_alone():
    links = both_ways(np.random.default_rng(0), 20, 1.0)
    assert mark_reopened(links, ["C"]) == tuple(links)


def test_chains_that_were_never_taken_out_are_not_expected_to_be_reciprocal():
    links = mark_reopened(both_ways(np.random.default_rng(0), 20, 1.0), ["B"], calibrated=False)
    assert {(link.valid, link.flags) for link in links} == {(True, ("reopened",))}
