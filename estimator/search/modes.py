"""The modes among stacked particles: telling them apart, and their mirror images."""

import itertools

import numpy as np

from hwsync.estimator import states as st

_CELL = 0.15


def first_in_each_cell(particles: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """One index for each group of particles, shape (particle, slot, 13), that nearly coincide."""
    cells = np.rint((particles - particles[0]).reshape(len(particles), -1) / _CELL)
    # Square roots of distinct numbers weigh the coordinates, so that sums seldom collide.
    keys = cells @ np.sqrt(np.arange(cells.shape[1]) + np.pi) + np.e * parents
    return np.unique(keys, return_index=True)[1]


def distinct_modes(
    states: np.ndarray, cost: np.ndarray, margin: float, most: int, same: float = 0.08
) -> np.ndarray:
    """Indices, best first, of the particles within `margin` of the best that differ.

    Particles closer than `same`, in m or as a change of the rotation matrix, are one mode.
    When there are more than `most`, the apertures take turns to keep their next best state, so
    that one with many modes cannot crowd out another's. Mere recombinations come last.
    """
    order = np.argsort(cost, kind="stable")
    order = order[cost[order] <= cost[order[0]] + margin]
    offsets = (states[order] - states[order[0]]).swapaxes(0, 1)
    offsets = offsets[(offsets**2).sum(axis=2).max(axis=1) > (same / 2) ** 2]
    size = (offsets**2).sum(axis=2)
    alike = size[:, :, None] + size[:, None] - 2 * offsets @ offsets.swapaxes(1, 2) < same**2
    earlier = np.tri(len(order), k=-1, dtype=bool)
    repeated = (alike.all(axis=0) & earlier).any(axis=1)
    novel = ~(alike & earlier).any(axis=2)
    turn = np.where(novel, novel.cumsum(axis=1), np.inf).min(axis=0, initial=np.inf)
    turn[0] = 0
    recombined = np.isinf(turn) & ~repeated
    ranks = np.flatnonzero(~repeated & ~(recombined & (recombined.cumsum() > max(most // 4, 1))))
    return order[np.sort(ranks[np.argsort(turn[ranks], kind="stable")[:most]])]


def peers_of(aperture: int, ends: np.ndarray) -> np.ndarray:
    """The apertures, in order, that the links `ends`, shape (link, 2), join to this one."""
    return np.unique(ends[(ends == aperture).any(axis=1)].sum(axis=1) - aperture)


def mirror_images(
    states: np.ndarray, aperture: int, peers: np.ndarray, elements_m: np.ndarray
) -> np.ndarray:
    """`states`, shape (aperture, 13), with one aperture turned so that two peers swap sides.

    A flat array sees those two exactly as before. Returns an image for each pair of `peers`.
    """
    centred_m = elements_m - elements_m.mean(axis=0)
    normal = np.linalg.eigh(centred_m.T @ centred_m)[1][:, 0]
    flipped = st.rotation_of(states[aperture]) @ _mirror(normal)
    images = []
    for pair in itertools.combinations(peers, 2):
        across = np.cross(*(states[list(pair), st.POSITION] - states[aperture, st.POSITION]))
        if across.any():
            images.append(states.copy())
            images[-1][aperture, st.ROTATION] = (_mirror(across) @ flipped).ravel()
    return np.reshape(images, (-1, *states.shape))


def _mirror(normal: np.ndarray) -> np.ndarray:
    return np.eye(3) - 2 * np.outer(normal, normal) / (normal @ normal)
