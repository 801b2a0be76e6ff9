"""From marginal beliefs to joint modes: one kernel of each belief, such that they fit together.

It is a max-product pass along the order in which the beliefs were reached. For every kernel of
every aperture that still has neighbours to come, the best joint choice that holds it is carried.
"""

import numpy as np

from hwsync.estimator.compiling import FAST, jit
from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import States
from hwsync.estimator.graph.geometry import compatibility
from hwsync.estimator.graph.priors import priors_of
from hwsync.estimator.graph.propagation import Belief, Propagation

_BEAM = 16  # joint choices that are carried besides


def joint_modes(graph: Propagation) -> States:
    """States of shape (mode, aperture), the likeliest first."""
    modes, first = _decoded(graph, graph.beliefs), graph.sweeps[0]
    if not graph.loopy or graph.scene.unknown.sum() > tuning.WHOLE_GRAPH:
        return modes
    if all(belief.narrow[0] for belief in first.values()):
        return modes
    # Round a loop, rings settle on one of their crossings. The first sweep still has them all.
    return States(np.concatenate([modes.values, _decoded(graph, first).values]))


def _decoded(graph: Propagation, beliefs: dict[int, Belief]) -> States:
    scene = graph.scene
    whole = scene.unknown.sum() <= tuning.WHOLE_GRAPH
    choices, scores = np.zeros((1, len(scene.names)), np.int8), np.zeros(1)
    to_come = [len(peers) for peers in graph.factors_between]
    done, retired, frontier = set(), [], list[int]()
    for aperture in graph.order:
        belief, peers = beliefs[aperture], graph.factors_between[aperture]
        done.add(aperture)
        for peer in peers:
            to_come[peer] -= 1
        closed = [] if whole else [each for each in frontier if not to_come[each]]
        frontier = [each for each in frontier if each not in closed]
        if not scene.unknown[aperture]:
            continue
        table = scores[:, None] + belief.log_bounds + 0.1 * belief.log_weights
        for peer in peers:
            if peer in done:
                table = table + _compatibility(graph, beliefs, peer, aperture)[choices[:, peer]]
        order = (-table).argsort(axis=None)
        ranked = table.take(order)
        order = order[: np.count_nonzero(ranked > ranked[0] - tuning.KEPT_GAP)]
        rows, kernels = np.divmod(order, table.shape[1])
        open_now = np.array([*frontier, aperture])
        if whole or to_come[aperture]:
            frontier.append(aperture)
        keys = choices[rows[:, None], open_now]
        keys[:, -1] = kernels
        kept = representatives(keys, _BEAM if whole else 1)
        # What differs only in apertures that are now closed can be judged for good.
        judged = representatives(choices[rows[:, None], closed], 0).tolist() if closed else []
        for row in set(judged).difference(kept.tolist()):
            differs = np.flatnonzero(choices[rows[row]] != choices[rows[0]])
            gap = ranked[0] - ranked[row]
            if gap < tuning.KEPT_GAP / 2 and not np.isin(differs, open_now).any():
                retired.append((gap, differs, choices[rows[row], differs]))
        choices, scores = choices[rows[kept]], ranked[kept]
        choices[:, aperture] = kernels[kept]

    if whole:  # those that put a narrow mode on trial come before the samples of a ring
        narrow = np.zeros(choices.shape, dtype=bool)
        for aperture, belief in beliefs.items():
            narrow[:, aperture] = belief.narrow[choices[:, aperture]]
        later = np.ones(len(choices), dtype=bool)
        later[representatives((choices + 1) * narrow, 0)] = False
        choices = choices[later.argsort(kind="stable")]
        choices = choices[: tuning.MOST_MODES * (1 if narrow[0, graph.order].all() else 3)]
    else:
        choices = choices[: tuning.MOST_MODES]
        for _, differs, kernels in sorted(retired, key=lambda each: each[0])[
            : len(scene.names) // 4
        ]:
            choices = np.r_[choices, choices[:1]]
            choices[-1, differs] = kernels
    return _states_of(scene, beliefs, choices)


@jit(**FAST)
def representatives(keys: np.ndarray, first: int) -> np.ndarray:
    """The `first` rows, and the first row that holds each value of each column; in order."""
    seen, rows, count = np.zeros((keys.shape[1], 128), np.bool_), np.zeros(len(keys), np.int64), 0
    for row in range(len(keys)):
        rows[count], new = row, row < first
        for column in range(keys.shape[1]):
            new |= not seen[column, keys[row, column]]
            seen[column, keys[row, column]] = True
        count += new
    return rows[:count]


def _compatibility(
    graph: Propagation, beliefs: dict[int, Belief], first: int, second: int
) -> np.ndarray:
    """The log of all factors between two apertures, shape (first's kernel, second's kernel)."""
    own, peer = beliefs[first], beliefs[second]
    return compatibility(
        graph.factors.tables,
        np.array(graph.factors_between[first][second]),
        own.states.values,
        own.covariances,
        peer.states.values,
        peer.covariances,
    )


def _states_of(scene: Scene, beliefs: dict[int, Belief], choices: np.ndarray) -> States:
    values = priors_of(scene).targets[None].repeat(len(choices), axis=0)  # for those not reached
    for aperture, belief in beliefs.items():
        values[:, aperture] = belief.states.values[choices[:, aperture]]
    return States(values)
