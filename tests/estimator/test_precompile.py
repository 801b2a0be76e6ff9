"""What is compiled ahead is what an estimate calls, and nothing is compiled twice."""

import subprocess
import sys

SCRIPT = """
import sys
import numpy as np
from numba.core.dispatcher import Dispatcher
from hwsync.estimator.precompile import precompile
from tests.support import equations as eq, estimates as es, flaws

def compiled():
    modules = [m for name, m in sys.modules.items() if name.startswith("hwsync.estimator.graph")]
    functions = {f for m in modules for f in vars(m).values() if isinstance(f, Dispatcher)}
    own = [f for f in functions if ".graph." in f.py_func.__module__]
    return {(f.py_func.__name__, str(s)) for f in own for s in f.signatures}

precompile()
before, rng = compiled(), np.random.default_rng(0)
nodes = es.room_nodes(rng)
es.estimate(nodes, flaws.jitter(eq.noisy_channels(nodes, rng, 10, eq.room_channel), rng))
assert len(before) > 10
assert compiled() == before, sorted(name for name, _ in compiled() - before)
"""


def test_an_estimate_compiles_no_more_of_the_graph(pytestconfig):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
