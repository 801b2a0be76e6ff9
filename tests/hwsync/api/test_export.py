import csv
import dataclasses
import json
import tarfile

import h5py
import numpy as np
import pytest
import sigmf

from hwsync.api.export import export
from hwsync.api.import_ import import_sigmf
from hwsync.model.errors import InputError
from hwsync.recordings import samples_file
from hwsync.recordings.raw_file import RawReader
from hwsync.recordings.result_file import ResultWriter
from tests.recordings import examples
from tests.recordings.examples import SETUP, assert_same, write


@pytest.mark.parametrize("name", ["c.sigmf", "c.v2.sigmf-meta"])
def test_exported_sigmf_validates_and_imports_back_unchanged(tmp_path, hwsync_cli, name):
    raw = write("raw", tmp_path / "raw.h5", provenance={"seed": 1})
    assert hwsync_cli("export", raw, "-o", tmp_path / name).exit_code == 0
    recording = sigmf.fromfile(tmp_path / name)
    recording.validate()
    assert (recording.sample_rate, recording.num_channels) == (4e8, 3)
    last = recording.get_annotations()[-1]
    assert last["core:label"] == "B_from_A"
    values = recording.read_samples(last["core:sample_start"], last["core:sample_count"])
    expected = examples.raw_snapshot(2).receptions[2].samples @ [1, 1j] / 32768
    np.testing.assert_array_equal(values.T, expected)

    assert hwsync_cli("import", tmp_path / name, "-o", tmp_path / "back.h5").exit_code == 0
    with RawReader(tmp_path / "back.h5") as back:
        assert (len(back), back.setup, back.provenance) == (3, SETUP, {"seed": 1})
        assert_same(back.header, examples.raw_header())
        for index in range(3):
            assert_same(back.verify(index), (examples.raw_snapshot(index), examples.truth(index)))
    assert not list(tmp_path.glob(".*"))


def test_export_takes_a_range_and_skips_damage(tmp_path, hwsync_cli):
    raw = write("raw", tmp_path / "raw.h5", 4)
    examples.flip(raw, examples.raw_snapshot(2).receptions[0].samples)
    result = hwsync_cli("export", raw, "--snapshots", "1:", "-o", tmp_path / "c.sigmf")
    assert "snapshot 2 is damaged" in result.stderr
    with RawReader(import_sigmf(tmp_path / "c.sigmf", tmp_path / "back.h5")) as back:
        assert [back.read(i).time_s for i in range(len(back))] == [0.05, 0.05 * 3]


def test_neither_file_of_a_pair_is_replaced_unasked(tmp_path):
    raw = write("raw", tmp_path / "raw.h5")
    (tmp_path / "c.sigmf-data").write_text("mine")
    with pytest.raises(InputError, match=r"c\.sigmf-data exists"):
        export(raw, tmp_path / "c.sigmf-meta")
    assert len(list(tmp_path.iterdir())) == 2


def foreign(folder, data, **fields):
    fields = {"datatype": "ci16_le", "sample_rate": 1e6, "version": "1.0.0"} | fields
    metadata = {f"core:{key}": value for key, value in fields.items() if value is not None}
    (folder / "f.sigmf-data").write_bytes(data)
    (folder / "f.sigmf-meta").write_text(
        json.dumps({"global": metadata, "captures": [], "annotations": []}), "utf-8-sig"
    )
    return folder / "f.sigmf-meta"


@pytest.mark.parametrize(
    ("datatype", "dtype", "zero", "scale"),
    [("ci16_be", ">i2", 0, 32768), ("cu8", "u1", 128, 128), ("cf32_le", "<f4", 0, 1)],
)
def test_other_programs_samples_go_in_and_out(tmp_path, monkeypatch, datatype, dtype, zero, scale):
    monkeypatch.setattr(samples_file, "_BLOCK_ENTRIES", 64)
    stored = examples.counts(0, 70, 2, 2).astype(dtype)
    source = foreign(tmp_path, stored.tobytes(), datatype=datatype, num_channels=2)
    expected = (stored.astype(float) - zero) @ [1, 1j] / scale
    with h5py.File(import_sigmf(source, tmp_path / "f.h5")) as file:
        np.testing.assert_array_equal(file["samples"], expected)
    recording = sigmf.fromfile(export(tmp_path / "f.h5", tmp_path / "out.sigmf"))
    recording.validate()
    np.testing.assert_array_equal(recording.read_samples(), expected)


