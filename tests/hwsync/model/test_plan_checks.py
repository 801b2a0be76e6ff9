import re
import tomllib

import pytest
import tomli_w

from hwsync.api.init import example_setup
from hwsync.model.plan_checks import outside_prior, too_few_bins
from hwsync.model.setup import Setup

HALL = {"position_min_m": [-5, -4, -1.5], "position_max_m": [5, 4, 1.5]}


@pytest.fixture
def table():
    return tomllib.loads(example_setup())


def test_the_example_setup_draws_no_warning(table):
    setup = Setup.model_validate(table)
    assert too_few_bins(setup) == outside_prior(setup) == []


@pytest.mark.parametrize("source", ["prior", "room"])
def test_too_few_bins_are_named_with_a_number_that_is_enough(table, source):
    if source == "prior":
        table["prior"] = HALL
    else:
        table["simulation"]["room"] = dict(zip(("min_m", "max_m"), HALL.values(), strict=True))
    (sentence,) = too_few_bins(Setup.model_validate(table))
    assert "10 x 8 x 3 m" in sentence
    assert "18 ns" in sentence  # 9 / 500 MHz
    table["pilots"]["bins"] = int(re.search(r"pilots.bins to (\d+)", sentence)[1])
    assert 3e8 * (table["pilots"]["bins"] - 1) / 500e6 == pytest.approx(20, abs=0.7)
    assert too_few_bins(Setup.model_validate(table)) == []


def test_metal_walls_need_more_bins_than_absorbers(table):
    room = {"min_m": [-3, -3, -1.4], "max_m": [3, 3, 1.4]}
    for factor, warnings in ((0.1, 0), (0.9, 1)):
        table["simulation"]["room"] = room | {"reflection_factor": factor}
        assert len(too_few_bins(Setup.model_validate(table))) == warnings


def test_only_what_is_estimated_can_lie_outside_the_prior(table):
    table["apertures"]["A1"]["position_m"] = [-9.0, 0, 0]
    table["apertures"]["B3"]["prior"] = {"position_max_m": [2.5, 2.5, 0.2]}
    table["simulation"]["truth"]["B2"]["clock_offset_s"] = -1e-6
    clock, position = outside_prior(Setup.model_validate(table))
    assert re.search(r"B2.*-1e-06 s is below clock_offset_min_s", clock)
    assert re.search(r"B3.*z = 0.45 m is above position_max_m \(0.2\)", position)


def test_capture_and_doctor_pass_the_warnings_on(table, hwsync_cli, tmp_path):
    table["prior"] = HALL | {"position_max_m": [1, 9, 1.5]}
    for aperture in table["apertures"].values():
        aperture["array"] |= {"columns": 1, "rows": 2}
    setup = tmp_path / "lab.toml"
    setup.write_text(tomli_w.dumps(table))
    assert "B3 lies outside" in hwsync_cli("capture", setup, "-o", tmp_path / "raw.h5").stderr
    assert re.search(r"warning +setup .* too few", hwsync_cli("doctor", setup).stdout)
