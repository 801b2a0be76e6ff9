"""Particle belief propagation, spreading out from the anchors.

The belief is a set of stacked particles: each holds a state for every placed aperture, so the
modes of different apertures stay matched. Updating an aperture draws proposals from its links'
peaks and its neighbours' particles, weighs them by the tempered concentrated likelihood, resamples,
moves the survivors uphill, and keeps one particle of each mode.
"""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.links.evidence import BLOCKED_COST, Evidence
from hwsync.estimator.scene import Scene
from hwsync.estimator.search.annealing import anneal, climb
from hwsync.estimator.search.modes import distinct_modes, first_in_each_cell
from hwsync.estimator.search.proposals import Proposer, Sighting
from hwsync.estimator.solver import Problem

_FEW_MODES = 4
_MOST_LOOSE = 6  # apertures that are not yet rigid, and so move along with the one being placed
_LOOSE_SPREAD = 0.2  # m or rad
_PATTERN_WEIGHT = 0.35  # tempered like the links, or an array that faces away would be lost
_PRIOR_EDGE_M = 0.05  # how softly the prior ends while the states are still rough


@dataclass(frozen=True)
class Effort:
    """How hard to search.

    Attributes:
        proposals: Drawn in an update for each of the best few modes already held.
        survivors: Kept by resampling, and moved.
        margin: How much worse than the best a mode may fit and still be carried.
        anneals_weak_links: Whether one link without a peak is reason enough to anneal.
    """

    proposals: int
    survivors: int
    modes: int
    margin: float
    anneals_weak_links: bool


QUICK = Effort(320, 16, 32, 14.0, anneals_weak_links=False)
THOROUGH = Effort(640, 96, 64, 40.0, anneals_weak_links=True)
_SPARE_PROPOSALS = 48  # for each further mode
_ANNEALED, _CLIMBERS = 4096, 96


