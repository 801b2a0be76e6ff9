"""The reference scenario with plane waves from the equations, as the speed benchmarks use it."""

import numpy as np

from hwsync.model.geometry import SPEED_OF_LIGHT, State, turn_between
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot
from tests.support import equations
from tests.support.scenes import snapshot_of, states_of

_NODES = equations.reference_nodes()
SETUP = Setup.model_validate(equations.setup_table(_NODES))
TRUTH = states_of(_NODES)


def reference_case(run: int) -> tuple[Setup, Snapshot, np.random.Generator]:
    """The arguments of an estimator for one run at 10 dB."""
    rng = np.random.default_rng(run)
    return SETUP, snapshot_of(equations.noisy_channels(_NODES, rng)), rng


def offset(name: str, found: State) -> np.ndarray:
    """From an estimate to the truth: position (m), local rotation vector (rad), clock (m)."""
    truth = TRUTH[name]
    turn = turn_between(found.world_from_array, truth.world_from_array)
    clock_m = SPEED_OF_LIGHT * (truth.clock_offset_s - found.clock_offset_s)
    return np.hstack([truth.position_m - found.position_m, turn, clock_m])
