"""The variables that all snapshots share, and what each adds to a link's features and phase."""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import DIMENSIONS, POSITION
from hwsync.estimator.graph.errors import CAUSES, SURVEYS, Cause, smooth_basis
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.links.peaks import CURVATURE, DELAY, DIRECTIONS, FEATURES

PHASE = FEATURES  # the row after the features: carrier phase, beyond that of the distance
OWN_TERMS = 5  # of `response_basis`, in which a built array may differ from its design
_TERMS = smooth_basis(np.zeros(3)).size
# Coupling to a neighbour (m, n) half wavelengths away bends directions as sin(pi m u) cos(pi n v).
_NEIGHBOURS = np.array([(1, 0), (1, 1), (2, 0), (1, 2), (2, 1), (2, 2), (3, 0)])
SIZES = {
    "antenna delay": 1,
    "antenna centre": 3,
    "antenna parallax": 3,
    "antenna delay pattern": _TERMS,
    "antenna bending": 2 * _TERMS,
    "antenna coupling": 2 * len(_NEIGHBOURS),
    "antenna phase pattern": _TERMS,
    "aperture delay": 1,
    "aperture direction": 3,
    "aperture split": 3,
    "aperture bending": 2 * OWN_TERMS,
    "aperture delay pattern": OWN_TERMS,
    "aperture phase": 1,
    "survey position": 3,
    "survey orientation": 3,
    "survey clock": 1,
}
# "antenna centre" is the phase centre's offset from the array's origin (m), as the ranges see it,
# and "antenna parallax", as the directions do: far-field patterns hold only the first.
# "aperture split" is the rx less the tx chains' offset of direction, for an array that has no link
# both ways. An aperture's own bending and delay pattern come from how it was built, and from what
# stands near it.
PRIORS = CAUSES | {
    "antenna centre": Cause(0.003, 0.15, shared=True, of_antennas=True),
    "antenna parallax": Cause(0.003, 0.15, shared=True, of_antennas=True),
    "antenna coupling": CAUSES["antenna bending"],
    "antenna phase pattern": Cause(0.1, 0.15, shared=True, of_antennas=True),
    "aperture split": CAUSES["aperture direction"],
    "aperture bending": Cause(0.001, 0.5, shared=True),
    "aperture delay pattern": Cause(0.001, 0.5, shared=True),
    "aperture phase": Cause(1.0, 1.0, shared=True),
}
IN_CHAINS = ("aperture delay", "aperture direction", "aperture split")  # taken out of the channel
_SIDEWAYS = np.array([1.0, 0.25, 0.25])  # prior: a phase centre lies near the array's axis
_ORDERS = np.array([(m, total - m) for total in range(1, 6) for m in range(total + 1)])
RESPONSE_ORDERS = _ORDERS.sum(axis=1)


def response_basis(directions: np.ndarray) -> np.ndarray:
    """Fourier terms in the cosines u_y and u_z, as coupling gives them; shape (..., term)."""
    return np.cos(np.pi / 2 * (directions[..., None, 1:] * _ORDERS - _ORDERS % 2)).prod(axis=-1)


