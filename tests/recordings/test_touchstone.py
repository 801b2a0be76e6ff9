"""Each file is written from circuit equations, and must give the S-parameters that it came from."""

import numpy as np
import pytest

from hwsync.model.errors import InputError
from hwsync.recordings.touchstone import read_touchstone
from tests.recordings.examples import waves

GHZ = [5.0, 6.0, 7.0]
ROW = "6 1 0 2 0 3 0 4 0"
V2 = "[Version] 2.0\n# GHz S RI\n[Number of Ports] 2\n"


def network(ports):
    return waves(ports, 3, ports, ports) / (2 * ports)


def listed(entries, frequencies=GHZ):
    return [
        f"{frequency} " + " ".join(f"{v.real} {v.imag}" for v in np.ravel(values))
        for frequency, values in zip(frequencies, entries, strict=True)
    ]


def version_2(ports, parameter, *keywords):
    counts = [f"[Number of Ports] {ports}", "[Number of Frequencies] 3"]
    return ["[Version] 2.0", f"# GHz {parameter} RI R 50", *counts, *keywords, "[Network Data]"]


def assert_reads(path, lines, s, ghz=GHZ):
    path.write_text("\n".join(lines) + "\n")
    frequencies_hz, found = read_touchstone(path)
    np.testing.assert_allclose(frequencies_hz, 1e9 * np.array(ghz))
    np.testing.assert_allclose(found, s, atol=1e-12)


def voltages_and_currents(s, ohms):
    """At the ports, with one column for each port that a unit wave is sent into."""
    root, unit = np.sqrt(ohms)[:, None], np.eye(len(ohms))
    return root * (unit + s), (unit - s) / root


@pytest.mark.parametrize("order", ["12_21", "21_12"])
@pytest.mark.parametrize("half", ["Upper", "Lower"])
@pytest.mark.parametrize("ports", [2, 3])
def test_half_a_matrix(tmp_path, ports, half, order):
    s = network(ports) + network(ports).swapaxes(1, 2)
    pairs = [(i, j) for i, j in np.ndindex(ports, ports) if (i <= j if half == "Upper" else i >= j)]
    head = version_2(ports, "S", f"[Two-Port Data Order] {order}", f"[Matrix Format] {half}")
    assert_reads(tmp_path / "a.ts", head + listed([[m[p] for p in pairs] for m in s]), s)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("parameter", "ZYHG")
def test_other_parameters(tmp_path, parameter, version):
    s, ohms = network(2), np.array([75.0, 75.0] if version == 1 else [20.0, 75.0])
    v, i = voltages_and_currents(s, ohms)
    if version == 1:  # normalized: impedances over R, admittances times R
        i = 75 * i
    gives_voltage = np.array([[parameter in "ZH"], [parameter in "ZG"]])
    matrices = np.where(gives_voltage, v, i) @ np.linalg.inv(np.where(gives_voltage, i, v))
    head = version_2(2, parameter, "[Two-Port Data Order] 21_12", "[Reference] 20", "75")
    head = [f"# GHz {parameter} RI R 75"] if version == 1 else head
    assert_reads(tmp_path / "a.s2p", head + listed(matrices.swapaxes(1, 2)), s)


@pytest.mark.parametrize("parameter", "SZY")
def test_mixed_mode_becomes_single_ended(tmp_path, parameter):
    s, ohms = network(3), np.array([40.0, 60.0, 40.0])
    v, i = voltages_and_currents(s, ohms)
    v = np.stack([v[:, 2] - v[:, 0], v[:, 1], (v[:, 2] + v[:, 0]) / 2], axis=1)
    i = np.stack([(i[:, 2] - i[:, 0]) / 2, i[:, 1], i[:, 2] + i[:, 0]], axis=1)
    r = np.array([[80.0], [60.0], [20.0]])
    waves_out, waves_in = (v - r * i) / np.sqrt(r), (v + r * i) / np.sqrt(r)
    result, cause = {"S": (waves_out, waves_in), "Z": (v, i), "Y": (i, v)}[parameter]
    head = version_2(3, parameter, "[Reference] 40 60 40", "[Mixed-Mode Order] D3,1 S2", "C3,1")
    assert_reads(tmp_path / "a.ts", head + listed(result @ np.linalg.inv(cause)), s)


