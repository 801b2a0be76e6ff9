"""The default method on networks that are too large to solve every mode as a whole."""

import numpy as np
import pytest

from hwsync.estimator import inference
from hwsync.estimator.core.states import States
from tests.support import equations as eq
from tests.support import estimates as es
from tests.support import networks


@pytest.mark.parametrize(("count", "anchor_every", "edge"), [(30, 10, 0.6), (120, 60, 0.5)])
def test_a_part_that_settled_as_its_mirror_image_is_unfolded(
    monkeypatch, count, anchor_every, edge
):
    rng = np.random.default_rng(0)
    nodes, pairs, box_m = networks.floor(count, rng, anchor_every=anchor_every)
    channels = eq.noisy_channels(nodes, rng, 10, eq.spherical_channel, pairs)
    beyond = [not n.known and n.position_m[0] > edge * box_m[1, 0] for n in nodes.values()]
    assert sum(beyond) > 5
    joint_modes = inference.joint_modes

    def folded_once(graph):
        monkeypatch.setattr(inference, "joint_modes", joint_modes)
        best = joint_modes(graph)[0]
        part, up, front = best[beyond], np.diag([1, 1, -1]), np.diag([-1, 1, 1])
        image = States.of(part.position_m @ up, up @ part.world_from_array @ front, part.clock_m)
        return best.replacing(beyond, image)[None]

    monkeypatch.setattr(inference, "joint_modes", folded_once)
    monkeypatch.setattr(inference, "_search_was_rough", lambda *_: False)  # as with a small part
    es.assert_right(es.estimate(nodes, channels, box_m=box_m), nodes)
