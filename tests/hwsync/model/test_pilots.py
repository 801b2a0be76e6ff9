import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample

from hwsync.model.errors import InputError
from hwsync.model.hardware import Pilots
from hwsync.model.pilots import plan_pilots

CARRIER_HZ = 6.175e9


def test_default_bins_are_those_asked_for():
    plan = plan_pilots(Pilots(), CARRIER_HZ, 16)
    np.testing.assert_allclose(plan.bins_hz, CARRIER_HZ + np.linspace(-250e6, 250e6, 10), atol=1e-3)


def test_pilot_has_a_low_crest_between_samples_too():
    envelope = np.abs(resample(plan_pilots(Pilots(), CARRIER_HZ, 16).waveform, 16 * 1080))
    assert envelope.max() < 0.9
    assert 20 * np.log10(envelope.max() / np.sqrt(np.mean(envelope**2))) < 4


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    bins=st.integers(2, 40),
    sub_bands=st.integers(1, 8),
    bandwidth_hz=st.floats(5e6, 1e9),
    channels=st.integers(1, 5),
    oversampling=st.none() | st.floats(2, 3),
)
def test_every_bin_is_measured_away_from_dc(bins, sub_bands, bandwidth_hz, channels, oversampling):
    rate_hz = oversampling and oversampling * bandwidth_hz
    pilots = Pilots(
        bins=bins, sub_bands=sub_bands, bandwidth_hz=bandwidth_hz, sample_rate_hz=rate_hz
    )
    plan = plan_pilots(pilots, CARRIER_HZ, channels)
    np.testing.assert_allclose(plan.points_hz[plan.bin_points()], plan.bins_hz, rtol=0, atol=1)
    assert 0.95 * bandwidth_hz < np.ptp(plan.bins_hz) < 1.0001 * bandwidth_hz
    assert np.diff([*plan.shifts, plan.period]).min() >= plan.gate
    assert plan.occupied_hz < plan.sample_rate_hz
    assert (plan.points_hz[:-1, -3] > plan.points_hz[1:, 0]).all()


def test_a_rate_that_is_too_low_is_refused_with_the_one_needed():
    with pytest.raises(InputError, match=r"needs 6\.444e\+08.*sub_bands"):
        plan_pilots(Pilots(sample_rate_hz=250e6), CARRIER_HZ, 4)


def test_an_enormous_pilot_is_refused_before_it_is_made():
    with pytest.raises(InputError, match="Lower pilots"):
        plan_pilots(Pilots(delay_spread_s=1e-3), CARRIER_HZ, 64)
