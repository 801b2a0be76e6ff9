"""Particle belief propagation over the apertures.

Each aperture's belief is

    b_i(x) ~ prior_i(x) prod_j m_{j->i}(x)

and is updated by importance sampling (Ihler and McAllester, "Particle belief propagation", 2009).
The proposal q is a Gaussian mixture about local maxima of b_i. Links are far sharper than any
affordable set of points, so each particle x_k carries a Gaussian kernel (Sudderth et al.,
"Nonparametric belief propagation", 2003) and has the weight

    w_k = integral N(x; x_k, K) b_i(x) dx / q(x_k)

by Laplace's method. Kernels that fall into one narrow mode merge; the others trace out a wedge or a
ring. Beliefs are updated in turn, outwards from the anchors, until none changes.
"""

import heapq
import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.core.states import CLOCK, DIMENSIONS, States
from hwsync.estimator.graph import importance, proposals
from hwsync.estimator.graph.factors import Factors
from hwsync.estimator.graph.messages import Inbox, Node, climb
from hwsync.estimator.graph.priors import priors_of
from hwsync.estimator.resampling import Weights, systematic_resample

_NO_STATES, _UNIT = np.zeros((0, 13)), np.eye(DIMENSIONS)[None]
_STEPS, _KERNEL_STEPS = 8, 3
_PER_NARROW_MODE = 3  # particles; their weights hardly differ
_FAR_BEHIND = 12.0  # budget: nats


@dataclass(frozen=True, eq=False)
class Kernels:
    """A weighted mixture of Gaussians on the manifold; covariances have shape (kernel, 7, 7)."""

    states: States
    covariances: np.ndarray
    log_weights: np.ndarray

    @cached_property
    def spread_m(self) -> float:
        """The RMS distance from the first kernel's position."""
        positions_m, total = self.states.position_m.tolist(), 0.0
        variances = self.covariances.diagonal(0, 1, 2)[:, :3].tolist()
        for at_m, own, log_weight in zip(
            positions_m, variances, self.log_weights.tolist(), strict=True
        ):
            total += math.exp(log_weight) * (math.dist(at_m, positions_m[0]) ** 2 + sum(own))
        return math.sqrt(total)


@dataclass(frozen=True, eq=False)
class Belief(Kernels):
    """An aperture's kernels, the heaviest first, and what each neighbour's message gave them.

    Attributes:
        narrow: Whether each kernel is a whole mode.
        log_bounds: What the prior's bounds take from each.
        senders: The neighbours whose messages are in the belief.
        information, normals, log_messages: As from `messages.climb`.
    """

    narrow: np.ndarray
    log_bounds: np.ndarray
    senders: list[int] = field(default_factory=list)
    information: np.ndarray = field(default_factory=lambda: np.zeros(0))
    normals: np.ndarray = field(default_factory=lambda: np.zeros(0))
    log_messages: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))