@pytest.mark.parametrize("order", [[2, 1, 0], [0, 2, 1], [0, 1, 2, 1, 2]])
def test_a_sweep_that_falls_or_overlaps_keeps_every_bin(tmp_path, caplog, order):
    s = network(2)
    rows = listed(s.swapaxes(1, 2))
    assert_reads(tmp_path / "a.s2p", ["# GHz S RI", *(rows[k] for k in order)], s)
    assert ("repeats 2 of its frequencies" in caplog.text) == (len(order) == 5)


@pytest.mark.parametrize(
    ("head", "tail"),
    [
        (["# GHz RI"], []),
        (["#r 50 ri s"], []),
        (["# RI R 50 75"], []),
        (["# GHz S RI R 50", "# MHz Z DB R 1"], []),
        (["! Port impedance: 50 ohm", "# GHz S RI R 50", "! Gamma is 1"], []),
        (["# GHz S RI R 50"], ["7 1.5 0.5 40 0.3"]),
        (["# GHz S RI R 50"], ["7 1.5 0.5 40 0.3", "8 1.6 0.5 41 0.3"]),
        (["# GHz S RI R 50"], ["5 1.5 0.5 40 0.3", "8 1.6 0.5 41 0.3"]),
        (
            version_2(2, "S", "[two-port  data order] 21_12 ! not 12_21"),
            ["[Noise Data]", "7 1.5 0.5 40 20", "[End]", "anything"],
        ),
        (
            version_2(
                2,
                "S",
                "[Begin Information]",
                "[Maker] 1 2\n# 3",
                "[End Information]",
                "[Two-Port Data Order] 21_12",
            ),
            ["[End]"],
        ),
    ],
)
def test_legal_variations(tmp_path, head, tail):
    s = network(2)
    assert_reads(tmp_path / "a.s2p", head + listed(s.swapaxes(1, 2)) + tail, s)


def test_the_defaults_and_the_other_formats(tmp_path):
    assert_reads(tmp_path / "a.s1p", ["#", "6 0.5 90"], [[[0.5j]]], [6])
    assert_reads(tmp_path / "a.s1p", ["# DB kHz", "6e6 -20 180"], [[[-0.1]]], [6])


def test_a_tilde_stands_for_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "a.s1p").write_text("# RI\n6 1 0")
    assert read_touchstone("~/a.s1p")[0] == [6e9]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.s2p", ROW, "no option line"),
        ("a.s2p", f"# GHz S RA\n{ROW}", "unknown option 'ra'"),
        ("a.s2p", f"# GHz MHz\n{ROW}", "unit twice"),
        ("a.s2p", "# RI\n", "no data"),
        ("a.s2p", "# RI\n5 1 0\n6 1 0\n7 1 0", "3 numbers in line 3, which does not fit 2 port"),
        ("a.s1p", f"# RI\n{ROW}", "9 numbers in line 2"),
        ("a.s2p", f"# RI\n{ROW}\n7 1 0 2 0", "truncated"),
        ("a.s2p", f"# RI\n7{ROW[1:]}\n{ROW}\n5 1 0 2 0", "truncated"),
        ("a.s2p", f"# RI\n{ROW}\n{ROW}\n{ROW}", "sweep over time"),
        ("a.s2p", f"# RI\n-{ROW}", "negative"),
        ("a.s2p", f"# RI\n{ROW}_0", "'0_0' in line 2, which is no number"),
        ("a.s1p", "# H RI\n6 1 0", "need two single-ended ports"),
        ("a.s1p", "# Z RI\n6 -1 0", "have no S-parameters"),
        ("a.s1p", "# Z RI R 0\n6 1 0", "positive reference"),
        ("a.ts", f"# RI\n{ROW}", "how many ports"),
        ("a.ts", V2 + ROW, "S21 or S12"),
        ("a.ts", V2.replace("2.0", "3.0") + ROW, r"\[Version\] 3.0"),
        ("a.ts", f"{V2}[Number of Frequencies] 2\n{ROW}", "has 1 frequencies, and .* says 2"),
        ("a.ts", f"{V2}[Sparse Matrix Mapping]\n{ROW}", "unknown keyword"),
        ("a.ts", f"{V2}[Begin Information]\n{ROW}", r"no \[End Information"),
        ("a.ts", f"{V2}[Reference] 50\n[Network Data]\n{ROW}", "1 reference resistances"),
        ("a.ts", f"{V2}[Mixed-Mode Order] D1,2 D1,2\n6{' 1' * 8}", "Mixed-Mode Order"),
        ("a.s2p", f"# RI\n[Matrix Format] Lower\n{ROW}", r"no \[Version\]"),
    ],
)
def test_a_refusal_gives_the_true_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=rf"{name} .*{message}"):
        read_touchstone(tmp_path / name)
