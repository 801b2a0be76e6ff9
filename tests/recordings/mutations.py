"""Good files of every kind, ways to spoil them, and the commands that read each."""

import json
import re

import h5py
import numpy as np

from hwsync.api.calibrate import calibrate, solve_calibration
from hwsync.api.capture import capture
from hwsync.api.estimate import estimate
from hwsync.api.export import export
from hwsync.api.import_ import import_sigmf
from tests.recordings import examples
from tests.recordings.matlab_files import save_v7, save_v73

SETUP = """carrier_hz = 6e9
[pilots]
bandwidth_hz = 200e6
bins = 5
[capture]
common_frequency_reference = true
[prior]
position_min_m = [-2.5, -2.5, -1.0]
position_max_m = [2.5, 2.5, 1.0]
clock_offset_min_s = -3e-9
clock_offset_max_s = 3e-9
[apertures.A]
array = { columns = 2, rows = 1, spacing_wavelengths = 0.5 }
radio = { driver = "sim" }
position_m = [0.0, 0.0, 0.0]
orientation_deg = [10.0, 0.0, 0.0]
clock_offset_s = 0.0
[apertures.B]
array = { elements_m = [[0.0, 0.0, 0.0], [0.0, 0.02, 0.0], [0.0, 0.0, 0.02]] }
radio = { driver = "sim" }
pattern = "isotropic"
[simulation]
snr_db = 20.0
[simulation.truth.B]
position_m = [1.0, 0.2, 0.1]
orientation_deg = [170.0, 5.0, 0.0]
clock_offset_s = 1e-9
"""

# By file, the command lines that read it. {} is the spoiled copy.
_IMPORT = ["import {} --setup lab.toml -o out.h5", "estimate out.h5"]
_RECOVER = "recover {} -o out-recovered.h5"
COMMANDS = {
    "lab.toml": [
        "info {}",
        "import in.npz --setup {} -o out.h5",
        "estimate out.h5",
        "capture {} -o out2.h5",
        "calibrate out2.h5 -o out3.h5",
    ],
    "raw.h5": ["info {}", _RECOVER, "calibrate {} -o out.h5", "export {} -o out.sigmf"],
    "snapshots.h5": ["info {}", _RECOVER, "estimate {} --json"],
    "results.h5": ["info {}", _RECOVER, "export {} -o out.csv"],
    "calibration.h5": ["info {}", "calibrate raw.h5 --calibration {} -o out.h5"],
    "samples.h5": ["info {}", "export {} -o out.sigmf"],
    "in.npz": _IMPORT,
    "v6.mat": _IMPORT,
    "v7.mat": _IMPORT,
    "v73.mat": _IMPORT,
    "in.s5p": ["import {} --setup lab.toml --ports A=1,2 --ports B=3-5 -o out.h5"],
    "in.sigmf": ["import {} -o out.h5"],
    "in.sigmf-meta": ["import {} -o out.h5", "info out.h5", "calibrate out.h5 -o out2.h5"],
}
_TEXT = (".toml", ".s5p", ".sigmf-meta")
_VALUES = (
    *("0", "-1", "1e308", "-1e308", "1e-320", "inf", "nan", "NaN", "9" * 30, "0.5", "3", "true"),
    *("null", '""', '"x"', '"\\u001b"', '"天"', "[]", "[[]]", "[1]", "{}", "1979-05-27"),
)


