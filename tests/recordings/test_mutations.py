"""Spoiled files end in a result or one message. benchmarks/bad_input.py tries many more."""

import faulthandler
import random

import pytest

from hwsync.model.errors import InputError
from hwsync.recordings.reader import DamagedSnapshot
from tests.recordings import examples, mutations


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mutations")
    mutations.make_files(folder)
    return folder


@pytest.fixture(autouse=True)
def _no_hang():
    """A hang inside a C library takes no signal, so only ending the process reports it."""
    faulthandler.dump_traceback_later(120, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.mark.parametrize("name", mutations.COMMANDS)
def test_no_traceback_and_no_hang(folder, hwsync_cli, monkeypatch, name):
    monkeypatch.chdir(folder)
    refused = 0
    for seed in range(40 if name == "lab.toml" else 10):
        path = mutations.spoiled_copy(folder / name, random.Random(f"{name} {seed}"))
        for line in mutations.COMMANDS[name]:
            result = hwsync_cli(*line.format(path.name).split())
            assert result.exit_code in (0, 2, 3), (seed, line, result.stderr)
            assert result.stderr.count("Error: ") == (result.exit_code == 2), (seed, line)
            refused += result.exit_code == 2
    assert refused
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize("kind", examples.KINDS)
def test_a_flipped_bit_never_changes_what_is_read(tmp_path, kind):
    path = examples.write(kind, tmp_path / "a.h5", 2)
    _, reader, make = examples.KINDS[kind]
    good, rng, outcomes = path.read_bytes(), random.Random(kind), set()
    for _ in range(40):
        data = bytearray(good)
        data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        path.write_bytes(data)
        try:
            with reader(path) as file:
                assert (len(file), file.setup) == (2, examples.SETUP)
                examples.assert_same(file.verify(1), (make(1), examples.truth(1)))
            outcomes.add("read")
        except InputError as error:
            outcomes.add("one snapshot" if isinstance(error, DamagedSnapshot) else "refused")
    assert outcomes >= {"read", "one snapshot"}
