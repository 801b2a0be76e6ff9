"""Informed proposals: states for an aperture, built from link peaks and neighbours' particles.

Each draw picks one of every discrete doubt at random (which neighbour, which path, front or back,
which wrap), and draws from the prior whatever the links leave open.
"""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.links.evidence import Evidence
from hwsync.estimator.links.manifolds import Antenna
from hwsync.estimator.scene import Scene

_NEIGHBOURS = 4  # consulted for one set of proposals


@dataclass(frozen=True, eq=False)
class Sighting:
    """The candidate direct paths between an aperture and one peer, both directions together.

    Attributes:
        own_cosines, peer_cosines: At each end's antenna, shape (candidate, rank).
        heard_m, sent_m: Whole delays from and to the peer, shape (candidate,); NaN if unmeasured.
        chances: Cumulative, that each candidate is the direct path.
    """

    peer: int
    own_antenna: Antenna
    peer_antenna: Antenna
    own_cosines: np.ndarray
    peer_cosines: np.ndarray
    heard_m: np.ndarray
    sent_m: np.ndarray
    wrap_m: float
    chances: np.ndarray

    @classmethod
    def of(cls, evidence: Evidence, own: int, numbers: list[int]) -> "Sighting":
        """From the one or two links, numbered `numbers`, between `own` and a peer."""
        numbers = [
            n for n in numbers if evidence.has_peak[n] or not evidence.has_peak[numbers].any()
        ]
        numbers = sorted(
            numbers, key=lambda n: (not evidence.links[n].has_delay, not evidence.has_peak[n])
        )
        delays_m = {}
        for number in numbers:
            link = evidence.links[number].flat
            real = np.isfinite(evidence.sharp.penalty[number])
            paths = evidence.sharp.candidates[number, real]
            ends = [
                (link.rx_antenna, paths[:, 1 : 1 + link.rx_antenna.rank]),
                (link.tx_antenna, paths[:, 4 : 4 + link.tx_antenna.rank]),
            ][:: 1 if link.rx == own else -1]
            directions = np.hstack([cosines @ antenna.axes for antenna, cosines in ends])
            if number == numbers[0]:
                first, first_ends, first_directions = link, ends, directions
                chances = np.cumsum(np.exp(-evidence.sharp.penalty[number, real] / 3))
            # The way back is matched by its directions or, for single antennas, by rank.
            mismatch = ((first_directions[:, None] - directions) ** 2).sum(axis=2)
            rank_gap = np.abs(np.arange(len(mismatch))[:, None] - np.arange(len(paths)))
            match = (mismatch + 1e-3 * rank_gap).argmin(axis=1)
            if link.has_delay:
                delays_m[link.rx == own] = paths[match, 0] + link.coarse_m
        absent = np.full(len(chances), np.nan)
        (own_antenna, own_cosines), (peer_antenna, peer_cosines) = first_ends
        return cls(
            first.tx if first.rx == own else first.rx,
            own_antenna,
            peer_antenna,
            own_cosines,
            peer_cosines,
            delays_m.get(True, absent),
            delays_m.get(False, absent),
            min(evidence.links[number].wrap_m for number in numbers),
            chances / chances[-1],
        )

    def pick(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Candidates drawn by their chances."""
        return np.searchsorted(self.chances, rng.random(count))


@dataclass(frozen=True, eq=False)
class Proposer:
    """Redraws apertures within stacked particles, shape (particle, slot, 13), in place."""

    scene: Scene
    slot: np.ndarray
    between_centres: bool
    rng: np.random.Generator

    def redraw(
        self, particles: np.ndarray, aperture: int, sightings: list[Sighting], position: bool = True
    ) -> None:
        """Draw an aperture's unknowns anew, or with `position` False, all but its position."""
        rng, count = self.rng, len(particles)
        own = self.scene.draw(aperture, count, rng)
        if not position:
            own[:, st.POSITION] = particles[:, self.slot[aperture], st.POSITION]
        if sightings:
            sightings = [sightings[n] for n in rng.permutation(len(sightings))[:_NEIGHBOURS]]
            peers = particles[:, self.slot[[sighting.peer for sighting in sightings]]]
            picks = [sighting.pick(count, rng) for sighting in sightings]
            lead = rng.integers(len(sightings), size=count)
            free = self.scene.free[aperture]
            moves = free[st.STEP_POSITION] & position
            for n, sighting in enumerate(sightings if moves.any() else []):
                led = lead == n
                placed_m = self._position(
                    aperture, own[led], peers[led, n], sighting, picks[n][led]
                )
                own[led, st.POSITION] = np.where(moves, placed_m, own[led, st.POSITION])
            offsets_m = peers[..., st.POSITION] - own[:, None, st.POSITION]
            distances_m = np.sqrt((offsets_m**2).sum(axis=2)) + 1e-12
            if free[3]:
                world = offsets_m / distances_m[..., None]
                own[:, st.ROTATION] = self._rotation(world, sightings, picks, lead)
            if free[6]:
                self._set_clock(aperture, own, peers, distances_m, sightings, picks, lead)
            if self.between_centres:
                own[:, st.POSITION] -= moves * (
                    st.rotation_of(own) @ sightings[0].own_antenna.centre_m
                )
        particles[:, self.slot[aperture]] = own

    def _position(
        self, aperture: int, own: np.ndarray, peer: np.ndarray, seen: Sighting, pick: np.ndarray
    ) -> np.ndarray:
        """A point on the ray that leaves the peer, at a range that the delays allow."""
        rng, rotation = self.rng, st.rotation_of(peer)
        local = seen.peer_antenna.draw_directions(seen.peer_cosines, pick, rng)
        ray = np.einsum("nij,nj->ni", rotation, local)
        start_m = (
            peer[:, st.POSITION] + self.between_centres * rotation @ seen.peer_antenna.centre_m
        )
        low, high = (bound[aperture] for bound in self.scene.search_box_m)
        reach_m = np.sqrt((np.maximum(high - start_m, start_m - low) ** 2).sum(axis=1)) + 0.3

        heard_m, sent_m, wrap_m = seen.heard_m[pick], seen.sent_m[pick], seen.wrap_m
        ahead_m = own[:, st.CLOCK] - peer[:, st.CLOCK]
        if np.isfinite(seen.heard_m[0] + seen.sent_m[0]):
            range_m, wrap_m = (heard_m + sent_m) / 2, wrap_m / 2
        else:
            range_m = np.where(np.isnan(heard_m), sent_m + ahead_m, heard_m - ahead_m)
        if np.isfinite(wrap_m):
            range_m %= wrap_m
            # Log-uniform in the wraps that fit, since near peers are the likelier to be heard.
            wraps = np.maximum(np.ceil((reach_m - range_m) / wrap_m), 1)
            range_m += wrap_m * (np.floor((wraps + 1) ** rng.random(len(pick))) - 1)
        possible = (range_m > 0) & (range_m < reach_m)
        range_m = np.where(possible, range_m, rng.random(len(pick)) * reach_m)
        return start_m + range_m[:, None] * ray

    def _rotation(
        self,
        world: np.ndarray,
        sightings: list[Sighting],
        picks: list[np.ndarray],
        lead: np.ndarray,
    ) -> np.ndarray:
        """Rotations that put the leading peer where it was seen, and roll towards a second one."""
        rng, rows = self.rng, np.arange(len(lead))
        local = np.stack(
            [
                seen.own_antenna.draw_directions(seen.own_cosines, pick, rng)
                for seen, pick in zip(sightings, picks, strict=True)
            ],
            axis=1,
        )
        second = (lead + rng.integers(1, max(len(sightings), 2), len(lead))) % len(sightings)
        # With one peer the two directions coincide, and the jitter alone sets the roll.
        jitter = 1e-3 * rng.standard_normal((2, len(lead), 3))
        world_axes = _triad(world[rows, lead], world[rows, second] + jitter[0])
        local_axes = _triad(local[rows, lead], local[rows, second] + jitter[1])
        return (world_axes.swapaxes(1, 2) @ local_axes).reshape(-1, 9)

    def _set_clock(
        self,
        aperture: int,
        own: np.ndarray,
        peers: np.ndarray,
        distances_m: np.ndarray,
        sightings: list[Sighting],
        picks: list[np.ndarray],
        lead: np.ndarray,
    ) -> None:
        """Take the clock from the leading peer's delay, or from any other that has one."""
        earliest_m, latest_m = self.scene.low[aperture, 3], self.scene.high[aperture, 3]
        drawn_m = own[:, st.CLOCK].copy()
        pending = np.ones(len(own), dtype=bool)
        for n, (seen, pick) in enumerate(zip(sightings, picks, strict=True)):
            heard_m, sent_m = seen.heard_m[pick], seen.sent_m[pick]
            ahead_m = np.where(
                np.isnan(heard_m), distances_m[:, n] - sent_m, heard_m - distances_m[:, n]
            )
            clock_m = peers[:, n, st.CLOCK] + ahead_m
            if np.isfinite(seen.wrap_m):
                # A wrap inside the prior, or else the one nearest to a draw from it.
                first = np.ceil((earliest_m - clock_m) / seen.wrap_m)
                last = np.floor((latest_m - clock_m) / seen.wrap_m)
                wraps = np.round((drawn_m - clock_m) / seen.wrap_m)
                clock_m += seen.wrap_m * np.where(first <= last, np.clip(wraps, first, last), wraps)
            take = np.isfinite(clock_m) & (pending | (lead == n))
            own[take, st.CLOCK] = clock_m[take]
            pending &= ~take


def _triad(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Orthonormal rows, shape (count, 3, 3): along `first`, towards `second`, and across both."""
    second = second - np.einsum("ni,ni->n", first, second)[:, None] * first
    second /= np.sqrt(np.einsum("ni,ni->n", second, second))[:, None]
    ahead, behind = [1, 2, 0], [2, 0, 1]
    across = first[:, ahead] * second[:, behind] - first[:, behind] * second[:, ahead]
    return np.stack([first, second, across], axis=1)
