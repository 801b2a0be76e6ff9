"""Large sparse networks of the nodes of `equations`."""

import numpy as np

from tests.support import equations as eq
from tests.support import estimates as es

PITCH_M = 1.6  # each aperture has the square of this to itself, on average


def floor(count, rng, neighbours=6, anchor_every=60):
    """Apertures at random over a square floor, their links (rx, tx), and the prior's box.

    Each is linked both ways to its nearest `neighbours`, which gives about one more. Anchors lie
    at random too; there are at least two.
    """
    side_m = PITCH_M * np.sqrt(count)
    box_m = np.array([[0, 0, -1], [side_m, side_m, 1]])
    nodes = {f"N{number}": es.random_agent(rng, box_m) for number in range(count)}
    for node in list(nodes.values())[: max(2, -(-count // anchor_every))]:
        node.known, node.clock_offset_s = eq.ANCHOR, 0.0
    return nodes, nearest_pairs(nodes, neighbours), box_m


def nearest_pairs(nodes, neighbours):
    """Both directions between each node and its nearest `neighbours`."""
    names, places_m = list(nodes), np.array([node.position_m for node in nodes.values()])
    nearest = np.linalg.norm(places_m[:, None] - places_m, axis=2).argsort(axis=1)
    pairs = {(a, b) for a in range(len(names)) for b in nearest[a, 1 : 1 + neighbours]}
    return [(names[a], names[b]) for a, b in sorted(pairs | {(b, a) for a, b in pairs})]
