import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hwsync.drivers.iio import nyquist

seeded = settings(derandomize=True, max_examples=50, deadline=None)
rates_hz = st.integers(1500, 12_000).map(lambda megahertz: megahertz * 1e6)
centres_hz = st.integers(400, 8000).map(lambda megahertz: megahertz * 1e6 + 123_456)


@seeded
@given(centres_hz, rates_hz)
def test_the_nco_brings_a_sampled_tone_down_upright(centre_hz, rate_hz):
    nco_hz, offset_hz = nyquist.nco_hz(centre_hz, rate_hz), 20e6
    times_s = np.arange(256) / rate_hz
    analytic = np.exp(2j * np.pi * (centre_hz + offset_hz) * times_s)
    baseband = analytic * np.exp(-2j * np.pi * nco_hz * times_s)
    np.testing.assert_allclose(baseband, np.exp(2j * np.pi * offset_hz * times_s), atol=1e-6)
    assert abs(nco_hz) <= rate_hz / 2
    assert (nco_hz < 0) == (nyquist.zone(centre_hz, rate_hz) % 2 == 0)


@seeded
@given(centres_hz, rates_hz, st.floats(10e6, 600e6))
def test_a_band_folds_exactly_when_its_aliases_turn_back(centre_hz, rate_hz, width_hz):
    low_hz, high_hz = centre_hz - width_hz / 2, centre_hz + width_hz / 2
    aliases = np.arccos(np.cos(2 * np.pi * np.linspace(low_hz, high_hz, 50_001) / rate_hz))
    turns_back = len(set(np.sign(np.diff(aliases)))) > 1
    assert (nyquist.boundary_within(low_hz, high_hz, rate_hz) is not None) == turns_back
    for least_hz, most_hz in nyquist.rates_that_fit(low_hz, high_hz, rate_hz):
        for fitting_hz in (least_hz + 1, min(most_hz, 1e11) - 1):
            assert nyquist.boundary_within(low_hz, high_hz, fitting_hz) is None


def test_rates_for_the_6_ghz_band():
    ranges = nyquist.rates_that_fit(5.925e9, 6.425e9, 4e9)
    np.testing.assert_allclose(ranges, [(3.2125e9, 3.95e9), (4.2833e9, 5.925e9)], rtol=1e-4)