@dataclass(frozen=True, eq=False)
class Variables:
    """Blocks named "cause/owner", where the owner is an aperture or an antenna design."""

    names: tuple[str, ...]

    @cached_property
    def blocks(self) -> dict[tuple[str, str], slice]:
        """Each block's place, by cause and owner."""
        blocks, first = {}, 0
        for name in self.names:
            cause, _, owner = name.partition("/")
            blocks[cause, owner] = slice(first, first := first + SIZES[cause])
        return blocks

    @cached_property
    def causes(self) -> np.ndarray:
        """Of each variable."""
        return np.array([cause for cause, _ in self.blocks for _ in range(SIZES[cause])], str)

    def __len__(self) -> int:
        return len(self.causes)

    def places(self, names: tuple[str, ...]) -> np.ndarray:
        """The variables of some blocks, in that order."""
        parts = dict(zip(self.names, self.blocks.values(), strict=True))
        return np.array([n for name in names for n in range(len(self))[parts[name]]], int)

    def value(self, values: np.ndarray, cause: str, owner: str) -> np.ndarray:
        """A block of `values`, or zeros if there is no such block."""
        part = self.blocks.get((cause, owner))
        return np.zeros(SIZES[cause]) if part is None else values[part]

    def of_antenna(self, antenna: str, directions: np.ndarray) -> np.ndarray:
        """What a design adds to the delay, to u_y and u_z, and to the phase; (..., 4, variable)."""
        shape = np.zeros((*directions.shape[:-1], 4, len(self)))
        even = smooth_basis(directions)
        for (cause, owner), part in self.blocks.items():
            match cause if owner == antenna else None:
                case "antenna delay":
                    shape[..., 0, part] = 1.0
                case "antenna centre":
                    shape[..., 0, part] = -directions * _SIDEWAYS
                case "antenna delay pattern":
                    shape[..., 0, part] = even
                case "antenna bending":
                    middle = part.start + _TERMS
                    shape[..., 1, part.start : middle] = smooth_basis(directions, (1, 0))
                    shape[..., 2, middle : part.stop] = smooth_basis(directions, (0, 1))
                case "antenna coupling":
                    for axis, own in enumerate(np.split(np.r_[part], 2)):
                        cosines = directions[..., None, [1 + axis, 2 - axis]]
                        terms = np.cos(np.pi * (cosines * _NEIGHBOURS - [0.5, 0])).prod(axis=-1)
                        shape[..., 1 + axis, own] = terms / np.vecdot(_NEIGHBOURS, _NEIGHBOURS)
                case "antenna phase pattern":
                    shape[..., 3, part] = even
        return shape

    def centre_m(self, values: np.ndarray, antenna: str) -> np.ndarray:
        """A design's phase centre in its own frame."""
        return self.value(values, "antenna centre", antenna) * _SIDEWAYS

    def shapes(
        self,
        scene: Scene,
        antennas: list[str],
        ends: np.ndarray,
        rx_shares: np.ndarray,
        features: np.ndarray,
        jacobians: np.ndarray,
    ) -> np.ndarray:
        """The derivatives of the features and of `PHASE`, shape (factor, 10, variable).

        Args:
            antennas: Each aperture's design.
            rx_shares: Of each factor's forward direction in its channel; 0.5 for a merged pair.
        """
        shapes = np.zeros((len(ends), FEATURES + 1, len(self)))
        by_end = jacobians[..., :RESIDUAL].reshape(len(ends), FEATURES, 2, DIMENSIONS)
        for end, part in enumerate(DIRECTIONS):
            designs = np.array(antennas)[ends[:, end]]
            for antenna in np.unique(designs).tolist():
                own = np.flatnonzero(designs == antenna)
                rows = np.array([DELAY, part.start + 1, part.start + 2, PHASE])
                shapes[np.ix_(own, rows)] += self.of_antenna(antenna, features[own, part])
                if centre := self.blocks.get(("antenna centre", antenna)):
                    # The Jacobian by position holds the rotation from the array to the world.
                    moves = by_end[own, :, end, POSITION]
                    turn = -moves[:, part].swapaxes(1, 2) / features[own, CURVATURE, None, None]
                    turn -= moves[:, DELAY, :, None] * features[own, None, part]
                    effects = moves @ turn * _SIDEWAYS
                    shapes[own, CURVATURE, centre] += effects[:, CURVATURE]
                    if parallax := self.blocks.get(("antenna parallax", antenna)):
                        shapes[own, 2:CURVATURE, parallax] += effects[:, 2:CURVATURE]
            terms = response_basis(features[:, part])[:, :OWN_TERMS]
            for factor, aperture in enumerate(ends[:, end].tolist()):
                shape, name = shapes[factor], scene.names[aperture]
                if block := self.blocks.get(("aperture delay", name)):
                    shape[DELAY, block] += 1.0
                if block := self.blocks.get(("aperture phase", name)):
                    shape[PHASE, block] += 1.0
                if block := self.blocks.get(("aperture direction", name)):
                    shape[part, block] += np.eye(3)
                if block := self.blocks.get(("aperture split", name)):
                    shape[part, block] += np.eye(3) * (rx_shares[factor] - 0.5) * (1 - 2 * end)
                if block := self.blocks.get(("aperture bending", name)):
                    shape[part.start + 1 : part.stop, block] += np.kron(np.eye(2), terms[factor])
                if block := self.blocks.get(("aperture delay pattern", name)):
                    shape[DELAY, block] += terms[factor]
                for cause, numbers in SURVEYS.items():
                    if block := self.blocks.get((cause, name)):
                        given = by_end[factor, :, end] * scene.surveyed[aperture]
                        shape[:FEATURES, block] += given[:, numbers]
        return shapes

    def survey_steps(self, scene: Scene) -> np.ndarray:
        """The step of each aperture per unit of each variable, shape (aperture, 7, variable)."""
        steps = np.zeros((*scene.free.shape, len(self)))
        for (cause, owner), part in self.blocks.items():
            if cause in SURVEYS:
                steps[scene.index[owner], np.r_[SURVEYS[cause]], np.r_[part]] = 1.0
        return steps * scene.surveyed[..., None]


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix of full column rank that gives `covariance` times its own transpose."""
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0))
    live = spread > 0
    values, vectors = np.linalg.eigh(
        covariance[np.ix_(live, live)] / np.outer(spread[live], spread[live])
    )
    root = np.zeros((len(spread), (kept := values > 1e-12).sum()))
    root[live] = spread[live, None] * vectors[:, kept] * np.sqrt(values[kept])
    return root
