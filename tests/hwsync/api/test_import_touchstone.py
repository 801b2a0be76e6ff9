import pickle

import numpy as np
import pytest
import skrf

from hwsync.api.import_ import import_channels
from hwsync.model.errors import InputError
from hwsync.model.setup import Setup
from hwsync.recordings.port_map import parse_ports
from hwsync.recordings.snapshot_file import SnapshotReader
from hwsync.recordings.touchstone import read_touchstone
from tests.recordings.examples import FREQUENCIES_HZ, SETUP, SETUP_TEXT, assert_same, waves


def save(path, s, frequencies_hz=FREQUENCIES_HZ):
    """Version 1 lists a two-port by columns, and any other by rows."""
    lines = ["! 25 °C", "# MHz S RI R 50"]
    for frequency_hz, matrix in zip(frequencies_hz, s, strict=True):
        rows = [matrix.T.ravel()] if len(matrix) == 2 else matrix
        text = "\n".join(" ".join(f"{v.real} {v.imag}" for v in row) for row in rows)
        lines.append(f"{frequency_hz / 1e6} {text}")
    path.write_text("\n".join(lines) + "\n", "utf-8")
    return path


def links_in(path):
    with SnapshotReader(path) as reader:
        return [{k.rx: k.channel for k in reader.read(i).links} for i in range(len(reader))]


def test_a_port_map_picks_the_elements_and_each_file_is_a_snapshot(tmp_path, hwsync_cli):
    sweeps = waves(0, 2, 5, 6, 6)
    files = [save(tmp_path / f"{i}.s6p", s) for i, s in enumerate(sweeps)]
    (tmp_path / "lab.toml").write_text(SETUP_TEXT)
    options = ["--setup", tmp_path / "lab.toml", "--ports", "A=6,1", "--ports", "B=4-2"]
    assert hwsync_cli("import", *files, *options, "-o", tmp_path / "s.h5").exit_code == 0
    a, b = [5, 0], [3, 2, 1]
    expected = [{"A": s[:, a][:, :, b], "B": s[:, b][:, :, a]} for s in sweeps]
    assert_same(links_in(tmp_path / "s.h5"), expected)


def test_a_two_port_scans_both_arrays(tmp_path):
    sweeps = waves(0, 2, 3, 5, 2, 2)
    files = [save(tmp_path / f"{i}{j}.s2p", sweeps[i, j]) for i in range(2) for j in range(3)]
    import_channels(files, SETUP, tmp_path / "s.h5", ports={"A": [1], "B": [2]}, scan=["A", "B"])
    expected = {
        "A": sweeps[..., 0, 1].transpose(2, 0, 1),
        "B": sweeps[..., 1, 0].transpose(2, 1, 0),
    }
    assert_same(links_in(tmp_path / "s.h5"), [expected])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_reads_alike(tmp_path, encoding):
    path = save(tmp_path / "A.S2P", waves(0, 5, 2, 2))
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert_same(read_touchstone(path), (FREQUENCIES_HZ, waves(0, 5, 2, 2)))


@pytest.mark.parametrize(
    ("ports", "scan", "message"),
    [
        ([], [], "as in --ports A=1 --ports B=2"),
        (["A=1,2", "b=3-5"], [], "Did you mean B"),
        (["A=1,2", "B=2-4"], [], "port 2 twice"),
        (["A=0,1", "B=3-5"], [], "ports 1 to 5"),
        (["A=1", "B=3-5"], [], "add --scan A"),
        (["A=1", "B=3-5"], ["A"], "takes 2 files"),
        (["A:1"], [], "give each aperture once"),
    ],
)
def test_a_bad_port_map(tmp_path, ports, scan, message):
    path = save(tmp_path / "a.s5p", waves(0, 5, 5, 5))
    with pytest.raises(InputError, match=message):
        import_channels(path, SETUP, tmp_path / "s.h5", ports=parse_ports(ports), scan=scan)


def test_sweeps_of_other_frequencies_do_not_join(tmp_path):
    files = [save(tmp_path / f"{i}.s5p", waves(0, 5, 5, 5), FREQUENCIES_HZ + i) for i in (0, 1000)]
    with pytest.raises(InputError, match=r"1000\.s5p has other frequencies"):
        import_channels(files, SETUP, tmp_path / "s.h5", ports={"A": [1, 2], "B": [3, 4, 5]})
    assert sorted(tmp_path.iterdir()) == files


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.s2p", b"# GHz S RI R 50\n6 1 0 1 0 1 0 1 0\n7 1 0 1", "truncated"),
        ("a.s2p", b"# GHz S RI R 50\n6 1 0", "too few numbers"),
        ("a.s2p", b"# GHz S RI R 50\n6,1 1 0 1 0 1 0 1 0", "decimal points"),
        ("a.s2p", pickle.dumps(skrf.Network(f=[6e9], s=np.ones((1, 2, 2)))), "not a text file"),
        ("a.ts", b"[Version] 2.0\n[Number of Ports] 99999999\n6 1 0", "the limit"),
    ],
    ids=range(5),
)
def test_a_bad_file(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_touchstone(tmp_path / name)


def test_public_files_read_as_scikit_rf_reads_them(tmp_path, shared_data):
    paths = [p for p in (shared_data / "formats/touchstone").iterdir() if p.suffix != ".txt"]
    assert len(paths) >= 13
    for path in paths:
        network = skrf.Network(path)
        frequencies_hz, s = read_touchstone(path)
        assert_same(frequencies_hz, network.f)
        np.testing.assert_allclose(s, network.s, rtol=1e-14)  # one is converted from H
        rest = list(range(2, network.nports + 1))
        elements = {"A": 1, "B": max(1, len(rest))}
        apertures = {
            name: {"array": {"elements_m": [[0, 0, 0]] * n}} for name, n in elements.items()
        }
        setup = Setup(carrier_hz=max(1e6, network.f[-1]), apertures=apertures)
        arguments = {"output": tmp_path / "s.h5", "ports": {"A": [1], "B": rest}, "force": True}
        if not rest or network.f[-1] < 1e6:
            with pytest.raises(InputError, match="sweep runs from" if rest else "one port"):
                import_channels(path, setup, **arguments)
        else:
            expected = {"A": s[:, :1, 1:], "B": s[:, 1:, :1]}
            assert_same(links_in(import_channels(path, setup, **arguments)), [expected])
