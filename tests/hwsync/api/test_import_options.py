"""Channels that need mending or finding. Each fault is planted here, from its equation."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tomli_w

import hwsync
from hwsync.model.snapshot import Link, Snapshot
from hwsync.recordings.outlying_bins import surveyed
from hwsync.recordings.snapshot_file import SnapshotReader
from tests.recordings.matlab_files import save_v73

C, CARRIER_HZ = 299_792_458.0, 5.5e9
BINS_HZ = CARRIER_HZ + 1.25e6 * np.arange(-32, 31)  # an odd count, where the two shifts differ
ELEMENTS_M = C / CARRIER_HZ / 2 * np.array([[0, y, 0] for y in (-1.5, -0.5, 0.5, 1.5)])
PROBE_M = np.array([4.0, -2.0, 0.0])
KNOWN = {"position_m": [0, 0, 0], "orientation_deg": [0, 0, 0], "clock_offset_s": 0}
TABLE = {
    "carrier_hz": CARRIER_HZ,
    "prior": {"position_min_m": [0.5, -6, 0], "position_max_m": [8, 6, 0]},
    "apertures": {
        "base": KNOWN | {"array": {"elements_m": ELEMENTS_M.tolist()}},
        "probe": {"array": {"elements_m": [[0, 0, 0]]}, "clock_offset_s": 0},
    },
}


def wave(source_m=PROBE_M, elements_m=ELEMENTS_M):
    """Shape (frequency, element)."""
    lengths_m = np.linalg.norm(elements_m - source_m, axis=1)
    return np.exp(-2j * np.pi * BINS_HZ[:, None] * lengths_m / C)


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


CHANNEL = wave() + 0.05 * noise(0, 63, 4)


@pytest.fixture
def run(tmp_path, monkeypatch, hwsync_cli):
    """Imports files, or a channel. Gives the messages and the first link of each snapshot."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.toml").write_text(tomli_w.dumps(TABLE))

    def imported(source, options="", status=0, **arrays):
        if not isinstance(source, str):
            np.savez("in.npz", **{"frequencies_hz": BINS_HZ, "base_from_probe": source} | arrays)
            source = "in.npz"
        result = hwsync_cli(*f"import {source} --setup lab.toml -o s.h5 --force {options}".split())
        assert result.exit_code == status, result.stderr
        if status:
            return result.stderr
        with SnapshotReader("s.h5") as reader:
            return result.stderr, [reader.read(n).links[0] for n in range(len(reader))]

    return imported


def test_bin_order_sign_phase_step_and_baseband_are_mended_together(run):
    stepped = CHANNEL * np.where(BINS_HZ >= 5.49e9, np.exp(0.5j * np.pi), 1)[:, None]
    stored = np.concatenate([stepped[31:], stepped[:31]]).conj()
    options = "--fft-order --conjugate --phase-step 5.49e9=90 --offset-hz 5.5e9"
    _, [link] = run(stored, options, frequencies_hz=BINS_HZ - CARRIER_HZ)
    np.testing.assert_allclose(link.channel[..., 0], CHANNEL)