class Propagation:
    """The beliefs of one graph.

    Args:
        guesses: States of all apertures, shape (guess, aperture), to propose as well.

    Attributes:
        beliefs: By aperture, of those that a chain of links joins to an anchor.
        order: The apertures in the order in which they were reached.
        factors_between: By aperture and neighbour, the factors with the aperture's end of each.
        sweeps: After each sweep, the beliefs.
    """

    def __init__(
        self,
        scene: Scene,
        factors: Factors,
        rng: np.random.Generator,
        guesses: States | None = None,
    ) -> None:
        self.scene, self.factors, self._rng, self._guesses = scene, factors, rng, guesses
        self.factors_between: list[dict[int, list[tuple[int, int]]]] = [{} for _ in scene.names]
        for factor, (rx, tx) in enumerate(factors.ends.tolist()):
            self.factors_between[rx].setdefault(tx, []).append((factor, 0))
            self.factors_between[tx].setdefault(rx, []).append((factor, 1))
        self._boxes, self._surveys, self._nodes = _of_scene(scene, factors.layout.reach)
        self.order = scene.anchors.nonzero()[0].tolist()
        self.beliefs = {aperture: self._surveyed(aperture) for aperture in self.order}
        self.sweeps: list[dict[int, Belief]] = []
        self._cavities: dict[int, dict[int, Kernels]] = {}
        # Evidence that runs round a loop is counted again. As in tree-reweighted BP, the modes'
        # odds are tempered by the share of the edges that a spanning tree holds.
        unknown = scene.unknown.tolist()
        edges = sum(
            unknown[own] and unknown[peer] and own < peer
            for own, peers in enumerate(self.factors_between)
            for peer in peers
        )
        self._tempering = min(1.0, (sum(unknown) - 1) / edges) if edges else 1.0

    @property
    def loopy(self) -> bool:
        """Whether the links between unknown apertures outnumber those of a tree."""
        return self._tempering < 1

    def run(self) -> "Propagation":
        """Pass messages until the beliefs settle."""
        stale = self._first_sweep()
        self.sweeps.append(dict(self.beliefs))
        for sweep in range(1, tuning.MOST_SWEEPS):
            if not stale:
                break
            for aperture in self.order[::-1] if sweep % 2 else self.order:
                if aperture in stale:
                    before = self.beliefs[aperture]
                    stale.discard(aperture)
                    self.update(aperture)
                    stale |= self._affected(aperture, before)
            self.sweeps.append(dict(self.beliefs))
        return self

    def update(self, aperture: int) -> None:
        """Replace an aperture's belief by the product of its prior and its messages."""
        self.beliefs[aperture] = _reduced(self.product(aperture), self._rng)
        self._cavities.pop(aperture, None)

    def product(self, aperture: int, detail: float = 1.0, bounded: bool = True) -> Belief:
        """Weighted kernels of prior times messages; `detail` times narrower than usual.

        Unless `bounded`, kernels at the edge of the prior keep their whole weight.
        """
        if (aperture, detail) not in self._nodes:
            self._nodes[aperture, detail] = self._node(aperture, detail)
        node, rng = self._nodes[aperture, detail], self._rng
        senders, inbox = self._inbox(aperture)
        seeds, information, log_masses, narrow = self._maxima(aperture, node, inbox, detail)

        counts = 1 + (_PER_NARROW_MODE - 1) * (narrow & (log_masses > log_masses[0] - _FAR_BEHIND))
        if not all(narrow.tolist()):
            shares = np.exp((log_masses - log_masses[0]) / 2) * ~narrow
            total = tuning.PARTICLES * detail**5 * min(1.0, 3 * shares.max())
            counts = counts + np.rint(total * shares / shares.sum()).astype(int)
        source = np.arange(len(counts)).repeat(counts)
        noise = rng.standard_normal((len(source), DIMENSIONS))
        particles, log_proposal, covariances = importance.draw(
            node, seeds, information, narrow, counts, noise
        )
        states, pulls = seeds.take(source, 0), np.zeros(len(source), np.int64)
        _, parts, normals, log_messages, log_rest = climb(
            self.factors.tables, inbox, node, states, particles, pulls, _KERNEL_STEPS
        )
        log_weights = log_messages.sum(axis=1) + log_rest - log_proposal
        edge = 1 / 16 if bounded else 16.0
        kept, covariances, log_weights, log_bounds = importance.merge(
            node, seeds, covariances, narrow, source, edge, states, parts, log_weights
        )
        states, parts, normals, log_messages, source = (
            each.take(kept, 0) for each in (states, parts, normals, log_messages, source)
        )
        return Belief(
            States(states),
            covariances,
            log_weights,
            narrow.take(source),
            log_bounds,
            senders,
            parts,
            normals,
            log_messages,
        )

    def _maxima(
        self, aperture: int, node: Node, inbox: Inbox, detail: float
    ) -> tuple[np.ndarray, ...]:
        """Distinct local maxima, with their information, Laplace masses and narrowness."""
        factors, earlier, count = self.factors, self.beliefs.get(aperture), tuning.SEEDS * detail**4
        known, places = earlier.states.values if earlier else _NO_STATES, _NO_STATES
        if self._guesses is not None:
            known = np.concatenate([known, self._guesses.values[:, aperture]])
        if earlier and earlier.senders and earlier.narrow[0] and self._explains(aperture, earlier):
            count //= 6
        tables, links, box = factors.tables, len(factors.links), self._boxes[aperture]
        for second in (True,) if count < tuning.SEEDS else (False, True):
            draws = self._rng.random((int(count), proposals.DRAWS))
            states, pulls = proposals.starts(
                tables, factors.rows, links, inbox, node, box, known, places, draws
            )
            kept, information, _, log_messages, log_rest = climb(
                tables, inbox, node, states, _NO_STATES, pulls, _STEPS
            )
            found = importance.heaviest_maxima(
                node, states, kept, information, log_messages, log_rest
            )
            if second or not any(node.free.tolist()[3:]):
                break
            # Mirror images and clock wraps share a position, so try the best ones again.
            places, count = found[0], count // 3 + 4
            known = self._with_wraps(aperture, places)
        # Of those far behind, a few are enough to recover from a neighbour's mistake.
        log_masses = found[2].tolist()
        most = max(8, sum(each > log_masses[0] - _FAR_BEHIND for each in log_masses))
        return found if most >= len(log_masses) else tuple(each[:most] for each in found)

    def wraps_of(self, states: States) -> list[np.ndarray]:
        """The values of all apertures' `states`, with one clock moved by whole delay wraps."""
        wrapped = []
        for aperture in self.scene.free[:, CLOCK].nonzero()[0].tolist():
            for own in self._with_wraps(aperture, states.values[aperture, None])[1:]:
                wrapped.append(states.replacing(aperture, States(own)).values)
        return wrapped

    def _with_wraps(self, aperture: int, values: np.ndarray) -> np.ndarray:
        """States, and the first with its clock up to two delay wraps away, within the prior."""
        between, coarse = self.factors_between[aperture].values(), self.factors.layout.coarse
        wrap_m = min((coarse.item(each[0][0], 2) for each in between), default=np.inf)
        (low, high), (*pose, own_m) = self._boxes[aperture, :, 3].tolist(), values[0].tolist()
        shifted = (own_m + wrap_m * wraps for wraps in (-2, -1, 1, 2))
        others = [[*pose, clock_m] for clock_m in shifted if low < clock_m < high]
        return np.concatenate([values, others]) if others else values

    def _explains(self, aperture: int, belief: Belief) -> bool:
        """Whether every message in the belief supports its best kernel."""
        floors, between = self.factors.layout.log_floor, self.factors_between[aperture]
        return len(belief.senders) > 1 and all(
            log_message > 6 + sum(floors[factor] + 2 for factor, _ in between[sender])
            for sender, log_message in zip(belief.senders, belief.log_messages[0], strict=True)
        )

    def _first_sweep(self) -> set[int]:
        """Reach every aperture, the best connected first. Returns those with news since."""
        scene, stale = self.scene, set()
        strengths = (
            np.maximum.reduceat(self.factors.log_ratios, self.factors.layout.peaks[:, 0])
            if len(self.factors)
            else np.zeros(0)
        )
        heard = np.zeros(len(scene.names))
        waiting: list[tuple[float, int, int]] = []
        reached, done = list(self.order), set(np.flatnonzero(~scene.unknown).tolist())
        self.order = sorted(done)
        while reached or waiting:
            for sender in reached:
                for peer, between in self.factors_between[sender].items():
                    if peer not in done:
                        heard[peer] += min(max(strengths[between[0][0]], 1.0), 20.0)
                        heapq.heappush(waiting, (-heard[peer], len(self.order), peer))
            reached = []
            if waiting and (aperture := heapq.heappop(waiting)[2]) not in done:
                before = self.beliefs.get(aperture)
                self.update(aperture)
                done.add(aperture)
                self.order.append(aperture)
                stale |= self._affected(aperture, before) & done
                reached = [] if before else [aperture]
        self.order += [aperture for aperture in self.beliefs if aperture not in done]
        return stale

    def _affected(self, aperture: int, before: Belief | None) -> set[int]:
        """The neighbours whose message from this aperture has changed."""
        peers = {peer for peer in self.factors_between[aperture] if self.scene.unknown[peer]}
        after = self.beliefs[aperture]
        if before is None or not before.senders:
            return peers
        if len(news := set(after.senders) - set(before.senders)) == 1 and before.narrow[0]:
            peers -= news
        if not peers or not (before.narrow[0] or after.narrow[0]):
            return peers if news else set()
        for first, second in (before, after), (after, before):
            steps = first.states[:, None].local(second.states[None, :8])
            near = np.einsum("abi,aij,abj->ab", steps, first.information, steps) < 9
            weights = np.exp(first.log_weights)
            if np.abs(weights - near @ np.exp(second.log_weights[:8])).sum() > 0.3:
                return peers
        return set()

    def _inbox(self, aperture: int) -> tuple[list[int], Inbox]:
        senders = [peer for peer in self.factors_between[aperture] if peer in self.beliefs]
        cavities = [self._cavity(peer, aperture) for peer in senders] or [self._surveyed(aperture)]
        rows = [
            (factor, end, slot)
            for slot, peer in enumerate(senders)
            for factor, end in self.factors_between[aperture][peer]
        ]
        return senders, Inbox(
            np.array(rows, np.int64).reshape(-1, 3),
            np.array([0, *(len(each.log_weights) for each in cavities)]).cumsum(),
            np.concatenate([each.states.values for each in cavities]),
            np.concatenate([each.covariances for each in cavities]),
            np.concatenate([each.log_weights for each in cavities]),
        )

    def _cavity(self, sender: int, receiver: int) -> Kernels:
        """The sender's belief without the receiver's own message."""
        belief = self.beliefs[sender]
        if not belief.senders:
            return belief
        if belief.senders == [receiver] and self.scene.anchors[sender]:
            return self._surveyed(sender)
        cavities = self._cavities.setdefault(sender, {})
        key = receiver if receiver in belief.senders else -1
        if key not in cavities:
            states, covariances = belief.states, belief.covariances
            log_messages = belief.log_messages.sum(axis=1)
            log_weights = belief.log_weights - log_messages
            if key >= 0:
                slot, free = belief.senders.index(receiver), self.scene.free[sender]
                own = belief.normals[:, slot].copy()
                values, covariances, changes = importance.without(
                    free, states.values, belief.information, own
                )
                states, log_weights = States(values), log_weights + changes
                log_messages = log_messages - belief.log_messages[:, slot]
            log_weights += log_messages * (self._tempering if all(belief.narrow.tolist()) else 1)
            log_weights -= np.logaddexp.reduce(log_weights)
            if min(log_weights.tolist()) <= -tuning.KEPT_GAP / 2:
                kept = log_weights > -tuning.KEPT_GAP / 2
                states, covariances, log_weights = (
                    states[kept],
                    covariances[kept],
                    log_weights[kept],
                )
            cavities[key] = Kernels(states, covariances, log_weights)
        return cavities[key]

    def _surveyed(self, aperture: int) -> Belief:
        """An anchor's prior as one kernel. What is not surveyed is too wide to say anything."""
        if aperture not in self._surveys:
            scene = self.scene
            variances = scene.prior_variance[aperture] * (4 - 3 * scene.surveyed[aperture])
            state = States(scene.given.values[[aperture]])
            state.clock_m[0] = sum(self._boxes[aperture, :, 3].tolist()) / 2
            self._surveys[aperture] = Belief(
                state, variances * _UNIT, np.zeros(1), np.ones(1, bool), np.zeros(1)
            )
        return self._surveys[aperture]

    def _node(self, aperture: int, detail: float) -> Node:
        scene = self.scene
        free, survey_std = scene.free[aperture], scene.survey_std[aperture]
        size_m, reach_m = scene.size_m.item(aperture), self.factors.layout.reach
        width_m = min(tuning.KERNEL_SHARE * size_m, reach_m / 8) / detail
        widths = [width_m] * 3 + [tuning.KERNEL_RAD / math.sqrt(detail)] * 3
        # The factors are linear in the clock, so its kernel can be as wide as its prior.
        widths.append(max(math.sqrt(scene.prior_variance[aperture, CLOCK]), width_m))
        return Node(
            free,
            scene.given.values[aperture],
            np.array([each and 1 / (each**2 + 1e-300) for each in survey_std.tolist()]),
            np.array([w**-2 if own else 1.0 for w, own in zip(widths, free.tolist(), strict=True)]),
            float(min(size_m, 2 * reach_m)),
            priors_of(scene).bounds[aperture],
            size_m,
        )


