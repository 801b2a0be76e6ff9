import json
import logging
import pickle
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import hwsync
from hwsync.model.errors import InputError
from hwsync.model.setup import Setup
from hwsync.recordings.antenna_files import load_setup, with_antenna_data
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.support import antennas as an
from tests.support import equations as eq

DATA = Path(__file__).resolve().parents[2].parent / "shared" / "data"
SMALL = an.array("slanted", 2)
SOLVED_HZ = SMALL.solved_hz
THETA_DEG, PHI_DEG = np.arange(0, 181, 10), np.arange(0, 361, 10)
# Files that look along +z with +y up: their x, y, z are the array's y, z, x.
LOOKS_UP = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])
AXES = {"boresight": "+z", "up": "+y"}


def directions(count=300):
    vectors = np.random.default_rng(0).standard_normal((count, 3))
    vectors[:4] = [[0, 0, 1], [0, 0, -1], [1, 0, 0], [1, -1e-9, 0.3]]  # poles, and the wrap of phi
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def geometric(array, towards, frequencies_hz):
    ahead_s = towards @ array.elements_m.T / eq.C
    return np.exp(2j * np.pi * np.asarray(frequencies_hz)[:, None] * ahead_s[:, None])


def table_with(array=SMALL, **antenna):
    aperture = {"array": {"elements_m": array.elements_m.tolist()}, "antenna": "panel"}
    return {
        "carrier_hz": eq.CARRIER_HZ,
        "apertures": {"A": aperture, "B": dict(aperture)},
        "antennas": {"panel": antenna},
    }


def loaded(folder, array=SMALL, **antenna):
    (folder / "lab.toml").write_text(tomli_w.dumps(table_with(array, **antenna)))
    return load_setup(folder / "lab.toml")


def misfit_db(setup, array=SMALL, towards=None, frequencies_hz=SOLVED_HZ):
    """Against the radiation integral, up to a positive scale."""
    towards = directions() if towards is None else towards
    got = setup.antenna_design("A").patterns.field(towards, frequencies_hz)
    got = got * geometric(array, towards, frequencies_hz)[..., None]
    expected = array.far_field(towards, frequencies_hz)
    return 20 * np.log10(
        np.linalg.norm(got / np.linalg.norm(got) - expected / np.linalg.norm(expected))
    )


def on_file_grid(theta_deg=THETA_DEG, phi_deg=PHI_DEG, about_m=None):
    """Shape (element, frequency, theta, phi, 4), with the phase referred to `about_m`."""
    fields = np.stack(SMALL.on_grid(theta_deg, phi_deg, SOLVED_HZ, LOOKS_UP), axis=-1).swapaxes(
        0, 1
    )
    if about_m is not None:
        t, p = np.meshgrid(np.radians(theta_deg), np.radians(phi_deg), indexing="ij")
        radial = np.array([np.sin(t) * np.cos(p), np.sin(t) * np.sin(p), np.cos(t)])
        ahead_s = np.tensordot(about_m * np.ones((4, 3)), radial, 1)[:, None] / eq.C
        fields = fields * np.exp(-2j * np.pi * SOLVED_HZ[:, None, None] * ahead_s)[..., None]
    return np.ascontiguousarray(fields).view(float)


def rows(numbers, separator=" "):
    lines = numbers.reshape(-1, numbers.shape[-1])
    return "".join(separator.join(f"{x:.6g}" for x in line) + "\n" for line in lines.tolist())


def write_ffd(folder, theta_deg=THETA_DEG, phi_deg=PHI_DEG, own_phase=False, separator=" "):
    """Numbered 8 to 11, which do not sort as text."""
    about_m = SMALL.elements_m @ LOOKS_UP if own_phase else None
    for number, element in enumerate(on_file_grid(theta_deg, phi_deg, about_m), 8):
        text = "".join(
            rows(np.array([a[0], a[-1], len(a)]), separator) for a in (theta_deg, phi_deg)
        )
        text += f"Frequencies {len(SOLVED_HZ)}\n"
        for frequency_hz, block in zip(SOLVED_HZ, element, strict=True):
            text += f"Frequency {frequency_hz:e}\n{rows(block, separator)}"
        (folder / f"eep_{number}.ffd").write_text(text)


