"""Setups whose `[simulation.truth]` plans the poses of some nodes of `equations`."""

import numpy as np
import tomli_w

from tests.support import equations as eq


def planned_table(nodes=None, **simulation):
    nodes = nodes or eq.reference_nodes()
    truth = {
        name: {key: np.asarray(getattr(node, key)).tolist() for key in eq.ANCHOR}
        for name, node in nodes.items()
    }
    return eq.setup_table(nodes) | {"simulation": {"truth": truth} | simulation}


def written(table, folder):
    path = folder / "plan.toml"
    path.write_text(tomli_w.dumps(table), encoding="utf-8")
    return path
