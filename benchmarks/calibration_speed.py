"""The cost of calibrating a snapshot, against that of reading its samples and taking their FFT.

python -m benchmarks.calibration_speed [--snapshots N]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import fft

from benchmarks.calibrated_accuracy import SCENARIOS, scenario
from hwsync.api.calibrate import make_calibrator
from hwsync.api.capture import capture
from hwsync.recordings.raw_file import RawReader


def transform(raw):
    """Single precision, in place, and one call for all receptions of a shape."""
    for shape in {each.samples.shape for each in raw.receptions}:
        alike = [each.samples for each in raw.receptions if each.samples.shape == shape]
        fft.fft(np.array(alike, np.float32).view(np.complex64)[..., 0], overwrite_x=True)


def median_seconds(reader, steps):
    """CPU time of reading a snapshot and passing it to each step, in turns."""
    times = np.zeros((5, len(reader), len(steps)))
    for place in np.ndindex(times.shape):
        start = time.process_time()
        steps[place[2]](reader.read(place[1]))
        times[place] = time.process_time() - start
    return np.median(times, axis=(0, 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snapshots", type=int, default=5)
    count = parser.parse_args().snapshots
    print("scenario       raw MB  read + FFT ms  read + calibrate ms  ratio")
    for name in SCENARIOS:
        with tempfile.TemporaryDirectory() as folder:
            path = capture(scenario(name, seed=0)[1], Path(folder, "raw.h5"), snapshots=count)
            with RawReader(path) as reader:
                calibrator = make_calibrator(reader.setup, reader.header, None)
                plain, ours = median_seconds(reader, [transform, calibrator])
                size = sum(each.samples.nbytes for each in reader.read(0).receptions)
        print(
            f"{name:14} {size / 1e6:6.2f} {plain * 1e3:14.1f} "
            f"{ours * 1e3:20.1f} {ours / plain:6.2f}"
        )


if __name__ == "__main__":
    main()