def write_ffs(folder, position_m=(0, 0, 0), z_axis=(0, 0, 1), x_axis=(1, 0, 0)):
    angles = np.stack(np.meshgrid(PHI_DEG, THETA_DEG, indexing="ij"), axis=-1)
    grid_from_file = np.array([x_axis, np.cross(z_axis, x_axis), z_axis])
    for number, element in enumerate(on_file_grid(about_m=grid_from_file @ position_m), 1):
        text = "// CST Farfield Source File\n\n// Version:\n3.0\n\n// Data Type\nFarfield\n\n"
        text += f"// #Frequencies\n{len(SOLVED_HZ)}\n\n// Position, zAxis, xAxis\n"
        text += rows(np.array([position_m, z_axis, x_axis], float))
        text += "".join(f"0.4\n0.45\n0.5\n{each:e}\n\n" for each in SOLVED_HZ)
        for block in element:
            text += f"// >> Total #phi samples, total #theta samples\n{len(PHI_DEG)} 19\n\n// >>\n"
            text += rows(np.concatenate([angles, block.swapaxes(0, 1)], axis=-1))
        (folder / f"farfield [{number}].ffs").write_text(text)


@pytest.mark.parametrize("design", an.DESIGNS)
def test_ten_degree_patterns_hold_between_their_angles_and_frequencies(tmp_path, design):
    array = an.array(design, 4)
    setup = loaded(tmp_path, array, patterns=array.write_patterns(tmp_path / "p.npz"))
    assert misfit_db(setup, array, frequencies_hz=eq.FREQUENCIES_HZ) < -50


def test_the_field_is_smooth_across_the_poles_and_the_wrap(tmp_path):
    setup = loaded(tmp_path, patterns=SMALL.write_patterns(tmp_path / "p.npz"))
    patterns = setup.antenna_design("A").patterns
    for at, across in ([0, 0, 1], [0.6, 0.8, 0]), ([0, 0, -1], [1, 0, 0]), ([1, 0, 0], [0, 1, 0]):
        near = patterns.field(at + np.outer([-1e-6, 0, 1e-6], across), [eq.CARRIER_HZ])
        before, after = np.diff(near, axis=0)
        assert np.linalg.norm(after - before) < 1e-3 * np.linalg.norm(after)
    assert patterns.field(np.empty((0, 3)), [6e9, 6.1e9]).shape == (0, 2, 4, 3)


def test_a_long_feed_does_not_spoil_the_interpolation(tmp_path):
    stored = dict(np.load(SMALL.write_patterns(tmp_path / "p.npz")))
    plain = loaded(tmp_path, patterns="p.npz").antenna_design("A").patterns
    delay_s = 4e-9  # over half a turn from one frequency to the next
    for key in "e_theta", "e_phi":
        stored[key] *= np.exp(-2j * np.pi * SOLVED_HZ * delay_s)[:, None, None, None]
    np.savez(tmp_path / "p.npz", **stored)
    delayed = loaded(tmp_path, patterns="p.npz").antenna_design("A").patterns
    assert delayed.group_delay_s - plain.group_delay_s == pytest.approx(delay_s, rel=1e-3)
    expected = plain.field(directions(), eq.FREQUENCIES_HZ)
    expected *= np.exp(-2j * np.pi * eq.FREQUENCIES_HZ * delay_s)[:, None, None]
    np.testing.assert_allclose(delayed.field(directions(), eq.FREQUENCIES_HZ), expected, atol=5e-3)


@pytest.mark.parametrize(
    "angles", [(THETA_DEG, PHI_DEG), (np.arange(-180, 181, 10), np.arange(0, 180, 10))]
)
def test_hfss_files_in_their_own_frame(tmp_path, angles):
    write_ffd(tmp_path, *angles, separator=",")
    assert misfit_db(loaded(tmp_path, patterns="eep_*.ffd", **AXES)) < -55
    with pytest.raises(InputError, match=r'antennas.panel: .* Set boresight = "\+z"'):
        loaded(tmp_path, patterns="eep_*.ffd")


