import json
import tarfile

import numpy as np
import pytest
import sigmf

from hwsync.api.export import export
from hwsync.api.import_ import import_sigmf
from hwsync.model.errors import InputError
from hwsync.recordings.sigmf_in import open_sigmf
from tests.recordings import examples

COUNTS = examples.counts(0, 20, 2, 2).astype("<i2")
SAMPLES = COUNTS @ [1, 1j] / 32768


def save(meta, data, captures=(), annotations=(), ending=".sigmf-data", **fields):
    def core(entry):
        return {f"core:{key}": value for key, value in entry.items()}

    usual = {"datatype": "ci16_le", "sample_rate": 1e6, "version": "1.2.0", "num_channels": 2}
    lists = {"captures": list(map(core, captures)), "annotations": list(map(core, annotations))}
    meta.write_text(json.dumps({"global": core(usual | fields)} | lists))
    meta.with_suffix(ending).write_bytes(data)
    return meta


def assert_holds_the_samples(path, folder):
    with open_sigmf(path, folder) as recording:
        assert recording.shape == (20, 2)
        np.testing.assert_array_equal(recording.read(0, 20), SAMPLES)
        np.testing.assert_array_equal(recording.read(5, 9), SAMPLES[5:14])
    exported = sigmf.fromfile(export(import_sigmf(path, folder / "a.h5"), folder / "out.sigmf"))
    np.testing.assert_array_equal(exported.read_samples(), SAMPLES)


@pytest.mark.parametrize("dataset", [{}, {"dataset": "a.sigmf-data"}])
def test_a_header_and_a_footer_are_no_samples(tmp_path, dataset):
    data, captures = (
        b"HEADER.." + COUNTS.tobytes() + b"END",
        [{"sample_start": 0, "header_bytes": 8}],
    )
    path = save(tmp_path / "a.sigmf-meta", data, captures, trailing_bytes=3, **dataset)
    assert_holds_the_samples(path, tmp_path)


@pytest.mark.filterwarnings("ignore:Data source")  # the library takes indices to be relative
@pytest.mark.parametrize("offset", [0, 1000])
def test_indices_count_from_the_offset_and_headers_may_lie_between_samples(tmp_path, offset):
    data = b"one" + COUNTS[:8].tobytes() + b"other" + COUNTS[8:].tobytes()
    captures = [
        {"sample_start": offset, "header_bytes": 3},
        {"sample_start": offset + 8, "header_bytes": 5},
    ]
    path, last = tmp_path / "a.sigmf-meta", [{"sample_start": offset + 15, "sample_count": 5}]
    assert_holds_the_samples(save(path, data, captures, last, offset=offset), tmp_path)
    with pytest.raises(InputError, match=r"truncated.*19 samples, and its metadata speak of 20"):
        import_sigmf(save(path, data[:-8], captures, last, offset=offset), tmp_path / "b.h5")


@pytest.mark.filterwarnings("ignore:Data source")
def test_an_offset_with_annotations(tmp_path):
    notes = [{"sample_start": 1000, "sample_count": 20}]
    path = save(tmp_path / "a.sigmf-meta", COUNTS.tobytes(), (), notes, offset=1000)
    assert_holds_the_samples(path, tmp_path)


@pytest.mark.parametrize("ending", [".SIGMF-DATA", ".Sigmf-Data"])
@pytest.mark.parametrize("named", ["meta", "data", "archive"])
def test_endings_in_any_case(tmp_path, ending, named):
    meta = save(tmp_path / "A.SIGMF-META", COUNTS.tobytes(), ending=ending)
    paths = {"meta": meta, "data": meta.with_suffix(ending), "archive": tmp_path / "A.SIGMF"}
    with tarfile.open(paths["archive"], "w") as archive:
        for part in ("meta", "data"):
            archive.add(paths[part], paths[part].name)
    assert_holds_the_samples(paths[named], tmp_path)
    assert export(tmp_path / "a.h5", tmp_path / "B.SIGMF-META").exists()


@pytest.mark.parametrize("kind", ["f32", "f64", "i32", "i16", "u32", "u16", "i8", "u8"])
def test_each_datatype_reads_as_the_library_reads_it(tmp_path, kind):
    size = int(kind[1:]) // 8
    stored = (examples.counts(0, 80) * 65000).astype(f">{kind[0]}{size}")
    datatype = f"c{kind}{'_be' * (size > 1)}"
    path = save(tmp_path / "a.sigmf-meta", stored.tobytes(), datatype=datatype)
    with open_sigmf(path, tmp_path) as recording:
        np.testing.assert_array_equal(recording.read(0, 20), sigmf.fromfile(path).read_samples())


def test_metadata_without_samples(tmp_path):
    path = save(tmp_path / "a.sigmf-meta", b"", ending=".other", metadata_only=True)
    with pytest.raises(InputError, match="is metadata only"):
        import_sigmf(path, tmp_path / "a.h5")


def test_a_tilde_stands_for_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    save(tmp_path / "a.sigmf-meta", COUNTS.tobytes())
    import_sigmf("~/a.sigmf-data", "~/a.h5")
    export("~/a.h5", "~/b.sigmf")
    assert (tmp_path / "b.sigmf").exists()
