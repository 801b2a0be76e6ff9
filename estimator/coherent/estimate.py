"""The coherent estimate: the default method's graph, with each amplitude's phase tied to it."""

from dataclasses import dataclass

import numpy as np

from hwsync.estimator import default
from hwsync.estimator.coherent.ambiguities import Refusal
from hwsync.estimator.coherent.link_phases import LinkPhases
from hwsync.estimator.coherent.report import fall_back, sharpened, with_phases
from hwsync.estimator.coherent.solution import CoherentSolution, solve, solve_partly
from hwsync.estimator.verdict import Verdict
from hwsync.model.array_model import ArrayModel
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import ApertureEstimate, SnapshotEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot

_ELSEWHERE_M = 0.02  # from here on, an alternative has another position or clock


@dataclass(frozen=True, eq=False)
class CarrierPhases:
    """The joint solution with the phases, or the reason why there is none."""

    verdict: Verdict
    given_rad: np.ndarray
    outcome: CoherentSolution | Refusal

    @classmethod
    def of(
        cls, setup: Setup, snapshot: Snapshot, verdict: Verdict, ordinary: SnapshotEstimate
    ) -> "CarrierPhases":
        """Fix the integers where that is safe, given the report of `verdict`."""
        given_rad = np.array([a.phase_offset_rad for a in setup.apertures.values()], dtype=float)
        try:
            _check_source(snapshot, ordinary)
            model = verdict.posterior.model
            if not (verdict.scene.calibrated.all() or model.vouches_for_phases):
                raise Refusal(
                    "no phase calibration",
                    "The setup says calibrated = false, and no model holds the chains' phases.",
                    "Give --model from an hwsync selfcal that learnt the carrier phase.",
                )
            placed = np.array([_is_placed(ordinary.apertures.get(n)) for n in setup.apertures])
            phases = model.phases(verdict.posterior, LinkPhases.of(verdict.posterior, placed))
            if model.vouches_for_phases:
                return cls(verdict, given_rad, solve_partly(verdict, phases, given_rad))
            return cls(
                verdict, given_rad, solve(verdict, phases, given_rad, snapshot.phase_calibrated)
            )
        except Refusal as refusal:
            return cls(verdict, given_rad, refusal)

    def poses(self, ordinary: SnapshotEstimate) -> SnapshotEstimate:
        """The estimate with the poses, clocks and ranges that the phases give."""
        return ordinary if isinstance(self.outcome, Refusal) else sharpened(self.outcome, ordinary)

    def offsets(self, estimate: SnapshotEstimate) -> SnapshotEstimate:
        """The estimate with the phase offsets, or with why they are open."""
        if isinstance(self.outcome, Refusal):
            return fall_back(self.verdict.scene, estimate, self.given_rad, self.outcome)
        return with_phases(self.outcome, estimate)


def estimate_snapshot(
    setup: Setup,
    snapshot: Snapshot,
    rng: np.random.Generator,
    beliefs: bool = False,
    model: ArrayModel | None = None,
) -> SnapshotEstimate:
    """Estimate every unknown, phase offsets included, or say why the phases cannot be used."""
    verdict = default.analyse(setup, snapshot, rng, model)
    ordinary = default.report(verdict, snapshot, beliefs)
    phases = CarrierPhases.of(setup, snapshot, verdict, ordinary)
    return phases.offsets(phases.poses(ordinary))


def _check_source(snapshot: Snapshot, ordinary: SnapshotEstimate) -> None:
    if snapshot.phase_fault:
        raise Refusal(
            "unusable phases", "The recording rules its phases out.", snapshot.phase_fault
        )
    if poor := [name for name, a in ordinary.apertures.items() if a.status == "poor_fit"]:
        raise Refusal(
            "poor fit",
            f"The model does not explain the links of {', '.join(poor)}.",
            "Remove the cause of that first.",
        )


def _is_placed(estimate: ApertureEstimate | None) -> bool:
    """Whether an aperture has one position and one clock, to which phases can be referred."""
    if estimate is None:
        return True
    if estimate.position_m is None or np.isnan(estimate.position_m).any():
        return False
    return all(
        np.linalg.norm(other.position_m - estimate.position_m) < _ELSEWHERE_M
        and abs((other.clock_offset_s or 0) - (estimate.clock_offset_s or 0)) * SPEED_OF_LIGHT
        < _ELSEWHERE_M
        for other in estimate.alternatives
    )