def test_an_element_map_gives_the_order_and_refers_phases_to_the_elements(tmp_path):
    write_ffd(tmp_path, own_phase=True)
    lines = ["Source Name File Name X Y Z\n"]
    for index in 2, 0, 3, 1:
        place_m = SMALL.elements_m[index] @ LOOKS_UP + [0.1, 0, 0.001]
        lines.append(f"Port{index}:1 eep_{8 + index} {rows(place_m)}")
    (tmp_path / "eep.txt").write_text("".join(lines))
    assert misfit_db(loaded(tmp_path, patterns="eep.txt", **AXES)) < -55
    assert misfit_db(loaded(tmp_path, patterns="eep.txt", ports=[2, 4, 1, 3], **AXES)) < -55
    assert misfit_db(loaded(tmp_path, patterns="*.ffd", phase_reference="element", **AXES)) < -55
    with pytest.raises(InputError, match='Set phase_reference = "element"'):
        loaded(tmp_path, patterns="*.ffd", **AXES)
    with pytest.raises(InputError, match="element map miss the array's"):
        loaded(tmp_path, patterns="eep.txt")


def test_a_hemisphere_serves_the_front(tmp_path):
    write_ffd(tmp_path, np.arange(0, 91, 5))
    front = directions()[directions()[:, 0] > 0.05]
    setup = loaded(tmp_path, patterns="*.ffd", **AXES)
    assert misfit_db(setup, towards=front) < -45
    assert np.abs(setup.antenna_design("A").patterns.field([[-1, 0, 0]], [6e9])).max() < 0.02


def test_one_pattern_without_a_frequency_stands_for_all(tmp_path):
    ring = np.zeros((19, 37, 4))
    ring[..., 0] = np.sin(np.radians(THETA_DEG))[:, None]
    (tmp_path / "short.ffd").write_text("0;180;19\n0;360;37\n" + rows(ring, ";"))
    towards = directions()
    got = (
        loaded(tmp_path, patterns="short.ffd")
        .antenna_design("A")
        .patterns.field(towards, [1e9, 7e9])
    )
    expected = np.sqrt(1.5) * (towards * towards[:, 2:] - [0, 0, 1])
    np.testing.assert_allclose(got, np.tile(expected[:, None, None], (1, 2, 4, 1)), atol=5e-3)


def test_cst_files_with_their_own_position_and_axes(tmp_path):
    write_ffs(tmp_path, position_m=(0.002, 0, -0.006))
    assert misfit_db(loaded(tmp_path, patterns="farfield [*].ffs", **AXES)) < -55
    write_ffs(tmp_path, (0, 0.004, 0), z_axis=(0, -1, 0), x_axis=(1, 0, 0))
    names = [f"farfield [{number}].ffs" for number in range(1, 5)]
    assert misfit_db(loaded(tmp_path, patterns=names, boresight="-y", up="z")) < -55


def test_the_array_may_stand_off_the_origin_of_its_files(tmp_path):
    write_ffs(tmp_path)
    for path in tmp_path.glob("*.ffs"):
        path.write_text(path.read_text().replace("xAxis\n0 0 0", "xAxis\n0.3 0.1 0"))
    assert misfit_db(loaded(tmp_path, patterns="*.ffs", origin_m=[0.3, 0.1, 0], **AXES)) < -55


def test_a_wrong_element_order_is_doubted(tmp_path, caplog):
    array = an.array("yagi", 4)
    ports = (np.random.default_rng(0).permutation(16) + 1).tolist()
    with caplog.at_level(logging.WARNING):
        loaded(tmp_path, array, patterns=array.write_patterns(tmp_path / "p.npz"))
        assert not caplog.text
        loaded(tmp_path, array, patterns="p.npz", ports=ports)
    assert "do not follow the elements' positions" in caplog.text


