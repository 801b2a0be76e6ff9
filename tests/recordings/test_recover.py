"""benchmarks/damage.py tries many more places."""

import errno
import io
import random
import shutil
from pathlib import Path

import h5py
import pytest

from hwsync.api.info import info
from hwsync.api.recover import recover
from hwsync.cli.recover import command
from hwsync.model.errors import InputError
from hwsync.recordings import salvage
from tests.recordings import damage, examples
from tests.recordings.examples import KINDS, SETUP, assert_same, write

DATA = Path(__file__).parent / "data"


def originals(kind, count):
    return [(KINDS[kind][2](index), examples.truth(index)) for index in range(count)]


def found_in(path, expected):
    try:
        return damage.salvaged(path, expected)
    except InputError:
        return set()


@pytest.mark.parametrize("fault", [damage.zeroed, damage.cut])
@pytest.mark.parametrize("kind", KINDS)
def test_a_snapshot_is_lost_only_with_its_measured_bytes(tmp_path, kind, fault):
    path = write(kind, tmp_path / "a.h5", 3)
    good, spans, expected = path.read_bytes(), damage.measured_bytes(path), originals(kind, 3)
    edges = [max(stop for _, stop in own) for own in spans]
    for at in [*range(0, len(good), 2500), *edges, spans[1][0][0] - damage.BLOCK]:
        data, span = fault(good, at)
        path.write_bytes(data)
        assert found_in(path, expected) >= damage.untouched(spans, span), at


@pytest.mark.parametrize("fault", [damage.zeroed, damage.cut])
@pytest.mark.parametrize("kind", KINDS)
def test_a_file_without_records_loses_only_the_snapshots_that_are_touched(tmp_path, kind, fault):
    source, path = DATA / f"{kind}-v1-long.h5", tmp_path / "a.h5"
    good, spans, expected = source.read_bytes(), damage.appended_bytes(source), originals(kind, 10)
    with h5py.File(source) as file:  # the end of the root group lies next to the backup
        backup = h5py.h5o.get_info(file["backup"].id).addr
    # In so small a file one block can cover both headers, so start behind the first.
    for at in range(backup, len(good), 3500):
        data, span = fault(good, at)
        path.write_bytes(data)
        assert found_in(path, expected) >= damage.untouched(spans, span), at


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("recorded", [False, True])
def test_the_superblock_the_root_and_every_index_can_go(tmp_path, kind, recorded):
    path = write(kind, tmp_path / "a.h5", 10) if recorded else DATA / f"{kind}-v1-long.h5"
    data = bytes(100) + path.read_bytes()[100:]
    for signature in (b"FRHP", b"BTHD", b"EAHD"):
        data = data.replace(signature, bytes(4))
    (tmp_path / "bad.h5").write_bytes(data)
    found = recover(tmp_path / "bad.h5", tmp_path / "new.h5")
    assert (found.recovered, found.lost, found.count_known) == (tuple(range(10)), (), False)
    assert info(found).whole
    with KINDS[kind][1](found) as reader:
        assert_same(list(map(reader.verify, range(len(reader)))), originals(kind, 10))
        assert reader.setup.apertures == SETUP.apertures
        if kind == "raw":
            assert_same(reader.header, examples.raw_header())


def test_a_wrong_digit_in_the_list_of_snapshots_doubles_none(tmp_path):
    data = (DATA / "snapshots-v1-long.h5").read_bytes().replace(b"\x06000003", b"\x06000007")
    (tmp_path / "a.h5").write_bytes(data)
    assert recover(tmp_path / "a.h5", tmp_path / "new.h5").recovered == tuple(range(10))


def test_an_old_file_that_was_resumed_comes_back_whole(tmp_path):
    path = Path(shutil.copy(DATA / "snapshots-v1.h5", tmp_path))
    path.write_bytes(write("snapshots", path, 4, resume=True).read_bytes()[:-1])
    assert found_in(path, originals("snapshots", 4)) == {0, 1, 2, 3}


def test_a_file_that_was_resumed_while_empty_has_its_frequencies_twice(tmp_path):
    path = write("snapshots", write("snapshots", tmp_path / "a.h5", 0), 2, resume=True)
    examples.flip(path, examples.FREQUENCIES_HZ)
    path.write_bytes(path.read_bytes()[:-1])
    assert found_in(path, originals("snapshots", 2)) == {0, 1}