class Belief:
    """Stacked particles over the apertures, best first.

    Attributes:
        states: Shape (particle, aperture, 13).
        cost: Negative log-weights, shape (particle,).
        trace: After each update, the placed apertures, the states, the costs, and each
            aperture's RMS spread in position within a mode (m).
    """

    def __init__(
        self, scene: Scene, evidence: Evidence, effort: Effort, rng: np.random.Generator
    ) -> None:
        self.scene, self.evidence, self.effort, self.rng = scene, evidence, effort, rng
        self.states = scene.given[None].copy()
        self.cost = np.zeros(1)
        self.trace: list[tuple[np.ndarray, ...]] = []
        self._spread_m = np.zeros(len(scene.names))
        self._link_cost = np.zeros((1, len(evidence.links)))
        self._placed = ~scene.unknown
        self._loose: list[int] = []
        self._sightings: dict[tuple[int, ...], Sighting] = {}

    def propagate(self) -> None:
        """Place every aperture, then update again those whose first update could miss a mode.

        A first update is taken as complete if it shared its proposals among few modes, chose among
        no echoes, and left the aperture rigid.
        """
        ends, scene = self.evidence.ends, self.scene
        strength = np.where(self.evidence.has_peak, 1.0, 0.01)
        surveyed = scene.surveyed
        unsure = []
        while not self._placed.all():
            heard = strength[:, None] * self._placed[ends[:, ::-1]]
            support = np.bincount(ends.ravel(), heard.ravel(), len(surveyed))
            priority = support + np.where(support > 0, 100.0, 1e-3) * surveyed
            priority += 1e-3 * self.rng.random(len(priority)) * (self.effort is THOROUGH)
            aperture = int(np.where(self._placed, -1, priority).argmax())
            many = len(self.cost) > _FEW_MODES
            self._update(aperture)
            crowded = many and scene.unknown[ends[self._links_of([aperture])]].all(axis=1).any()
            simple = not (crowded or self._loose or self._has_echoes(self._links_of([aperture])))
            if self.effort is THOROUGH or not simple:
                unsure.append((aperture, 0 if crowded else len(self._links_of([aperture]))))
        for aperture, links_then in unsure:
            if len(self._links_of([aperture])) > links_then:
                self._keep(self.states, self.cost, self._link_cost, QUICK.margin)
                self._update(aperture)
        # A mode that the proposals missed shows as links that fit nothing: try their ends again.
        missed = self._missed_links()
        suspects = np.bincount(ends[missed].ravel(), minlength=len(surveyed)) * scene.unknown
        for aperture in np.argsort(-suspects)[
            : np.count_nonzero(suspects) * (self.effort is QUICK)
        ]:
            if not self._has_echoes(missed) and (ends[self._missed_links()] == aperture).any():
                self._update(aperture)

    def _missed_links(self) -> np.ndarray:
        return np.flatnonzero(self.evidence.by_peak & (self._link_cost[0] >= BLOCKED_COST))

    def _has_echoes(self, numbers: np.ndarray) -> bool:
        return bool(np.isfinite(self.evidence.sharp.penalty[numbers, 1:]).any())

    def leaves_links_unexplained(self) -> bool:
        """Whether the best particle misses a link's peaks, or leaves weak links to chance."""
        by_peak, ends = self.evidence.by_peak, self.evidence.ends
        weak = ~self.evidence.has_peak & np.isin(ends, self._loose).any(axis=1)
        return bool(len(self._missed_links()) or (weak.any() and by_peak.any()))

    def absorb(self, other: "Belief") -> None:
        """Add the modes that another search of the same evidence found."""
        states, cost = np.concatenate([self.states, other.states]), np.r_[self.cost, other.cost]
        self._keep(states, cost, np.concatenate([self._link_cost, other._link_cost]), QUICK.margin)

    def _keep(
        self, states: np.ndarray, cost: np.ndarray, link_cost: np.ndarray, margin: float
    ) -> np.ndarray:
        kept = distinct_modes(states, cost, margin, self.effort.modes + len(self._placed))
        self.states, self.cost, self._link_cost = states[kept], cost[kept], link_cost[kept]
        return kept

    def _links_of(self, apertures: list[int]) -> np.ndarray:
        """The numbers of the links between placed apertures that touch any of `apertures`."""
        ends, touched = self.evidence.ends, np.zeros(len(self._placed), dtype=bool)
        touched[apertures] = True
        return np.flatnonzero(self._placed[ends].all(axis=1) & touched[ends].any(axis=1))

    def _sightings_of(self, aperture: int) -> list[Sighting]:
        by_peer: dict[int, list[int]] = {}
        numbers = self._links_of([aperture])
        clear = self.evidence.has_peak[numbers]
        # The highest cells of a link without a peak are often noise, but still beat blind draws.
        guess = not clear.any() or self.effort.anneals_weak_links
        for number in numbers[clear | guess]:
            by_peer.setdefault(self.evidence.ends[number].sum() - aperture, []).append(number)
        for pair in by_peer.values():
            if (aperture, *pair) not in self._sightings:
                self._sightings[aperture, *pair] = Sighting.of(self.evidence, aperture, pair)
        return [self._sightings[aperture, *pair] for pair in by_peer.values()]

    def _update(self, aperture: int) -> None:
        scene, evidence = self.scene, self.evidence
        revisit = bool(self._placed[aperture])
        self._placed[aperture] = True
        moving = [*(other for other in self._loose if other != aperture), aperture]
        numbers = self._links_of(moving)
        involved = np.union1d(evidence.ends[numbers], moving)
        slot = np.full(len(scene.names), -1)
        slot[involved] = np.arange(len(involved))

        particles, parents = self._resampled_proposals(aperture, involved, slot)
        if revisit:
            particles = np.concatenate([self.states[:, involved], particles])
            parents = np.concatenate([np.arange(len(self.states)), parents])

        free = scene.free[involved] & np.isin(involved, moving)[:, None]
        by_peak, by_entry = numbers[evidence.by_peak[numbers]], numbers[~evidence.by_peak[numbers]]
        for cap, iterations in (np.inf, 5), (BLOCKED_COST, 3):
            problem = Problem([evidence.blurred.only(by_peak, cap)], free, slot)
            particles, peak_cost, hessians = problem.minimise(particles, iterations, tolerance=0.02)
            if (peak_cost < BLOCKED_COST).all():
                break

        states, link_cost = self.states[parents], self._link_cost[parents]
        states[:, involved] = particles
        link_cost[:, by_peak] = peak_cost
        link_cost[:, by_entry] = -evidence.tempered(by_entry, particles, slot)
        placed = np.flatnonzero(self._placed)
        cost = link_cost.sum(axis=1) + self._prior_cost(
            states, placed, self._links_of(list(placed)), np.arange(len(slot))
        )
        kept = self._keep(states, cost, link_cost, self.effort.margin)

        likely = hessians[kept[self.cost < self.cost[0] + QUICK.margin]]
        spread = np.zeros(free.shape)
        variance = np.linalg.inv(likely + np.eye(free.sum())).diagonal(axis1=1, axis2=2)
        spread[free] = np.sqrt(np.abs(variance).max(axis=0))
        self._spread_m[moving] = np.linalg.norm(spread[slot[moving], st.STEP_POSITION], axis=1)
        self.trace.append((self._placed.copy(), self.states, self.cost, self._spread_m.copy()))
        self._loose = [a for a in moving if spread[slot[a]].max() > _LOOSE_SPREAD][-_MOST_LOOSE:]

    def _prior_cost(
        self, states: np.ndarray, apertures: np.ndarray, numbers: np.ndarray, slot: np.ndarray
    ) -> np.ndarray:
        outside = self.scene.outside_m(states[:, slot[apertures]], apertures) / _PRIOR_EDGE_M
        heard = self.evidence.ends[numbers[self.evidence.has_peak[numbers]]]
        behind = self.scene.behind_cost(states, heard, slot)
        return (outside**2).sum(axis=(1, 2)) / 2 + _PATTERN_WEIGHT * behind

    def _resampled_proposals(
        self, aperture: int, involved: np.ndarray, slot: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Stacked particles over the involved apertures, and the held particle behind each."""
        scene, evidence, effort, rng = self.scene, self.evidence, self.effort, self.rng
        numbers = self._links_of([aperture])
        parent_cost = self.cost - self._link_cost[:, numbers].sum(axis=1)
        parent_cost -= parent_cost.min()
        by_entry = ~evidence.by_peak[numbers]
        wide = any(evidence.links[number].core for number in numbers[by_entry])
        annealed = by_entry.any() and (by_entry.all() or wide or effort.anneals_weak_links)

        echoes = self._has_echoes(numbers)
        low, high = scene.search_box_m
        # A larger prior holds more wraps, among which the proposals are shared.
        doubt = max(np.log2(np.linalg.norm(high[aperture] - low[aperture]) + 1) - 2, 1.0)
        ranks = np.arange(len(self.cost))
        shares = np.where(ranks < _FEW_MODES, effort.proposals, _SPARE_PROPOSALS) * doubt
        shares *= _ANNEALED / shares.sum() if annealed else 3 if echoes else 1
        parents = np.repeat(ranks, shares.astype(int))
        particles = self.states[:, involved][parents]
        proposer = Proposer(scene, slot, evidence.wavefront.curved, rng)
        proposer.redraw(particles, aperture, self._sightings_of(aperture))
        for loose in self._loose:
            if loose != aperture and loose in evidence.ends[numbers[evidence.has_peak[numbers]]]:
                proposer.redraw(particles[::2], loose, self._sightings_of(loose), position=False)

        if annealed:
            particles, parents = self._annealed(aperture, particles, parents, involved, slot)

        outside_m = scene.outside_m(particles[:, slot[aperture]], aperture).max(axis=1)
        near = np.flatnonzero(outside_m <= outside_m.min() + 0.5)
        near = near[first_in_each_cell(particles[near], parents[near])]
        particles, parents = particles[near], parents[near]
        # The bounds are soft here: a rough proposal may yet move inside.
        log_weight = (
            evidence.tempered(numbers, particles, slot).sum(axis=1)
            - parent_cost[parents]
            - _PATTERN_WEIGHT * scene.behind_cost(particles, evidence.ends[numbers], slot)
            - 20 * outside_m[near]
        )
        # Gumbel noise and the top ranks: resampling without replacement, so no mode is drawn twice.
        order = np.argsort(-log_weight - rng.gumbel(size=len(parents)))
        order = order[log_weight[order] > log_weight.max() - effort.margin - 2 * BLOCKED_COST]
        # Each held mode's best proposal goes first, whatever the others' number.
        leaders = np.zeros(len(order), dtype=bool)
        leaders[np.unique(parents[order], return_index=True)[1]] = True
        order = np.r_[order[leaders], order[~leaders]]
        survivors = effort.survivors * (3 if echoes or self._loose else 1) + 2 * len(self.cost)
        order = order if annealed else order[:survivors]
        return particles[order], parents[order]

    def _annealed(
        self,
        aperture: int,
        particles: np.ndarray,
        parents: np.ndarray,
        involved: np.ndarray,
        slot: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Proposals on the likelihood's own peaks, half of them started from the prior."""
        scene, numbers, place = self.scene, self._links_of([aperture]), slot[aperture]

        def log_density(stacked: np.ndarray) -> np.ndarray:
            outside_m = scene.outside_m(stacked[:, place], aperture).max(axis=1)
            density = self.evidence.tempered(numbers, stacked, slot).sum(axis=1)
            return np.where(outside_m > _PRIOR_EDGE_M, -np.inf, density)

        def best_distinct(stacked: np.ndarray) -> np.ndarray:
            order = np.argsort(-log_density(stacked))
            firsts = first_in_each_cell(stacked[order], np.zeros(len(order)))
            return order[np.sort(firsts)[:_CLIMBERS]]

        particles[1::2, place] = scene.draw(aperture, len(particles) // 2, self.rng)
        search = (place, scene.free[aperture], log_density, self.rng)
        particles, ancestors = anneal(particles, *search)
        chosen = best_distinct(particles)
        particles, parents = climb(particles[chosen], *search), parents[ancestors[chosen]]
        # Resampling ends lineages at random, so the finds are also grafted onto the held modes:
        # the best onto all, and all onto the best.
        finds, ranks = particles[best_distinct(particles), place], np.arange(len(self.cost))
        hosts = np.r_[ranks, np.zeros(len(finds), dtype=int)]
        grafts = self.states[hosts][:, involved]
        grafts[:, place] = finds[np.r_[0 * ranks, np.arange(len(finds))]]
        return np.concatenate([grafts, particles]), np.r_[hosts, parents]
