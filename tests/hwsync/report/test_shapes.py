import numpy as np
import pytest

from hwsync.report import shapes


@pytest.mark.parametrize("seed", range(3))
def test_an_ellipsoid_holds_95_percent_and_its_shadow_is_as_wide(seed):
    rng = np.random.default_rng(seed)
    mixing = 1e-3 * rng.standard_normal((3, 3))
    axes_m = shapes.ellipsoid_axes(mixing @ mixing.T)
    surface_m, _ = shapes.ellipsoid_mesh(axes_m)
    radii = np.linalg.norm(np.linalg.solve(mixing, surface_m.T), axis=0)
    assert radii == pytest.approx(radii[0])
    draws = np.linalg.norm(rng.standard_normal((20_000, 3)), axis=1)
    assert np.mean(draws < radii[0]) == pytest.approx(0.95, abs=0.005)
    shadow_m = shapes.ellipsoid_shadow(axes_m)
    assert shadow_m.max(axis=0)[:2] == pytest.approx(surface_m.max(axis=0)[:2], rel=0.02)


def test_zoom_is_round_and_never_shrinks():
    assert [shapes.zoom(actual, 0.3) for actual in (0, 0.007, 0.2, 5)] == [1, 40, 1, 1]
