"""Judging a solution: each aperture's status with its reason, and each link's state."""

import numpy as np
from scipy.special import chdtri

from hwsync.estimator.alternatives import alternatives_to
from hwsync.estimator.links.evidence import Evidence
from hwsync.estimator.links.peaks import detection_threshold
from hwsync.estimator.refinement import Solution
from hwsync.estimator.scene import Scene
from hwsync.estimator.search.ranking import RIVAL_GAP
from hwsync.estimator.solver import covariance_of
from hwsync.estimator.survey import survey_doubts
from hwsync.estimator.uncertainty import Marginal, aperture_blocks, link_ranges_m
from hwsync.model.results import ApertureEstimate, LinkFit, LinkState, Status
from hwsync.model.snapshot import Snapshot

_COMMON_SHARE = 0.3  # of the variance that noise does not explain; a judgement, not a derivation
# A fitted amplitude holds some noise, and errors exceed the bound in second order. Together they
# raise the variance by about this over a link's whole SNR, whatever the arrays' size.
_FAINT_EXCESS = 4.0
_GROSS_RAD = 0.1  # RMS phase of a misfit that no calibration residual explains
_NOTABLE_RAD, _UNCALIBRATED_RAD = np.radians([3.0, 20.0])  # RMS phase error of the elements


class Verdict:
    """What a solution is worth.

    Args:
        rivals: The other modes' states, shape (mode, aperture, 13), and `gaps`, how much worse
            each fits.
    """

    def __init__(
        self,
        scene: Scene,
        evidence: Evidence,
        solution: Solution,
        rivals: np.ndarray,
        gaps: np.ndarray,
    ) -> None:
        self.scene, self.evidence, self.solution = scene, evidence, solution
        self._rivals, self._gaps = rivals[gaps < RIVAL_GAP], gaps[gaps < RIVAL_GAP]
        ends = evidence.ends
        self._links_of = [np.flatnonzero((ends == n).any(axis=1)) for n in range(len(scene.names))]
        self._blocked = evidence.has_peak & ~solution.used
        unknown = np.flatnonzero(scene.unknown).tolist()
        self._silent = np.zeros(len(scene.names), dtype=bool)
        self._silent[unknown] = [self._is_silent(aperture) for aperture in unknown]
        heard = solution.used & ~self._silent[ends].any(axis=1)
        self.covariance = covariance_of(solution.information(heard))
        self.inflation = self._extra_inflation()
        blocks = aperture_blocks(scene.free, self.covariance) * self.inflation[:, None, None]

        self._doubts = survey_doubts(scene, solution)
        self._faults = {n: fault for n in unknown if (fault := self._fault(n, blocks[n]))}
        sound = np.ones(len(scene.names), dtype=bool)
        sound[list(self._faults)] = False
        if not sound.all():
            # No aperture may lean on one that fits badly.
            alone = covariance_of(solution.information(heard & sound[ends].all(axis=1)))
            alone = aperture_blocks(scene.free, alone) * self.inflation[:, None, None]
            blocks[sound] = alone[sound]
        for doubt in self._doubts:
            steps = doubt.steps * scene.free
            blocks += steps[:, :, None] * steps[:, None]
        self._marginals = {n: Marginal.of(scene, n, blocks[n]) for n in unknown}

    def apertures(self) -> dict[str, ApertureEstimate]:
        """The estimate of every aperture that has an unknown."""
        return {self.scene.names[n]: self._estimate(m) for n, m in self._marginals.items()}

    def notes(self) -> tuple[str, ...]:
        """Where the links contradict what the setup gives, or an array's calibration."""
        surveys = [
            f"{doubt.describe(self.scene)} The uncertainties allow for that."
            for doubt in self._doubts
            if self.evidence.has_peak[self._links_of[doubt.aperture]].all()
            and self.solution.used[self._links_of[doubt.aperture]].any()
        ]
        errors_rad = self.solution.elements.rms_rad
        if not len(rough := np.flatnonzero(errors_rad > _NOTABLE_RAD)):
            return tuple(surveys)
        return (
            *surveys,
            f"The elements of {self._list(set(rough))} are out of phase by up to"
            f" {np.degrees(errors_rad.max()):.0f} deg RMS. The uncertainties allow for that;"
            " a calibration over the air would narrow them.",
        )

    def position_spread_m(self) -> np.ndarray:
        """The RMS uncertainty of each aperture's position."""
        spread_m = np.zeros(len(self.scene.names))
        for aperture, marginal in self._marginals.items():
            spread_m[aperture] = np.sqrt(marginal.covariance[:3, :3].trace())
        return spread_m

    def _estimate(self, marginal: Marginal) -> ApertureEstimate:
        aperture = marginal.aperture
        state = self.solution.states[aperture]
        if self._silent[aperture]:
            reason = (
                "No link to it stands out from the noise. Check that its links were recorded,"
                " then its antennas, cables and gains, or average more pilots."
            )
            return marginal.estimate(state, "undetermined", reason)
        if aperture in self._faults:
            return marginal.estimate(state, "poor_fit", self._faults[aperture])
        alternatives, doubt = alternatives_to(state, marginal, self._rivals, self._gaps)
        status: Status = "undetermined" if marginal.open else "ambiguous" if alternatives else "ok"
        return marginal.estimate(state, status, f"{marginal.reason} {doubt}".strip(), alternatives)

    def _is_silent(self, aperture: int) -> bool:
        """Whether an aperture's links hold no more than a search through noise would find."""
        numbers = self._links_of[aperture]
        used = numbers[self.solution.used[numbers]]
        if not len(used):
            return not self._blocked[numbers].any()
        links = [self.evidence.links[number] for number in used]
        dimensions = max(k.has_delay + k.rx_antenna.rank + k.tx_antenna.rank for k in links)
        chance = detection_threshold(max(link.entries for link in links), dimensions)
        return bool(self.solution.direct.log_likelihood[used].sum() < chance + 2 + 5 * len(used))

    def _extra_inflation(self) -> np.ndarray:
        """What each aperture's variances need on top, where its links disagree or are faint."""
        solution = self.solution
        misfit = solution.misfit / solution.inflation
        echoes = (solution.direct.paths > 1) & solution.used
        entries = np.array([link.entries for link in self.evidence.links])
        whole_snr = entries * np.abs(solution.direct.amplitude) ** 2 / solution.direct.noise
        extra = np.ones(len(self.scene.names))
        for aperture in np.flatnonzero(self.scene.unknown).tolist():
            numbers = self._links_of[aperture]
            total, spare = misfit[numbers].sum(), solution.spare[numbers].sum()
            if spare > 0.5 and (echoes[numbers].any() or total > chdtri(spare, 0.002)):
                extra[aperture] = max(total / spare, 1.0)
            # What noise does not explain is partly common to an aperture's links, as errors of its
            # calibration are, and that part does not average out.
            excess = extra[aperture] - 1 / solution.inflation
            extra[aperture] += _COMMON_SHARE * excess * max(len(self._pairs(aperture)[0]) - 1, 0)
            if len(used := numbers[solution.used[numbers]]):
                extra[aperture] *= 1 + _FAINT_EXCESS / max(whole_snr[used].mean(), _FAINT_EXCESS)
        return extra

    def _pairs(self, aperture: int) -> tuple[set[int], set[int]]:
        """The peers with a used link, and those whose every link with signal was set aside."""
        numbers = self._links_of[aperture]
        peers = self.evidence.ends[numbers].sum(axis=1) - aperture
        used = set(peers[self.solution.used[numbers]])
        return used, set(peers[self._blocked[numbers]]) - used

    def _fault(self, aperture: int, covariance: np.ndarray) -> str | None:
        """Why the model does not explain an aperture's links, if it does not."""
        scene, solution = self.scene, self.solution
        if self._silent[aperture]:
            return None
        spread_m = np.sqrt(covariance.diagonal()[[0, 1, 2, 6]])
        outside = scene.outside_m(solution.states[aperture], aperture) > 5 * spread_m + 0.01
        if outside.any():
            return (
                f"Its links put its {'position' if outside[:3].any() else 'clock offset'} outside"
                " the prior. Widen the prior's bounds, or check the anchors' poses."
            )
        check = (
            "Check the anchors' poses, the prior's bounds, the calibration and the element order"
            " (for imports, --axes and --conjugate), or clear the line of sight."
        )
        if (rms_rad := solution.elements.rms_rad[aperture]) > _UNCALIBRATED_RAD:
            scatter = f"{np.degrees(rms_rad):.0f} deg RMS or more"
            return f"Its elements are out of phase by {scatter}. {check}"
        numbers = self._links_of[aperture]
        used, blocked = self._pairs(aperture)
        if blocked and (len(used) < max(2, len(blocked)) or solution.spare[numbers].sum() < 1.5):
            return f"Its links to {self._list(blocked)} disagree with the rest. {check}"
        if self._search_is_unsure(numbers):
            return (
                "Its links are so faint that the search may have missed a better solution."
                " Raise the transmit gain, or average more pilots."
            )
        anchors = np.flatnonzero(scene.surveyed)
        for anchor in blocked.intersection(anchors):
            agreeing, others = self._pairs(anchor)
            if not agreeing and len(others) > 1 and len(anchors) < 3:
                return f"No link to {scene.names[anchor]} agrees with the other anchor's. {check}"
        for doubt in self._doubts:
            # An anchor with one peer may simply have a bad link, which is set aside instead.
            shared = len(set.union(*self._pairs(doubt.aperture))) > 1
            if doubt.gross and shared and np.abs(doubt.steps[aperture]).max() > 5 * spread_m.max():
                return f"{doubt.describe(scene)} Survey the anchors again, or estimate all but one."
        flat = [n for n in numbers if solution.used[n] and self.evidence.links[n].core is None]
        if flat and solution.inflation * self.inflation[aperture] > 9:
            phases = np.sqrt(solution.misfit[flat] * solution.direct.phase_variance[flat])
            if np.median(phases) > _GROSS_RAD:
                return f"Its links disagree with each other far beyond their noise. {check}"
        return None

    def _search_is_unsure(self, numbers: np.ndarray) -> bool:
        """Whether most of these links lack a peak, and some such pair is left unexplained."""
        evidence = self.evidence
        faint = ~evidence.has_peak & [link.core is None for link in evidence.links]
        if faint[numbers].mean() <= 0.5:
            return False
        pairs = np.sort(evidence.ends, axis=1) @ [len(self.scene.names), 1]
        return not np.isin(pairs[faint], pairs[self.solution.used]).all()

    def _list(self, apertures: set[int]) -> str:
        return ", ".join(self.scene.names[aperture] for aperture in sorted(apertures))

    def links(self, snapshot: Snapshot) -> tuple[LinkFit, ...]:
        """How every link of the snapshot agrees with the estimate."""
        names, direct = self.scene.names, self.solution.direct
        fits = {(link.rx, link.tx): LinkFit(link.rx, link.tx, "unused") for link in snapshot.links}
        ranges_m, range_stds_m = self._ranges_m()
        for number, link in enumerate(self.evidence.links):
            rx, tx = names[link.rx], names[link.tx]
            state: LinkState = "no_signal"
            if self._blocked[number]:
                state = "blocked" if link.tx in self._pairs(link.rx)[1] else "unused"
            if self.solution.used[number] and not self._silent[[link.rx, link.tx]].any():
                state = "used"
            power = abs(direct.amplitude[number]) ** 2
            ranged = range_stds_m[number] < 1.0
            fits[rx, tx] = LinkFit(
                rx,
                tx,
                state,
                float(10 * np.log10(power / direct.noise[number])) if state == "used" else None,
                min(power * link.entries / link.energy, 1.0) if direct.found[number] else 0.0,
                int(direct.paths[number] - (not direct.found[number])),
                float(ranges_m[number]) if ranged else None,
                float(range_stds_m[number]) if ranged else None,
            )
        return tuple(fits.values())

    def _ranges_m(self) -> tuple[np.ndarray, np.ndarray]:
        """Each link's distance and its standard deviation."""
        ends, states = self.evidence.ends, self.solution.states
        ranges_m, variances = link_ranges_m(self.scene.free, ends, states, self.covariance)
        return ranges_m, np.sqrt(variances * self.inflation[ends].max(axis=1))