def test_coupling_explains_much_of_what_sets_the_elements_apart(tmp_path):
    array, towards = an.array("slanted", 4), directions()[directions()[:, 0] > 0.5]
    fields = array.far_field(towards)

    def unexplained_db(**antenna):
        coupling = (
            loaded(tmp_path, array, **antenna).antenna_design("A").coupling(eq.FREQUENCIES_HZ)
        )
        model = coupling @ geometric(array, towards, eq.FREQUENCIES_HZ)[..., None]
        fitted = model @ (np.linalg.pinv(model) @ fields)
        return 20 * np.log10(np.linalg.norm(fields - fitted) / np.linalg.norm(fields))

    file = array.write_touchstone(tmp_path)
    assert unexplained_db(s_parameters=file) < unexplained_db() - 3
    assert unexplained_db(s_parameters=file, feed_phase_deg=15) < unexplained_db() - 6
    assert unexplained_db(s_parameters=file, feed_phase_deg=90) > unexplained_db()


def test_a_recording_carries_the_design_without_its_files(tmp_path):
    (folder := tmp_path / "design").mkdir()
    files = {"patterns": SMALL.write_patterns(folder / "p.npz")}
    setup = loaded(folder, **files, s_parameters=SMALL.write_touchstone(folder))
    assert setup.antenna_design("A") is setup.antenna_design("B")
    np.savez(
        folder / "h.npz", frequencies_hz=eq.FREQUENCIES_HZ, A_from_B=np.ones((10, 4, 4), complex)
    )
    hwsync.import_channels(folder / "h.npz", setup=folder / "lab.toml", output=tmp_path / "s.h5")
    shutil.rmtree(folder)
    with SnapshotReader(tmp_path / "s.h5") as reader:
        stored = pickle.loads(pickle.dumps(with_antenna_data(reader.setup)))
    assert misfit_db(stored) < -55
    at_knots = stored.antenna_design("A").s_parameters.at(SOLVED_HZ)
    np.testing.assert_allclose(at_knots, SMALL.s_parameters, atol=3e-4)
    assert len(stored.model_dump_json()) < 40_000


def test_tables_without_data():
    table = table_with()
    del table["apertures"]["B"]["antenna"]
    setup = Setup.model_validate(table)
    design = setup.antenna_design("A")
    assert (design.patterns, design.s_parameters, setup.antenna_design("B")) == (None, None, None)
    with pytest.raises(InputError, match="have not been read"):
        Setup.model_validate(table_with(patterns="p.npz")).antenna_design("A")


def test_damaged_stored_data_are_named(tmp_path):
    table = loaded(tmp_path, patterns=SMALL.write_patterns(tmp_path / "p.npz")).model_dump()
    packed = table["antennas"]["panel"]["data"]["harmonics"]
    packed["text"] = packed["text"][:400]
    with pytest.raises(InputError, match="antenna panel are damaged"):
        Setup.model_validate(table).antenna_design("A")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda z: z.pop("e_phi"), "lacks e_phi"),
        (
            lambda z: z.update(e_phi=z["e_phi"].swapaxes(2, 3)),
            r"\(frequency, element, theta, phi\)",
        ),
        (lambda z: z.update(frequencies_hz=SOLVED_HZ / 1e9), "far from the carrier"),
        (lambda z: z.update(frequencies_hz=np.full(5, 6e9)), "all different"),
        (lambda z: z.update(theta_deg=np.radians(THETA_DEG)), "do not cover the sphere"),
        (lambda z: z.update(phi_deg=z["phi_deg"] / 2), "do not cover the sphere"),
        (lambda z: z.update(phi_deg=z["phi_deg"].astype(object)), "phi_deg .* real numbers"),
        (lambda z: z["e_theta"][1].fill(np.nan), "NaN"),
        (lambda z: [z[key][:, 2].fill(0) for key in ("e_theta", "e_phi")], "zero everywhere"),
        (lambda z: z.update({k: z[k][:, :3] for k in ("e_theta", "e_phi")}), "3 patterns for 4"),
    ],
)
def test_a_bad_npz_is_refused(tmp_path, change, words):
    stored = dict(np.load(SMALL.write_patterns(tmp_path / "p.npz", 20)))
    stored["theta_deg"], thin = THETA_DEG, np.arange(19) // 2
    stored |= {key: stored[key][:, :, thin] for key in ("e_theta", "e_phi")}
    change(stored)
    np.savez(tmp_path / "p.npz", **stored)
    with pytest.raises(InputError, match=f"lab.toml: antennas.panel: .*{words}"):
        loaded(tmp_path, patterns="p.npz")


