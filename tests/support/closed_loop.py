"""Capture, calibrate, estimate and transmit on simulated radios, with a probe at the target."""

from dataclasses import dataclass, replace

import numpy as np

from hwsync.api.live import open_live
from hwsync.estimator.coherent.beam import focus
from hwsync.model.beam import Beam
from tests.support import equations as eq
from tests.support import phases as ph
from tests.support.simulated import simulated_setup

_REPEATS = 8  # transmissions that are averaged, against the probe's own noise


@dataclass
class Loop:
    """The beam, and the probe's share of the ideal power with phase offsets undone and not."""

    beam: Beam
    focused: float
    unsynchronised: float


def close_loop(target_m, rng, **simulation):
    """The reference scenario with unknown phases. The estimate sees nothing of the probe."""
    nodes = ph.with_phases(eq.reference_nodes(), rng, given=())
    probe = eq.Node(target_m, [0, 0, 0], elements_m=np.zeros((1, 3)))
    setup = simulated_setup(
        nodes | {"probe": probe},
        capture={"common_frequency_reference": True},
        simulation={"seed": int(rng.integers(2**31))} | simulation,
    )
    blind = setup.model_copy(
        update={"simulation": None, "apertures": {name: setup.apertures[name] for name in nodes}}
    )
    with open_live(setup) as live:
        _, snapshot, _ = next(live.snapshots(1))
        links = tuple(link for link in snapshot.links if "probe" not in (link.rx, link.tx))
        beam = focus(blind, replace(snapshot, links=links), np.array(target_m), rng)

        def power(weights):
            fields = [live.send_weights(weights, "probe") for _ in range(_REPEATS)]
            return np.mean(np.abs(np.mean(fields, axis=0)) ** 2)

        # Calibration scales every element's direct path to one, and all of them add up at best.
        ideal = sum(len(node.elements_m) for node in nodes.values()) ** 2
        unaligned = {
            name: weights * np.exp(1j * nodes[name].phase_offset_rad)
            for name, weights in beam.weights.items()
        }
        return Loop(beam, power(beam.weights) / ideal, power(unaligned) / ideal)