@lru_cache(maxsize=2)
def _of_scene(
    scene: Scene, reach_m: float
) -> tuple[np.ndarray, dict[int, Belief], dict[tuple[int, float], Node]]:
    """What snapshots share: the search boxes, and stores for the anchors' priors and the nodes."""
    return np.concatenate(scene.search_bounds, axis=1).reshape(-1, 2, 4), {}, {}


def _reduced(belief: Belief, rng: np.random.Generator) -> Belief:
    """With the broad kernels resampled to as many as a message can afford."""
    if len(belief.narrow) <= tuning.MOST_KERNELS:
        return belief
    broad, narrow = np.flatnonzero(~belief.narrow), np.flatnonzero(belief.narrow)
    log_weights = belief.log_weights.copy()
    if len(broad) > tuning.MOST_KERNELS:
        # By flattened weights, so that a light ring survives beside a heavy one.
        flat = Weights.from_log(log_weights[broad] / 2)
        drawn = systematic_resample(flat, rng, tuning.MOST_KERNELS)
        chosen, copies = np.unique(drawn, return_counts=True)
        broad = broad[chosen]
        log_weights[broad] += np.log(copies / tuning.MOST_KERNELS / flat.normalised[chosen])
    kept = np.r_[narrow[: tuning.MOST_KERNELS], broad]
    kept = kept[np.argsort(-log_weights[kept])]
    return Belief(
        belief.states[kept],
        belief.covariances[kept],
        log_weights[kept] - np.logaddexp.reduce(log_weights[kept]),
        belief.narrow[kept],
        belief.log_bounds[kept],
        belief.senders,
        belief.information[kept],
        belief.normals[kept],
        belief.log_messages[kept],
    )