@pytest.mark.parametrize(("write", "suffix"), [(write_ffd, "ffd"), (write_ffs, "ffs")])
def test_a_text_file_that_is_cut_anywhere_is_refused(tmp_path, write, suffix):
    write(tmp_path)
    path = min(tmp_path.glob(f"*.{suffix}"))
    text = path.read_text()
    for end in [*range(0, 330, 3), len(text) // 2, len(text) - 40]:
        path.write_text(text[:end])
        with pytest.raises(InputError, match=f"{suffix} is truncated or not"):
            loaded(tmp_path, patterns=path.name, **AXES)


@pytest.mark.parametrize(
    ("antenna", "words"),
    [
        ({"patterns": "none.npz"}, "none.npz does not exist"),
        ({"patterns": "none*.ffd"}, "No file matches"),
        ({"patterns": "lab.toml"}, "not a pattern file"),
        ({"patterns": "p.npz", "boresight": "+z", "up": "-z"}, "up along its boresight"),
        ({"patterns": "p.npz", "boresight": "ahead"}, "boresight cannot be"),
        ({"boresight": "+z"}, "boresight without patterns"),
        ({"s_parameters": "design.s16p"}, "16 ports for 4 elements"),
        ({"s_parameters": "design.s16p", "ports": [1, 2, 5, 17]}, "names number 17"),
        ({"s_parameters": "design.s16p", "ports": [1, 2, 5]}, "3 entries for 4"),
        ({"s_parameters": "design.s16p", "ports": [1, 2, 5, 5]}, "a port twice"),
        ({"s_parameters": "design.s16p", "built_in": "dipoles"}, "mixes built_in"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, antenna, words):
    an.array("yagi", 4).write_touchstone(tmp_path)
    with pytest.raises(InputError, match=words):
        loaded(tmp_path, **antenna)


def test_apertures_must_name_a_design_that_fits():
    table = table_with()
    table["apertures"]["B"]["antenna"] = "panell"
    with pytest.raises(ValueError, match=r"unknown design panell. Did you mean panel\?"):
        Setup.model_validate(table)
    table["apertures"]["B"] = {"antenna": "panel", "array": {"elements_m": eq.grid(1, 4).tolist()}}
    with pytest.raises(ValueError, match=r"A and B share \[antennas.panel\]"):
        Setup.model_validate(table)


@pytest.mark.skipif(not DATA.is_dir(), reason="the data sets are not in ../shared/data")
def test_real_hfss_files_explain_their_channels_to_the_noise():
    folder = DATA / "hfss_patch"
    table = tomllib.loads((folder / "setup.toml").read_text())
    table["apertures"]["locator"]["antenna"] = "patch"
    table["antennas"] = {"patch": {"patterns": str(folder / "eep.txt")} | AXES}
    setup = with_antenna_data(Setup.model_validate(table))
    truth = [each["tag"] for each in json.loads((folder / "truth.json").read_text())]
    az, el = np.radians([[each["azimuth_deg"], each["elevation_deg"]] for each in truth]).T
    towards = np.stack([np.cos(az) * np.cos(el), np.sin(az) * np.cos(el), np.sin(el)], axis=1)
    model = setup.antenna_design("locator").patterns.field(towards, [900e6])[:, 0]
    model *= np.exp(2j * np.pi * 900e6 / eq.C * towards @ setup.elements_m("locator").T)[..., None]
    channels = np.load(folder / "channels.npz")["locator_from_tag"][:, 0]
    left = channels - model @ np.linalg.pinv(model, rtol=1e-2) @ channels
    assert 20 * np.log10(np.linalg.norm(left) / np.linalg.norm(channels)) < -29