def make_files(folder):
    """Write one good file for each name in COMMANDS."""
    (folder / "lab.toml").write_text(SETUP)
    raw = capture(folder / "lab.toml", folder / "raw.h5", snapshots=2)
    solve_calibration(raw, folder / "calibration.h5")
    estimate(calibrate(raw, folder / "snapshots.h5"), folder / "results.h5")
    export(raw, folder / "in.sigmf")
    metadata = json.loads(export(raw, folder / "in.sigmf-meta").read_text())
    plain = {key: value for key, value in metadata["global"].items() if key.startswith("core:")}
    plain |= {"core:dataset": "in.sigmf-data"}
    (folder / "plain.sigmf-meta").write_text(json.dumps(metadata | {"global": plain}))
    import_sigmf(folder / "plain.sigmf-meta", folder / "samples.h5")
    arrays = examples.channel_arrays(1)
    np.savez(folder / "in.npz", **arrays)
    save_v7(folder / "v6.mat", arrays, compressed=False)
    save_v7(folder / "v7.mat", arrays)
    save_v73(folder / "v73.mat", arrays)
    rows = [f"{hz} " + "0.5 10 " * 25 for hz in examples.FREQUENCIES_HZ]
    (folder / "in.s5p").write_text("\n".join(["# Hz S MA R 50", *rows]))


def spoiled_copy(source, rng):
    """A copy beside `source` with some fault that `rng`, a random.Random, picks."""
    for earlier in source.parent.glob("out*"):
        earlier.unlink()
    path, data = source.with_stem("spoiled"), source.read_bytes()
    if source.suffix == ".sigmf-meta":
        path.with_suffix(".sigmf-data").write_bytes(source.with_suffix(".sigmf-data").read_bytes())
    if source.suffix in _TEXT and rng.random() < 0.85:
        path.write_text(_edited(data.decode(), rng), "utf-8")
    elif source.suffix == ".h5" and rng.random() < 0.4:
        path.write_bytes(data)
        _rearrange(path, rng)
    else:
        path.write_bytes(_garbled(bytearray(data), rng))
    return path


def _garbled(data, rng):
    for _ in range(rng.choice([1, 1, 2, 8])):
        # Headers lie at both ends, and matter more than their size says.
        at = rng.choice([rng.randrange(len(data) + 1), rng.randrange(400), -rng.randrange(400)])
        size = rng.choice([1, 1, 4, 64, 4096])
        fault = rng.choice(["random", "random", "random", "zeros", "ones", "cut", "gap"])
        part = slice(at, None) if fault == "cut" else slice(at, at + size)
        filling = {"random": rng.randbytes(size), "zeros": bytes(size), "ones": b"\xff" * size}
        data[part] = filling.get(fault, b"")[: len(data[part])]
    return data


def _edited(text, rng):
    lines = text.split("\n")
    worded = [i for i, line in enumerate(lines) if re.search(r"[a-df-z]", line)]
    at = rng.choice(worded if rng.random() < 0.8 else range(len(lines)))
    tokens = list(re.finditer(r'-?\d[\d.e+-]*|(?<=[=:] )("[^"]*"|\w+)', lines[at]))
    fault = rng.random()
    if fault < 0.7 and tokens:
        start, stop = rng.choice(tokens).span()
        lines[at] = lines[at][:start] + rng.choice(_VALUES) + lines[at][stop:]
    elif fault < 0.85:
        lines.insert(rng.randrange(len(lines)), lines.pop(at) * rng.choice([0, 1]))
    else:
        cut = rng.randrange(len(lines[at]) + 1)
        lines[at] = lines[at][:cut] + rng.choice('x"[]{}=,.# ') + lines[at][cut + 1 :]
    return "\n".join(lines)


def _rearrange(path, rng):
    """What a user does with h5py: the file stays valid HDF5."""
    with h5py.File(path, "r+") as file:
        names = ["/"]
        file.visit(names.append)
        name = rng.choice(names)
        value = rng.choice([0, -1, 2**40, 0.5, np.nan, np.bytes_("x"), "x", np.ones((2, 2)), []])
        if keys := list(file[name].attrs) if name == "/" or rng.random() < 0.5 else []:
            del file[name].attrs[key := rng.choice(keys)]
            if rng.random() < 0.8:
                file[name].attrs[key] = value
        else:
            del file[name]
            if rng.random() < 0.7:
                file[name] = rng.choice(
                    [value, file[rng.choice(["/", *file])], h5py.SoftLink("/x")]
                )
