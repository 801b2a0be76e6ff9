import errno
import os

import pytest

from hwsync.model.errors import InputError, StorageError
from hwsync.recordings.output import check_output, safe_output


def write(path, then=lambda: None, **options):
    with safe_output(path, **options) as temporary:
        assert temporary.suffix == path.suffix
        temporary.write_text("new")
        then()


@pytest.fixture
def old(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    return tmp_path / "a.txt"


def test_only_force_replaces_a_file(old):
    with pytest.raises(InputError, match=r"a\.txt exists.*--force"):
        write(old)
    seen = []
    write(old, lambda: seen.append(old.read_text()), force=True)
    assert (seen, old.read_text()) == (["old"], "new")
    assert list(old.parent.iterdir()) == [old]


def test_a_full_disk_leaves_the_old_file_and_no_other(old):
    def fill():
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(StorageError, match=r"a\.txt: No space.*Free some"):
        write(old, fill, force=True)
    assert old.read_text() == "old"
    assert list(old.parent.iterdir()) == [old]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "a.txt"
    with pytest.raises(InputError, match="exists"):
        write(path, lambda: path.write_text("theirs"))
    assert path.read_text() == "theirs"


def test_two_writers_do_not_share_a_name(tmp_path):
    with pytest.raises(InputError, match="another run"):
        write(tmp_path / "a.txt", lambda: write(tmp_path / "a.txt"))


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_not_replaced_under_any_name(old, link):
    link(old, old.with_name("b.txt"))
    with pytest.raises(InputError, match="also an input"):
        write(old.with_name("b.txt"), force=True, inputs=[old])


def test_an_output_goes_where_its_link_points(old):
    old.with_name("b.txt").symlink_to(old)
    write(old.with_name("b.txt"), force=True)
    assert old.read_text() == "new"


@pytest.mark.parametrize(
    ("name", "message"),
    [(".", "a folder"), ("no/a", "no folder"), ("pipe", "not a regular"), ("a.partial", "ending")],
)
def test_what_cannot_be_an_output(tmp_path, name, message):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, force=True)
