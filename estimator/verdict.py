"""Each aperture's status, with its reason, and the notes on a snapshot."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hwsync.estimator.beliefs import Particles
from hwsync.estimator.core import tuning
from hwsync.estimator.core.states import CLOCK, DIMENSIONS, POSITION, ROTATION, States
from hwsync.estimator.graph.errors import grazing_reflection
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.propagation import Kernels
from hwsync.estimator.graph.scales import SurveyDoubt
from hwsync.estimator.inference import Posterior
from hwsync.estimator.links.fitting import stands_out
from hwsync.estimator.links.peaks import FEW_DEGREES, FittedLink
from hwsync.estimator.marginals import Marginal, along_open_axes
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import Alternative, ApertureEstimate, Status

_MOST_ALTERNATIVES = 8
_NOTABLE_PHASE_RAD, _NOTABLE_DELAY_M = np.radians(3.0), 0.01
_NOTABLE_RESIDUAL = 0.03  # of a link's power
_STATE_NOISE = "State the noise level (--snr-db on import, or noise_variance), or record more bins."
CHECK = (
    "Check the anchors' poses, the prior's bounds, the calibration and the element order, or clear"
    " the line of sight."
)
_STALE = "If the radios were restarted, learn their chains again with hwsync selfcal --model."


def _unexplained(fitted: FittedLink) -> bool:
    return fitted.thermal_noise < fitted.fit.noise / 2 or fitted.link.stated_noise < 0.5


class Verdict:
    """What a posterior is worth.

    Attributes:
        signal: Whether each link has a path that stands out from the noise.
        silent: Whether an aperture's links together hold no more than noise would.
        covariances: Of each aperture, shape (aperture, 7, 7).
    """

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self.posterior, self.scene = posterior, posterior.scene
        self._particles = Particles(posterior, rng)
        links, solution = posterior.factors.links, posterior.solution
        self._ends = posterior.factors.ends[: len(links)]
        self._links_of: list[list[int]] = [[] for _ in self.scene.names]
        for number, (rx, tx) in enumerate(self._ends.tolist()):
            self._links_of[rx].append(number)
            self._links_of[tx].append(number)
        self.signal = np.array([stands_out(each) for each in links], dtype=bool)
        self.normal, self.covariances = solution.normals[0], solution.covariances()
        self._log_odds = self._log_odds_of_signal()
        lone = np.array([len(numbers) == 1 for numbers in self._links_of])
        self.silent = self.scene.unknown & (self._log_odds < tuning.NO_SIGNAL * lone)
        self._doubts = posterior.residuals.survey_doubts(posterior.scales)
        unknown = np.flatnonzero(self.scene.unknown & ~self.silent).tolist()
        self._faults = {n: fault for n in unknown if (fault := self._fault(n))}

        if (unsound := self.silent | [n in self._faults for n in range(len(self.silent))]).any():
            # No aperture may lean on one that is silent or fits badly.
            weights = solution.weights * ~unsound[posterior.factors.ends].any(axis=1)
            (self.normal,) = solution.problem.information(
                solution.states, solution.values, solution.at, weights
            )
            kept = (unsound & ~self.silent)[:, None, None]
            self.covariances = np.where(
                kept, self.covariances, self.normal.blocks(solution.problem.columns)
            )

        if posterior.model.known:
            self.covariances = self.covariances + posterior.model.survey_covariances()

    def apertures(self, beliefs: bool = False) -> dict[str, ApertureEstimate]:
        """The estimate of every aperture that has an unknown."""
        unknown = np.flatnonzero(self.scene.unknown).tolist()
        return {self.scene.names[n]: self._estimate(n, beliefs) for n in unknown}

    def notes(self) -> tuple[str, ...]:
        """What the links say of the survey and the hardware, and whether anything checks them."""
        posterior, scene, notes = self.posterior, self.scene, []
        if uncalibrated := set(np.flatnonzero(posterior.model.uncalibrated).tolist()):
            notes.append(
                f"The links of {self._list(uncalibrated)} are left out, or for a single element"
                " their delays, since calibrated = false. Give --model from hwsync selfcal."
            )
        if self._doubts:
            notes.append(f"{self._describe(self._doubts)} The uncertainties allow for that.")
        for anchor in np.flatnonzero(scene.anchors).tolist():
            used, blocked = self._peers(anchor)
            if len(blocked) > max(len(used), 1):
                notes.append(
                    f"Most links of {scene.names[anchor]} disagree with its survey, and are left"
                    " out. Survey it again, or clear its line of sight."
                )
        phases_rad = posterior.hardware.elements.phase_rad(len(scene.names))
        if len(rough := np.flatnonzero(phases_rad > _NOTABLE_PHASE_RAD)):
            notes.append(
                f"The elements of {self._list(set(rough.tolist()))} are out of phase by up to"
                f" {np.degrees(phases_rad.max()):.0f} deg RMS. The estimate allows for that;"
                " hwsync selfcal would remove it."
            )
        if self._common_delay_m > _NOTABLE_DELAY_M:
            notes.append(
                f"All links are about {1e3 * self._common_delay_m:.0f} mm too long or short, as"
                " from the antennas' group delay. The estimate allows for that; hwsync selfcal"
                " would remove it."
            )
        notes += self._notes_on_few_entries()
        if (
            posterior.used.any()
            and not self.silent[scene.unknown].all()
            and not posterior.residuals.redundancy
        ):
            notes.append(
                "Nothing cross-checks this result: no measurement is to spare, so an error of the"
                " survey, the array or the calibration would not show. Add an anchor or a link."
            )
        return tuple(notes)

    def _notes_on_few_entries(self) -> list[str]:
        """On links too small to fit an echo, of which one path leaves much."""
        echoed, unsure = set(), set()
        for each, used in zip(self.posterior.factors.links, self.posterior.used, strict=True):
            if used and 2 * each.fit.degrees_of_freedom < FEW_DEGREES:
                if each.is_unexplained:
                    echoed.add(each.link.rx)
                elif np.isnan(each.link.stated_noise) and each.fit.noise > _NOTABLE_RESIDUAL:
                    unsure.add(each.link.rx)
        notes = []
        if echoed:
            notes.append(
                f"The links to {self._list(echoed)} have signal that one path does not explain, as"
                " from multipath or uncalibrated elements. The uncertainties allow for that."
            )
        if unsure:
            notes.append(
                f"One path does not explain all of the links to {self._list(unsure)}, and they"
                " have too few entries to tell noise from multipath. With it, the errors may be"
                f" larger than stated. {_STATE_NOISE}"
            )
        return notes

    def _estimate(self, aperture: int, with_belief: bool) -> ApertureEstimate:
        scene, state, particles = self.scene, self.posterior.states[aperture], self._particles
        marginal = Marginal.of(scene, aperture, self.covariances[aperture])
        drawn = None
        alternatives: tuple[Alternative, ...] = ()
        status: Status
        if self.silent[aperture]:
            marginal = replace(marginal, open=scene.free[aperture] & ~scene.surveyed[aperture])
            status, reason = "undetermined", self._why_silent(aperture)
            drawn = particles.of_prior(aperture) if with_belief else None
        elif aperture in self._faults:
            status, reason = "poor_fit", self._faults[aperture]
            reason += f" {_STALE}" * self.posterior.model.known
        else:
            if not marginal.open[POSITION].any() and self._is_in_level_plane(aperture):
                marginal = replace(marginal, open=marginal.open | (np.arange(DIMENSIONS) == 2))
            elif marginal.open[POSITION].any():
                # Along a ring, the Hessian calls a coordinate fixed that is fixed only locally.
                drawn = particles.of_messages(aperture, with_belief)
                marginal, state = self._by_particles(marginal, state, *drawn)
            marginal, alternatives, doubt = self._with_rivals(marginal, state, drawn is None)
            if (
                not (marginal.open.any() or alternatives)
                and self._log_odds[aperture] < tuning.SURE_OF_SIGNAL
            ):
                doubt = (
                    "Its links are so weak that noise or multipath might have given this solution."
                    " Raise the SNR, or add a link."
                )
            if self._log_odds[aperture] < tuning.SURE_OF_SIGNAL or marginal.open.any():
                doubt = self._too_few_entries(aperture) or doubt
            status = "undetermined" if marginal.open.any() else "ambiguous" if doubt else "ok"
            reason = f"{marginal.reason} {doubt}".strip()
        estimate = marginal.estimate(state, status, reason, alternatives)
        if not with_belief:
            return estimate
        if drawn is None and marginal.open.any():
            drawn = particles.of_messages(aperture, fine=True)
        drawn = drawn or particles.of_modes(aperture, self._modes_of(aperture))
        return replace(estimate, belief=particles.shown(aperture, *drawn))

    def _is_in_level_plane(self, aperture: int) -> bool:
        """Whether an aperture may lie in the level plane of peers that measure no elevation.

        Its links then depend on the square of its height above that plane, and the Hessian's
        spread of the height means nothing.
        """
        states, links = self.posterior.states, self.posterior.factors.links
        spreads_m = np.sqrt(self.covariances[aperture].diagonal()[POSITION])
        if self.scene.surveyed[aperture, 2] or spreads_m.argmax() != 2:
            return False
        for link in (links[n].link for n in self._links_of[aperture] if self.posterior.used[n]):
            for array, end in zip(link.arrays, link.ends, strict=True):
                if np.abs(array.axes @ states.world_from_array[end, 2]).max(initial=0) > 0.05:
                    return False
        heights_m = states.position_m[list(self._peers(aperture)[0]), 2]
        return bool(
            len(heights_m)
            and np.ptp(heights_m) < spreads_m[2]
            and abs(states.position_m[aperture, 2] - heights_m.mean()) < 5 * spreads_m[2]
        )

    def _by_particles(
        self, marginal: Marginal, state: States, states: States, weights: np.ndarray
    ) -> tuple[Marginal, States]:
        """With the position's mean and covariance from particles."""
        mean_m = weights @ states.position_m
        offsets_m, covariance = states.position_m - mean_m, marginal.covariance.copy()
        covariance[POSITION] = covariance[:, POSITION] = 0
        covariance[POSITION, POSITION] = offsets_m.T * weights @ offsets_m
        found = Marginal.of(self.scene, marginal.aperture, covariance)
        found.open[POSITION] |= along_open_axes(covariance[POSITION, POSITION])
        mean_m = np.where(self.scene.free[marginal.aperture, POSITION], mean_m, state.position_m)
        return found, States.of(mean_m, state.world_from_array, state.clock_m)

    @cached_property
    def _rivals_of(self) -> dict[int, list[tuple[States, float]]]:
        """By aperture, its state in each other mode that is likely enough, and that mode's gap."""
        positions_m = self.posterior.states.position_m
        extents_m = np.linalg.svd(positions_m - positions_m.mean(axis=0), compute_uv=False)
        # With all apertures in one plane, a floor or a table that is parallel to it gives every
        # link the cross term of the mirror image. So those terms cannot rule the image out.
        grazing = grazing_reflection(self.posterior.factors, self.posterior.states).count > 0
        coplanar = len(extents_m) < 3 or extents_m[2] < tuning.FLATNESS[grazing] * extents_m[1]
        rivals: dict[int, list[tuple[States, float]]] = {}
        for rival in self.posterior.modes.rivals:
            gap = min(rival.gap, max(rival.gap - rival.cross_gap, 0)) if coplanar else rival.gap
            if gap < tuning.RIVAL_GAP and not (rival.lesser and gap > tuning.RIVAL_GAP / 2):
                for place, aperture in enumerate(rival.apertures.tolist()):
                    rivals.setdefault(aperture, []).append((rival.states[place], gap))
        return rivals

    def _modes_of(self, aperture: int) -> Kernels:
        states, gaps = zip(
            (self.posterior.states[aperture], 0.0), *self._rivals_of.get(aperture, ()), strict=True
        )
        covariances = np.tile(self.covariances[aperture], (len(gaps), 1, 1))
        return Kernels(States.stack(list(states)), covariances, -np.array(gaps))

    def _with_rivals(
        self, marginal: Marginal, state: States, compare_position: bool
    ) -> tuple[Marginal, tuple[Alternative, ...], str]:
        """Modes that put an aperture elsewhere are listed; those nearby join its covariance."""
        aperture, fixed = marginal.aperture, marginal.fixed.copy()
        fixed[POSITION] &= compare_position
        if not fixed.any() or aperture not in self._rivals_of:
            return marginal, (), ""
        information = np.linalg.pinv(marginal.covariance * np.outer(fixed, fixed), 1e-14, True)
        shown, differs = [state], np.zeros(DIMENSIONS, dtype=bool)
        alternatives: list[Alternative] = []
        scatter, total = np.zeros((7, 7)), 1.0
        for other, gap in self._rivals_of[aperture]:
            steps = States.stack(shown).local(other) * fixed
            apart = np.vecdot(steps @ information, steps)
            if apart[0] < tuning.DISTINCT:
                scatter, total = (
                    scatter + np.exp(-gap) * np.outer(steps[0], steps[0]),
                    total + np.exp(-gap),
                )
            elif apart.min() > tuning.DISTINCT and len(alternatives) < _MOST_ALTERNATIVES:
                shown.append(other)
                alternatives.append(marginal.alternative(other, gap))
                differs |= steps[0] ** 2 > 9 * marginal.covariance.diagonal() + 1e-4
        marginal = replace(marginal, covariance=marginal.covariance + scatter / total)
        return marginal, tuple(alternatives), self._doubt(aperture, differs) if alternatives else ""

    def _doubt(self, aperture: int, differs: np.ndarray) -> str:
        scene = self.scene
        peers = list(set.union({aperture}, *self._peers(aperture)))
        front = ""
        if (scene.orientable & ~scene.directional)[peers].any():
            front = ' Use pattern = "front" for arrays with no back lobe.'
        if differs[POSITION].any() or not differs.any():
            remedy = "Narrow the prior's bounds, or add an anchor."
            return f"Another position fits about as well. {remedy}{front}"
        if differs[ROTATION].any():
            return (
                "Another orientation fits about as well, as when all its peers lie in one plane."
                f" Mount a peer out of that plane.{front}"
            )
        return (
            "Another clock offset fits about as well, a delay wrap or a reflection away. Narrow"
            " clock_offset_min_s and clock_offset_max_s, or space the bins more closely."
        )

    def _log_odds_of_signal(self) -> np.ndarray:
        """For each aperture, of its best mode against links that hold only noise."""
        scene, factors, solution = self.scene, self.posterior.factors, self.posterior.solution
        count, ends, apertures = len(factors.links), self._ends, len(scene.names)
        log_odds = np.where(np.bincount(ends.ravel(), minlength=apertures), np.inf, -np.inf)
        heard = np.bincount(ends[self.signal].ravel(), minlength=apertures) > 0
        if not (faint := scene.unknown & ~heard & (log_odds > 0)).any():
            return log_odds
        # Each link has its direct path or not, and the mode is a small part of the prior.
        squares = (solution.at.whitened[0, :count, :, RESIDUAL] ** 2).sum(axis=1)
        ratios = factors.log_ratios[solution.at.peaks[0, :count]] - squares / 2
        ratios = np.logaddexp(ratios, 0) - np.log(2)
        scale = np.sqrt(np.where(scene.free, scene.prior_variance, 1.0) * 12 / (2 * np.pi))
        relative = self.covariances / (scale[:, :, None] * scale[:, None])
        relative += np.eye(DIMENSIONS) * ~scene.free[:, None]
        occam = np.log(np.clip(np.linalg.eigvalsh(relative), 1e-30, 1)).sum(axis=1) / 2
        alone = np.bincount(ends.ravel(), np.repeat(ratios, 2), apertures) + occam
        # A link between two faint apertures must not vouch for each by way of the other.
        shares = ratios / np.maximum(faint[ends].sum(axis=1), 1)
        together = np.bincount(ends.ravel(), np.repeat(shares, 2), apertures) + occam
        for aperture in np.flatnonzero(faint).tolist():
            group = np.unique(ends[self._links_of[aperture]])
            log_odds[aperture] = min(
                alone[aperture], max(together[aperture], together[group[faint[group]]].sum())
            )
        return log_odds

    def _why_silent(self, aperture: int) -> str:
        links = [self.posterior.factors.links[number] for number in self._links_of[aperture]]
        if uncalibrated := set(np.flatnonzero(self.posterior.model.uncalibrated).tolist()):
            return (
                f"The chains of {self._list(uncalibrated)} are not calibrated. Learn them with"
                " hwsync selfcal, and give its result as --model."
            )
        if links and self.posterior.model.known and any(map(_unexplained, links)):
            return f"Its links have signal, but no path explains it. {_STALE}"
        if not links:
            return "It has no valid link. Check that its links were recorded."
        if any(map(_unexplained, links)):
            return (
                "Its links have signal, but no path explains it. Check the calibration of its"
                " elements' phases, and their order."
            )
        return self._too_few_entries(aperture) or (
            "No link to it stands out from the noise. Check that its links were recorded, then its"
            " antennas, cables and gains, or average more pilots."
        )

    def _too_few_entries(self, aperture: int) -> str:
        """The reason, if an aperture's links can neither measure their noise nor state it."""
        links = [self.posterior.factors.links[number] for number in self._links_of[aperture]]
        if all(each.fit.noise < _NOTABLE_RESIDUAL for each in links) or any(
            2 * each.fit.degrees_of_freedom >= FEW_DEGREES or not np.isnan(each.link.stated_noise)
            for each in links
        ):
            return ""
        return (
            f"Its links have too few entries ({max(each.link.entries for each in links)}) to tell"
            f" signal from noise. {_STATE_NOISE}"
        )

    def _peers(self, aperture: int) -> tuple[set[int], set[int]]:
        """The peers with a direct path, and those whose links have signal but none."""
        used, heard = set(), set()
        for number in self._links_of[aperture]:
            peer = int(self._ends[number].sum()) - aperture
            if self.posterior.used[number]:
                used.add(peer)
            elif self.signal[number]:
                heard.add(peer)
        return used, heard - used

    @cached_property
    def _common_delay_m(self) -> float:
        """What the antennas' delay adds to a typical link."""
        posterior = self.posterior
        if "antenna delay" not in posterior.scales or not posterior.used.any():
            return 0.0
        bias = posterior.solution.problem.nuisance.bias(posterior.solution.values)[0]
        return abs(float(np.median(bias[: len(posterior.used), 0][posterior.used])))

    def _fault(self, aperture: int) -> str | None:
        """Why the model does not explain an aperture's links, if it does not."""
        scene, posterior = self.scene, self.posterior
        spread_m = np.sqrt(self.covariances[aperture].diagonal()[[0, 1, 2, CLOCK]])
        outside = scene.outside_m(posterior.states[aperture], aperture) > 5 * spread_m + 0.01
        if outside.any():
            return (
                f"Its links put its {'position' if outside[:3].any() else 'clock offset'} outside"
                " the prior. Widen the prior's bounds, or check the anchors' poses."
            )
        phase_rad = self._phases_rad[aperture]
        if phase_rad > tuning.GROSS_PHASE_RAD:
            scatter = f"{np.degrees(phase_rad):.0f} deg RMS or more"
            return f"Its elements are out of phase by {scatter}. {CHECK}"
        links = [posterior.factors.links[number] for number in self._links_of[aperture]]
        levels = [(abs(k.fit.amplitudes[0]) ** 2, k.dense_multipath, k.fit.noise) for k in links]
        direct, dense, rest = np.mean(levels, axis=0) if links else (1, 0, 0)
        if dense > direct and direct < tuning.LEAST_RICE_FACTOR * rest:
            return (
                f"Its paths hold only {direct / (direct + rest):.0%} of its links' power, amid"
                " dense multipath, so they may be reflections (NLOS). Clear the line of sight, use"
                " more bandwidth, or check the calibration."
            )
        used, blocked = self._peers(aperture)
        if blocked and (len(used) < max(2, len(blocked)) or posterior.residuals.redundancy < 2):
            return f"Its links to {self._list(blocked)} disagree with the rest. {CHECK}"
        for anchor in blocked if scene.anchors.sum() < 3 else ():
            agreeing, others = self._peers(anchor)
            if scene.anchors[anchor] and not agreeing and len(others) > 1:
                return f"No link to {scene.names[anchor]} agrees with the other anchor's. {CHECK}"
        # Among many anchors, one that is off costs the others little.
        gross = [
            d for d in self._doubts if np.linalg.norm(d.step[POSITION]) > tuning.GROSS_SURVEY_M
        ]
        if (
            gross
            and len(used) <= 4
            and len(gross) == len(self._doubts)
            and any(d.aperture in used | {aperture} for d in gross)
        ):
            return f"{self._describe(gross)} Survey the anchors again, or give position_std_m."
        bent = max(posterior.scales.get(f"{c} direction", 0.0) for c in ("link", "aperture"))
        if bent > tuning.GROSS_COSINE and not any(
            each.has_echoes and each.blurred for each in links
        ):
            return f"Its links' directions disagree by about {np.degrees(bent):.0f} deg. {CHECK}"
        delays_m = [
            posterior.scales.get(c, 0.0) / 2 for c in ("pair delay", "aperture delay", "jitter")
        ]
        if max(self._common_delay_m, *delays_m) > max(tuning.GROSS_DELAY_M, 2 * self._own_delay_m):
            return (
                f"Its links' delays are off by about {max(self._common_delay_m, *delays_m):.2f} m."
                " Check the anchors' poses and the calibration of the cables' delays. If it is the"
                " antennas' group delay, give their patterns or run hwsync selfcal."
            )
        return None

    @cached_property
    def _phases_rad(self) -> np.ndarray:
        return self.posterior.hardware.elements.phase_rad(len(self.scene.names))

    @cached_property
    def _own_delay_m(self) -> float:
        """The spread of a typical link's delay by itself."""
        bare, peaks = self.posterior.bare, self.posterior.solution.at.peaks[0]
        timed = (bare.rows[:, 0, 0] != 0) & self.posterior.solution.used[0]
        return (
            float(np.sqrt(np.median(bare.covariances[peaks[timed], 0, 0])))
            if timed.any()
            else np.inf
        )

    def _describe(self, doubts: list[SurveyDoubt]) -> str:
        def moved(doubt: SurveyDoubt) -> str:
            shift_mm = 1e3 * np.linalg.norm(doubt.step[POSITION])
            turn_deg = np.degrees(np.linalg.norm(doubt.step[ROTATION]))
            late_ps = 1e12 * abs(doubt.step[CLOCK]) / SPEED_OF_LIGHT
            name = self.scene.names[doubt.aperture]
            return f"{name} moved by {shift_mm:.0f} mm, {turn_deg:.1f} deg and {late_ps:.0f} ps"

        options = ", or with ".join(map(moved, doubts[:3]))
        return f"The links contradict the survey: they agree better with {options}."

    def _list(self, apertures: set[int]) -> str:
        return ", ".join(self.scene.names[aperture] for aperture in sorted(apertures))