@pytest.mark.parametrize(
    ("size", "fields", "message"),
    [
        (16, {"datatype": "rf32_le"}, "real-valued samples"),
        (16, {"sample_rate": None}, "no sample rate"),
        (16, {"sha512": "0" * 128}, "do not match core:sha512"),
        (16, {"datatype": None}, "lacks 'core:datatype'"),
        (16, {"dataset": "../f.sigmf-data"}, "beside the metadata"),
        (16, {"num_channels": 10**9}, "limit"),
        (15, {}, "truncated"),
        (0, {}, "truncated"),
    ],
)
def test_sigmf_that_cannot_be_used(tmp_path, size, fields, message):
    with pytest.raises(InputError, match=message):
        import_sigmf(foreign(tmp_path, bytes(size), **fields), tmp_path / "f.h5")
    assert len(list(tmp_path.iterdir())) == 2


def test_an_archive_writes_nothing_where_its_names_point(tmp_path):
    source = foreign(tmp_path, bytes(16))
    (tmp_path / "out").mkdir()
    with tarfile.open(tmp_path / "f.sigmf.gz", "w:gz") as archive:
        for path in (source, source.with_suffix(".sigmf-data")):
            archive.add(path, f"../{path.name}")
    output = import_sigmf(tmp_path / "f.sigmf.gz", tmp_path / "out/f.h5")
    assert list(output.parent.iterdir()) == [output]


def test_public_sigmf_files_read_as_the_library_reads_them_or_are_refused(tmp_path, shared_data):
    folder = shared_data / "formats/sigmf"
    read = 0
    for path in [*folder.glob("*.sigmf-meta"), *folder.glob("*.sigmf")]:
        reference = sigmf.fromfile(path)
        if reference.is_complex_data:
            with h5py.File(import_sigmf(path, tmp_path / "f.h5", force=True)) as file:
                assert_same(file["samples"][:, 0], reference.read_samples())
                assert file["samples"].attrs["sample_rate_hz"] == reference.sample_rate
            read += 1
        else:
            rate = reference.get_global_field("core:sample_rate")
            with pytest.raises(
                InputError, match="real-valued" + ("" if rate else ".*no sample rate")
            ):
                import_sigmf(path, tmp_path / "refused.h5")
    assert read


def test_results_as_csv(tmp_path):
    estimate = examples.estimate(1)
    names = ['天线, "1"\n', "=1+1", "@x", "-B"]
    renamed = dataclasses.replace(estimate, apertures=dict.fromkeys(names, estimate.apertures["B"]))
    with ResultWriter(tmp_path / "r.h5", SETUP) as writer:
        writer.append(renamed, index=7)
    with export(tmp_path / "r.h5", tmp_path / "r.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["aperture"] for row in rows] == [names[0], "'=1+1", "'@x", "'-B"]
    assert {key: cell for key, cell in rows[1].items() if cell} == {
        **{"snapshot": "7", "time_s": "0.05", "aperture": "'=1+1", "status": "undetermined"},
        **{"x_m": "1.0", "y_m": "1.0", "z_m": "0.25", "clock_offset_s": "2e-09"},
        **{"x_std_m": "0.001", "y_std_m": "0.002", "z_std_m": "0.003"},
        **{"clock_offset_std_s": "1e-12", "reason": "Add a link, or survey it."},
    }


def test_results_as_strict_json(tmp_path):
    estimate = examples.estimate(0)
    estimate.apertures["B"].covariance[3, 3:5] = np.inf, np.nan
    with ResultWriter(tmp_path / "r.h5", SETUP) as writer:
        writer.append(estimate)
    text = export(tmp_path / "r.h5", tmp_path / "r.json").read_text()
    (entry,) = json.loads(text, parse_constant=pytest.fail)["snapshots"]
    found = entry["apertures"]["B"]
    assert (found["position_m"], found["orientation_deg"]) == ([1, 0, 0.25], None)
    assert found["covariance"][3] == [0, 0, 0, None, None, 0, 0]
    assert "history" not in entry


@pytest.mark.parametrize(
    ("kind", "name", "message"),
    [
        ("raw", "a.csv", ".sigmf"),
        ("results", "a.txt", ".csv or .json"),
        ("snapshots", "a.csv", "estimate"),
    ],
)
def test_a_format_that_does_not_suit(tmp_path, kind, name, message):
    with pytest.raises(InputError, match=message):
        export(write(kind, tmp_path / "a.h5", 1), tmp_path / name)
