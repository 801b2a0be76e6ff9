"""What a solved graph's links say of each aperture, before anything is judged."""

import numpy as np

from hwsync.estimator.core import tuning
from hwsync.estimator.core.lazy import cached_property
from hwsync.estimator.core.states import CLOCK, DIMENSIONS, POSITION, ROTATION
from hwsync.estimator.graph.geometry import RESIDUAL
from hwsync.estimator.graph.scales import SurveyDoubt
from hwsync.estimator.inference import Posterior
from hwsync.estimator.links.fitting import stands_out
from hwsync.estimator.links.peaks import FittedLink
from hwsync.estimator.status import common_delay
from hwsync.model.geometry import SPEED_OF_LIGHT


class Evidence:
    """Of one posterior.

    Attributes:
        links_of: The numbers of each aperture's links.
        signal: Whether each link has a path that stands out from the noise.
        covariances: Of each aperture with all links in use, shape (aperture, 7, 7).
        log_odds: For each aperture, of its best mode against links that hold only noise.
        silent: Whether an aperture's links together hold no more than noise would.
        doubts: The surveys that the links contradict.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.scene = posterior, posterior.scene
        links = posterior.factors.links
        self._ends = posterior.factors.ends[: len(links)]
        self.links_of: list[list[int]] = [[] for _ in self.scene.names]
        for number, (rx, tx) in enumerate(self._ends.tolist()):
            self.links_of[rx].append(number)
            self.links_of[tx].append(number)
        self.signal = np.array([stands_out(each) for each in links], dtype=bool)
        self.covariances = posterior.solution.covariances()
        self.log_odds = self._log_odds_of_signal()
        lone = np.array([len(numbers) == 1 for numbers in self.links_of])
        self.silent = self.scene.unknown & (self.log_odds < tuning.NO_SIGNAL * lone)
        self.doubts = posterior.residuals.survey_doubts(posterior.scales)

    def links(self, aperture: int) -> list[FittedLink]:
        """Those of an aperture."""
        return [self.posterior.factors.links[number] for number in self.links_of[aperture]]

    def peers(self, aperture: int) -> tuple[set[int], set[int]]:
        """The peers with a direct path, and those whose links have signal but none."""
        used, heard = set(), set()
        for number in self.links_of[aperture]:
            peer = sum(self.posterior.factors.links[number].link.ends) - aperture
            if self.posterior.used[number]:
                used.add(peer)
            elif self.signal[number]:
                heard.add(peer)
        return used, heard - used

    @cached_property
    def common_delay_m(self) -> float:
        """See `common_delay.common_delay_m`."""
        return common_delay.common_delay_m(self.posterior)

    @cached_property
    def gross_delay_m(self) -> float:
        """The size of the common delay, unless it may well be the antennas'."""
        delay_m = self.common_delay_m
        return 0.0 if common_delay.is_plausible(self.posterior, delay_m) else abs(delay_m)

    @cached_property
    def own_delay_m(self) -> float:
        """The spread of a typical link's delay by itself."""
        bare, peaks = self.posterior.bare, self.posterior.solution.at.peaks[0]
        timed = (bare.rows[:, 0, 0] != 0) & self.posterior.solution.used[0]
        return (
            float(np.sqrt(np.median(bare.covariances[peaks[timed], 0, 0])))
            if timed.any()
            else np.inf
        )

    @cached_property
    def phases_rad(self) -> np.ndarray:
        """The RMS phase error of each aperture's elements."""
        return self.posterior.hardware.elements.phase_rad(len(self.scene.names))

    def described(self, doubts: list[SurveyDoubt]) -> str:
        """A sentence on how the links would have the surveys."""

        def moved(doubt: SurveyDoubt) -> str:
            shift_mm = 1e3 * np.linalg.norm(doubt.step[POSITION])
            turn_deg = np.degrees(np.linalg.norm(doubt.step[ROTATION]))
            late_ps = 1e12 * abs(doubt.step[CLOCK]) / SPEED_OF_LIGHT
            name = self.scene.names[doubt.aperture]
            return f"{name} moved by {shift_mm:.0f} mm, {turn_deg:.1f} deg and {late_ps:.0f} ps"

        options = ", or with ".join(map(moved, doubts[:3]))
        return f"The links contradict the survey: they agree better with {options}."

    def named(self, apertures: set[int]) -> str:
        """Their names, for a sentence."""
        return ", ".join(self.scene.names[aperture] for aperture in sorted(apertures))

    def _log_odds_of_signal(self) -> np.ndarray:
        scene, factors, solution = self.scene, self.posterior.factors, self.posterior.solution
        count, ends, apertures = len(factors.links), self._ends, len(scene.names)
        signal = self.signal.tolist()
        log_odds = np.array([np.inf if numbers else -np.inf for numbers in self.links_of])
        unheard = [bool(own) and not any(signal[n] for n in own) for own in self.links_of]
        if not (any(unheard) and (faint := scene.unknown & unheard).any()):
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
            group = np.unique(ends[self.links_of[aperture]])
            log_odds[aperture] = min(
                alone[aperture], max(together[aperture], together[group[faint[group]]].sum())
            )
        return log_odds