@pytest.mark.parametrize(
    ("source", "options", "arrays", "message"),
    [
        (CHANNEL, "", {"frequencies_hz": 1.25e6 * np.arange(1, 64)}, "--offset-hz 5460000000."),
        (CHANNEL, "--fft-order", {"frequencies_hz": np.roll(BINS_HZ, 9)}, "leave it out"),
        (CHANNEL, "--drop-bins 60-63", {}, "has bins 0 to 62"),
        (CHANNEL, "--drop-bins 3:5", {}, "as in --drop-bins 0-5"),
        (CHANNEL, "--phase-step 16=180", {}, "within the band"),
        (CHANNEL, "--snr-db 3 --noise-variance 1", {}, "Give one"),
        (CHANNEL, "--block 100", {}, "is for SigMF"),
        (CHANNEL, "--variable base_from_probe=h", {"H": CHANNEL}, "Did you mean H?"),
        (CHANNEL, "", {"noise_variance": 0}, "a variance above 0"),
        (CHANNEL.view(float).reshape(63, 4, 2), "", {}, "import with --real-imag"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(run, source, options, arrays, message):
    assert message in run(source, options, status=2, **arrays)


def test_the_noise_level_and_lost_timing_can_be_stated(run):
    assert run(CHANNEL, "--snr-db 12")[1][0].snr_db == 12
    loud = 1e3 * (wave() + 0.5 * noise(1, 63, 4))
    for _, [link] in (run(loud, "--noise-variance 25e4"), run(loud, noise_variance=25e4)):
        assert (link.snr_db, link.timed) == (pytest.approx(6.0, abs=0.6), True)
    assert not run(CHANNEL, "--angles-only")[1][0].timed


@pytest.mark.parametrize("fill", ["zero", "garbage", "noise"])
def test_null_subcarriers_are_named(run, fill):
    nulls = [*range(5), *range(59, 63)] + ([] if fill == "noise" else [32])
    channel = CHANNEL.copy()
    fills = {"zero": 0, "garbage": 10 * noise(2, len(nulls), 1), "noise": 0.05 * noise(2, 9, 4)}
    channel[nulls] = fills[fill]
    listed = "0-4,59-62" if fill == "noise" else "0-4,32,59-62"
    message, [link] = run(channel)
    assert f"bins {listed} " in message
    if fill != "zero":
        message, [link] = run(channel, f"--drop-bins {listed}")
        assert "Warning" not in message
    assert list(np.flatnonzero(np.isnan(link.channel).all(axis=(1, 2)))) == sorted(nulls)


def test_fading_is_not_taken_for_outlying_bins(caplog):

    rng = np.random.default_rng(0)
    for seed in range(300):
        paths = rng.choice([2, 3, 30])
        sources_m = rng.uniform(-1, 1, (paths, 3)) * rng.choice([10, 100])
        channel = sum(
            gain * wave(at) for gain, at in zip(noise(seed, paths), sources_m, strict=True)
        )
        channel = (channel + 0.03 * noise(seed + 1, 63, 4))[:, : rng.choice([1, 4]), None]
        list(surveyed([Snapshot(BINS_HZ, (Link("a", "b", channel),))], "x"))
    assert len(caplog.records) <= 1


@pytest.mark.parametrize("range_m", [None, 1.5])
def test_a_reference_removes_each_chains_gain_phase_and_delay(run, range_m):
    ripple = 1 + 0.2 * np.sin(BINS_HZ[:, None] / 5e6) * [0, 1, -1, 0]
    delays_s = np.array([0, 9e-9, -14e-9, 4e-9])
    chains = (
        [1, -0.6, 1.4j, 0.8 - 0.5j] * ripple * np.exp(-2j * np.pi * BINS_HZ[:, None] * delays_s)
    )
    seen = wave([range_m, 0, 0]) if range_m else np.exp(-2j * np.pi * BINS_HZ[:, None] * 30e-9)
    reference = noise(3, 5, 1, 1) * seen * chains + 0.01 * noise(4, 5, 63, 4)
    np.savez("ref.npz", frequencies_hz=BINS_HZ, base_from_probe=reference)
    options = "--reference ref.npz" + (f" --reference-range-m {range_m}" if range_m else "")
    _, [link] = run(wave() * chains + 0.02 * noise(5, 63, 4), options)
    ratio = link.channel[..., 0] / wave()
    assert np.abs(np.angle(ratio / ratio.mean(axis=1, keepdims=True)).mean(axis=0)).max() < 0.01
    [found] = hwsync.estimate("s.h5")
    assert found.apertures["probe"].position_m == pytest.approx(PROBE_M, abs=0.04)


def test_matlab_structs_cells_and_other_names(run):
    both = np.stack([CHANNEL, 2 * CHANNEL])
    cell = np.empty((1, 2), object)
    cell[0, 0], cell[0, 1] = both
    packets = np.array([("a", each) for each in both], dtype=[("note", "O"), ("csi", "O")])
    ours = {"frequencies_hz": BINS_HZ, "note": "text", "base_from_probe": cell}
    named = "--variable frequencies_hz=f --variable base_from_probe="
    forms = [
        ({"log": {"run": ours}}, ""),
        (ours | {"base_from_probe": np.stack([both.real, both.imag], -1)}, "--real-imag"),
        ({"f": BINS_HZ, "s": {"re": both.real, "im": both.imag}}, named + "s.re,s.im"),
        ({"f": BINS_HZ, "packets": packets}, named + "packets.csi"),
    ]
    for number, (variables, options) in enumerate(forms):
        scipy.io.savemat("in.mat", variables, do_compression=number % 2)
        _, links = run("in.mat", options)
        np.testing.assert_array_equal([link.channel[..., 0] for link in links], both)
    scipy.io.savemat("in.mat", {"f": BINS_HZ, "H": cell})
    np.testing.assert_array_equal(run("in.mat", named + "H{2}")[1][0].channel[..., 0], both[1])
    with pytest.raises(hwsync.InputError, match=r'variables=\{"base_from_probe": "H"\}'):
        hwsync.import_channels("in.mat", TABLE, "t.h5", variables={"frequencies_hz": "f"})

    save_v73(path := Path("in.mat"), {"f": BINS_HZ, "a": both[0], "b": both[1]})
    with h5py.File(path, "r+") as file:
        file.create_group("data").attrs["MATLAB_class"] = np.bytes_("struct")
        for old, new in {"f": "data/frequencies_hz", "a": "#refs#/z", "b": "#refs#/y"}.items():
            file.move(old, new)
        entries = [[file[f"#refs#/{name}"].ref] for name in "zy"]
        file.create_dataset("data/base_from_probe", data=entries, dtype=h5py.ref_dtype)
    np.testing.assert_array_equal([link.channel[..., 0] for link in run("in.mat")[1]], both)


def sweep(values, form):
    db, deg = 20 * np.log10(abs(values)), np.degrees(np.angle(values))
    if form == "blocks":
        rows = (f"{f:.0f},{a},{b}" for f, a, b in zip(BINS_HZ, db, deg, strict=True))
        return "\n".join(
            ["!CSV A.01.01", "", "BEGIN CH1_DATA", "Freq(Hz),S21(DB),S21(DEG)", *rows, "END"]
        )
    rows = (f"{f / 1e9};{v.imag};{v.real};" for f, v in zip(BINS_HZ, values, strict=True))
    return "\r\n".join(["# Version 1", "freq[GHz];im:Trc1_S21;re:Trc1_S21;", *rows]).replace(
        ".", ","
    )


@pytest.mark.parametrize("form", ["blocks", "semicolons"])
def test_an_analysers_csv(run, tmp_path, form):
    for element in range(4):
        (tmp_path / f"e{element}.csv").write_text(sweep(CHANNEL[:, element], form))
    ports = "--ports base=2 --ports probe=1 --scan base"
    _, [link] = run("e0.csv e1.csv e2.csv e3.csv", ports)
    assert (link.rx, link.tx) == ("base", "probe")
    np.testing.assert_allclose(link.channel[..., 0], CHANNEL)
    (tmp_path / "e3.csv").rename("e10.csv")
    assert "e10.csv comes before e2.csv" in run("e0.csv e1.csv e10.csv e2.csv", ports)[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Freq(Hz),S21(DB)\n5.5e9,-3", "has only its db column"),
        ("Freq(Hz),S21 mag,S21 (deg)\n5.5e9,-3,10", "negative magnitudes"),
        ("Freq(Hz),S21(DB),S21 phase\n5.5e9,-3,1", "phase with no unit"),
        ("Freq(Hz),S21(DB),S21(DEG)\n5.5e9,-3,5,10,2", "line 2: it has 5 cell(s)"),
        ("Freq(Hz),S21(DB),S21(DEG)\n5.5e9,,10", "line 2: S21(DB) is ''"),
        ("5.5e9,-3,10", "has no header line"),
    ],
)
def test_an_analysers_csv_is_never_guessed_at(run, tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    assert message in run("a.csv", "--ports base=2 --ports probe=1", status=2)


def test_true_poses_score_an_estimate(run, tmp_path, hwsync_cli):
    (tmp_path / "truth.csv").write_text("snapshot,aperture,x_m,y_m,z_m\n1,probe,4.5,-2,0\n")
    run(np.stack([CHANNEL, CHANNEL]), "--truth truth.csv")
    errors_m = hwsync.estimate("s.h5").to_pandas().position_error_m
    assert list(errors_m) == pytest.approx([np.nan, 0.5], abs=0.05, nan_ok=True)
    assert " error " in hwsync_cli("estimate", "s.h5").stdout


def record(path, samples):
    fields = {"core:datatype": "cf32_le", "core:sample_rate": 1e6, "core:version": "1.0.0"}
    captures = [{"core:sample_start": 0, "core:frequency": CARRIER_HZ}]
    meta = {"global": fields | {"core:num_channels": 4}, "captures": captures, "annotations": []}
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    samples.astype("<c8").tofile(path.with_suffix(".sigmf-data"))


def misfit(link, steering):
    """The power of the error per entry over that of the signal, less the free complex factor."""
    channel = link.channel.ravel()
    fitted = steering * np.vdot(steering, channel) / 4
    return np.sum(abs(channel - fitted) ** 2) / 3 / np.mean(abs(fitted) ** 2)


@pytest.mark.parametrize("oversampling", [1, 4])
def test_an_unknown_signal_gives_its_channel_with_an_honest_error(run, tmp_path, oversampling):
    steering, count = wave()[32], 40 * 2048 // oversampling
    samples = noise(6, count, 1) * steering + noise(7, count, 4)
    record(tmp_path / "a", samples.repeat(oversampling, axis=0))
    message, links = run("a.sigmf-meta", "--block 2048")
    assert (len(links), links[0].timed, "Warning" in message) == (40, False, False)
    ratio = np.mean([misfit(link, steering) * 10 ** (link.snr_db / 10) for link in links])
    assert 0.75 < ratio < 1.35


def test_a_band_picks_the_signal_and_noise_alone_is_refused(run, tmp_path):
    steering, tone = wave()[32], np.exp(2j * np.pi * 0.2 * np.arange(2**14))[:, None]
    record(tmp_path / "a", tone * steering + 5 + noise(8, 2**14, 4))  # with the LO's leakage
    assert "several signals" in run("a.sigmf-meta")[0]
    message, [link] = run("a.sigmf-meta", "--band-hz 150e3 250e3")
    assert "Warning" not in message
    assert misfit(link, steering) < 1e-3
    record(tmp_path / "a", noise(9, 2**14, 4))
    assert "no signal common to its channels" in run("a.sigmf-meta", status=2)


def test_each_receivers_recording_becomes_its_link_after_a_noise_reference(tmp_path):
    table = TABLE | {"apertures": TABLE["apertures"] | {"far": TABLE["apertures"]["base"]}}
    steerings = {"far": wave([1, 3, 0])[32], "base": wave()[32]}
    for seed, (name, steering) in enumerate(steerings.items()):
        chains = np.exp(1j * np.angle(noise(seed, 4)))
        for file, seen in ((name, steering), (f"{name}-noise", 1)):
            record(tmp_path / file, 3 * noise(10, 4096, 1) * seen * chains + noise(11, 4096, 4))
    files = [tmp_path / f"{name}.sigmf-meta" for name in steerings]
    with pytest.raises(hwsync.InputError, match="its own `links`"):
        hwsync.import_channels(files, table, tmp_path / "s.h5")
    links = [f"{name}_from_probe" for name in steerings]
    noises = [tmp_path / f"{name}-noise.sigmf-meta" for name in steerings]
    hwsync.import_channels(files, table, tmp_path / "s.h5", links=links, reference=noises)
    with SnapshotReader(tmp_path / "s.h5") as reader:
        misfits = [misfit(link, steerings[link.rx]) for link in reader.read(0).links]
    assert misfits == pytest.approx([0, 0], abs=1e-3)
