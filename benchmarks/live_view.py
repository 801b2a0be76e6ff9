"""What the live view costs `hwsync run` with a browser attached, and whether memory stays flat.

python -m benchmarks.live_view [--snapshots N] [--rounds N]

Two runs of the reference scenario are open at once, one with the view and headless Chromium. They
take turns of four seconds, so that other load on the machine falls on both alike.
"""

import argparse
import contextlib
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil

import hwsync
from tests.support import browser

TURN_S = 4.0
WARM_UP = 20  # snapshots
# On a busy machine, only the last two say what the view costs.
MEASURES = ("wall time", "wall time less waits for a core", "CPU time of the run")


class Run:
    """`hwsync run` in a process, which can be held between turns."""

    def __init__(self, setup, folder, *flags):
        command = [sys.executable, "-m", "hwsync", "run", setup, "-o", folder, "--jsonl", *flags]
        self.process = psutil.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        self.marks = []  # at each snapshot: the times of MEASURES
        threading.Thread(target=self._count, daemon=True).start()

    def _count(self):
        with contextlib.suppress(psutil.Error, OSError):
            for _ in self.process.stdout:
                waited_ns = Path(f"/proc/{self.process.pid}/schedstat").read_text().split()[1]
                now_s = time.monotonic()
                self.marks.append((now_s, now_s - int(waited_ns) / 1e9, cpu_s(self.process)))

    def until(self, count):
        while len(self.marks) < count:
            if self.process.poll() is not None:
                sys.exit(self.process.stderr.read())
            time.sleep(0.05)

    def turn(self):
        """The MEASURES of a snapshot, in s, over one turn."""
        first = len(self.marks)
        self.process.resume()
        time.sleep(TURN_S)
        self.until(first + 3)
        self.process.suspend()
        (start, *_, end), count = self.marks[first:], len(self.marks) - first - 1
        return [(after - before) / count for before, after in zip(start, end, strict=True)]

    def close(self):
        self.process.send_signal(signal.SIGTERM)
        self.process.resume()
        self.process.wait()


def cpu_s(*processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def speed(plain, viewed, server, rounds):
    chromium = [it for it in psutil.Process().children(True) if "chromium" in it.name()]
    turns, shares = [], []
    for _ in range(rounds):
        time.sleep(2.0)  # the page draws its last frame, which is not the plain run's to bear
        without = plain.turn()
        before = time.monotonic(), cpu_s(server), cpu_s(*chromium)
        turns.append((without, viewed.turn()))
        spent_s = time.monotonic() - before[0]
        shares.append([cpu_s(server) - before[1], cpu_s(*chromium) - before[2]])
        shares[-1] = [each / spent_s for each in shares[-1]]
    print(f"ms a snapshot, medians of {rounds} turns   plain    view   ratio (quartiles)")
    for column, title in enumerate(MEASURES):
        without, with_view = ([turn[side][column] for turn in turns] for side in (0, 1))
        low, ratio, high = statistics.quantiles(
            [b / a for a, b in zip(without, with_view, strict=True)]
        )
        print(
            f"{title:36} {1e3 * statistics.median(without):6.1f} "
            f"{1e3 * statistics.median(with_view):7.1f} {ratio:7.3f} ({low:.2f} to {high:.2f})"
        )
    own, browsers = map(statistics.median, zip(*shares, strict=True))
    print(f"share of a core: the view's process {own:.0%}, Chromium {browsers:.0%}")


def memory(viewed, server, page, snapshots):
    session = page.context.new_cdp_session(page)
    print("snapshots   shown   run (MB)   view's process (MB)   page's heap (MB)")
    viewed.process.resume()
    for quarter in range(1, 5):
        viewed.until(snapshots * quarter // 4)
        count, shown = len(viewed.marks), page.get_attribute("body", "data-shown")
        run_mb, server_mb = (each.memory_info().rss / 1e6 for each in (viewed.process, server))
        session.send("HeapProfiler.collectGarbage")
        heap_mb = session.send("Runtime.getHeapUsage")["usedSize"] / 1e6
        print(f"{count:9} {shown:>7} {run_mb:10.1f} {server_mb:21.1f} {heap_mb:18.1f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snapshots", type=int, default=2000, help="1.1 MB of disk each")
    parser.add_argument("--rounds", type=int, default=12)
    options = parser.parse_args()
    with contextlib.ExitStack() as resources:
        folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))
        setup = hwsync.init(folder / "lab.toml")
        walk = "velocity_m_per_s = [0.008, 0.004, 0.0]"
        setup.write_text(setup.read_text().replace("# velocity_m_per_s", f"{walk}  #"))
        plain = resources.enter_context(contextlib.closing(Run(setup, folder / "plain")))
        plain.until(WARM_UP)
        plain.process.suspend()
        viewed = Run(setup, folder / "viewed", "--view", "--listen", "0")
        resources.callback(viewed.close)
        address = viewed.process.stderr.readline().split()[-1]
        viewed.until(WARM_UP)
        viewed.process.suspend()
        [server] = viewed.process.children()
        page, _ = resources.enter_context(browser.opened(address, width=1440))
        speed(plain, viewed, server, options.rounds)
        print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
        if options.snapshots:
            memory(viewed, server, page, options.snapshots)


if __name__ == "__main__":
    main()
