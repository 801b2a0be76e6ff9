"""What is compiled ahead is what an estimate calls, and nothing is compiled twice."""

import subprocess
import sys

SCRIPT = """
import sys
import numpy as np
from numba.core.dispatcher import Dispatcher
from hwsync.estimator.precompile import precompile
from tests.support import equations as eq, estimates as es, flaws

def compiled(*parts):
    modules = [m for name, m in sys.modules.items() if name.startswith("hwsync.estimator")]
    functions = {f for m in modules for f in vars(m).values() if isinstance(f, Dispatcher)}
    own = [f for f in functions if any(part in f.py_func.__module__ for part in parts)]
    return {(f.py_func.__name__, str(s)) for f in own for s in f.signatures}

precompile()
graph, rng = compiled(".graph."), np.random.default_rng(0)
nodes = es.room_nodes(rng)
es.estimate(nodes, eq.noisy_channels(nodes, rng, 10, eq.spherical_channel))
links = compiled(".links.")
room = eq.noisy_channels(nodes, rng, 10, eq.room_channel)
es.estimate(nodes, flaws.coupling(flaws.jitter(room, rng), rng))
assert len(graph) > 10
late = compiled(".graph.", ".links.") - graph - links
assert not late, sorted(name for name, _ in late)
"""


def test_neither_the_graph_nor_a_first_echo_compiles_more(pytestconfig):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
