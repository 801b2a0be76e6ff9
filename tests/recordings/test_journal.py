import io
import random
import tempfile
from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from hwsync.recordings.journal import PAGE, Draft

places = st.integers(0, 4).flatmap(
    lambda page: st.integers(max(0, page * PAGE - 9), page * PAGE + 9)
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    size=places,
    writes=st.lists(st.tuples(places, places), max_size=5),
    span=st.tuples(places, places),
)
def test_a_draft_acts_as_a_file_and_touches_nothing_until_committed(size, writes, span):
    old = random.Random(size).randbytes(size)
    expected = io.BytesIO(old)
    with tempfile.TemporaryDirectory() as folder:
        path, journal = Path(folder, "file"), Path(folder, "journal")
        path.write_bytes(old)
        journal.touch()
        with io.FileIO(path, "r+") as file:
            draft = Draft(file)
            for either in (draft, expected):
                for seed, (offset, length) in enumerate(writes):
                    either.seek(offset)
                    either.write(random.Random(seed).randbytes(length + 1))
                either.seek(span[0])
            assert draft.read(span[1]) == expected.read(span[1])
            assert path.read_bytes() == old
            draft.commit(journal)
        assert path.read_bytes() == expected.getvalue()
        assert journal.read_bytes() == b""