def test_bytes_that_a_copy_skipped_cost_only_their_snapshot(tmp_path):
    path = write("raw", tmp_path / "a.h5", 4)
    at, data = damage.measured_bytes(path)[1][0][0], path.read_bytes()
    path.write_bytes(data[:at] + data[at + 512 :])
    assert found_in(path, originals("raw", 4)) == {0, 2, 3}


def test_snapshots_of_another_recording_are_left_out(tmp_path):
    path, other = write("raw", tmp_path / "a.h5", 2), write("raw", tmp_path / "b.h5", 4)
    path.write_bytes(path.read_bytes() + other.read_bytes()[path.stat().st_size :])
    assert found_in(path, originals("raw", 4)) == {0, 1}


def test_a_block_that_the_disk_cannot_read(tmp_path, monkeypatch):
    class Failing(io.FileIO):
        def read(self, size):
            if self.tell() < damage.BLOCK:
                raise OSError(errno.EIO, "Input/output error")
            return super().read(size)

    path = write("raw", tmp_path / "a.h5")
    for module in ("salvage", "reader", "container"):
        monkeypatch.setattr(f"hwsync.recordings.{module}.open_input", Failing)
    with salvage.Salvage(path) as left:
        assert_same([left.read(i).item for i in range(3)], [*map(examples.raw_snapshot, range(3))])


@pytest.mark.parametrize("kind", KINDS)
def test_random_bytes_never_give_wrong_data(tmp_path, kind):
    path, rng = write(kind, tmp_path / "a.h5", 3), random.Random(kind)
    for good, count in ((path.read_bytes(), 3), ((DATA / f"{kind}-v1-long.h5").read_bytes(), 10)):
        for _ in range(4):
            data = bytearray(good)
            for at in rng.sample(range(len(data)), 12):
                data[at] ^= 1 << rng.randrange(8)
            path.write_bytes(data)
            assert found_in(path, originals(kind, count)) <= set(range(count))


def test_the_command_says_what_is_lost_and_the_new_file_keeps_the_old_numbers(tmp_path, capsys):
    path = write("snapshots", tmp_path / "a.h5", 6, provenance={"seed": 4})
    examples.flip(path, examples.snapshot(1).links[0].channel)
    path.write_bytes(before := path.read_bytes()[: damage.measured_bytes(path)[4][0][0]])
    command([str(path), "-o", str(tmp_path / "new.h5")], standalone_mode=False)
    assert "with 3 of 6 snapshots.\nLost: 1, 4 to 5.\n" in capsys.readouterr().err
    assert path.read_bytes() == before
    with KINDS["snapshots"][1](tmp_path / "new.h5") as reader:
        assert list(map(reader.source_index, range(3))) == [0, 2, 3]
        assert reader.provenance == {"seed": 4, "recovered_from": "a.h5"}
    with h5py.File(tmp_path / "new.h5") as file:
        assert_same(file["channels/A_from_B"][1], examples.snapshot(2).links[0].channel)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data[:-1],
        lambda data: damage.zeroed(data, 0)[0],
        lambda data: b"?" + data[1:],
        lambda data: damage.zeroed(data, 60)[0],
        lambda data: data[:-3000] + bytes(3000),
    ],
)
def test_messages_about_damage_name_the_command(tmp_path, spoil):
    path = write("raw", tmp_path / "a.h5", 2)
    path.write_bytes(spoil(path.read_bytes()))
    with (
        pytest.raises(InputError, match=r"`hwsync recover \S*a\.h5 -o NEW\.h5`"),
        KINDS["raw"][1](path) as reader,
    ):
        reader.read(1)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"", "is empty"),
        (b"x,y\n1,2\n" * 9, "not one of hwsync's"),
        (bytes(9000), "no whole copy"),
        ((DATA / "raw-v1.h5").read_bytes()[:900], "no whole copy"),
        ((DATA / "calibration-v1.h5").read_bytes(), "holds a calibration, so it has no snapshots"),
        ((DATA / "calibration-v1.h5").read_bytes()[:-9], "holds a calibration, so it has no snap"),
        ((DATA / "raw-v1-long.h5").read_bytes()[:10000], "no intact snapshot"),
    ],
    ids=range(7),
)
def test_a_file_with_nothing_to_recover_leaves_nothing(tmp_path, contents, message):
    (path := tmp_path / "a.h5").write_bytes(contents)
    with pytest.raises(InputError, match=message):
        recover(path, tmp_path / "new.h5")
    assert list(tmp_path.iterdir()) == [path]


def test_the_damaged_file_is_never_replaced(tmp_path):
    path = write("raw", tmp_path / "a.h5", 1)
    with pytest.raises(InputError, match="also an input"):
        recover(path, path, force=True)
