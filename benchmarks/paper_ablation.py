"""What each departure from the paper's printed Algorithm 1 is worth, on the reference scenario.

python -m benchmarks.paper_ablation [--runs N] [--jobs N] [VARIANT ...]

The variants are those of the plain implementation in `benchmarks.baseline`, with the tuned kernel
to save time; "hwsync" is `--method paper` itself. No run is dropped.
"""

import argparse
import functools

import numpy as np

from benchmarks.baseline import Variant, algorithm_1
from benchmarks.reference import offset, reference_case
from hwsync.api.parallel import ordered_map
from hwsync.estimator.kernel.plane_wave import PlaneWaveKernel
from hwsync.estimator.paper import estimate as paper
from hwsync.model.geometry import SPEED_OF_LIGHT, State, rotation_from_degrees

DIVERGED_MM, DIVERGED_DEG = 30, 1.3  # 15 times the bound
CHI_SQUARE_95 = 14.07  # with 7 degrees of freedom
VARIANTS = {
    "printed": Variant(effective_share=0, importance_ratio="whole", permute=False, euler=True),
    "no-tempering": Variant(effective_share=0),
    "whole-ratio": Variant(importance_ratio="whole"),
    "no-ratio": Variant(importance_ratio="none"),
    "no-shuffle": Variant(permute=False),
    "euler": Variant(euler=True),
    "baseline": Variant(),
    "hwsync": None,
}


def beliefs_of(variant: Variant | None, run: int) -> dict[str, tuple[State, np.ndarray]]:
    """Each agent's mean and covariance, with the clock in metres."""
    if variant:
        return algorithm_1(*reference_case(run), variant=variant, likelihood=PlaneWaveKernel)
    to_metres = np.append(np.ones(6), SPEED_OF_LIGHT)
    return {
        name: (
            State(it.position_m, rotation_from_degrees(it.orientation_deg), it.clock_offset_s),
            it.covariance * np.outer(to_metres, to_metres),
        )
        for name, it in paper.estimate_snapshot(*reference_case(run)).apertures.items()
    }


def one_run(variant: Variant | None, run: int) -> list[tuple[float, float, bool]]:
    """Each agent's errors in mm and deg, and whether its 95% region holds the truth."""
    outcomes = []
    for name, (mean, covariance) in beliefs_of(variant, run).items():
        error = offset(name, mean)
        distance = error @ np.linalg.solve(covariance + 1e-18 * np.eye(7), error)
        distance_m, angle_rad = np.linalg.norm(error[:6].reshape(2, 3), axis=1)
        outcomes.append((1e3 * distance_m, np.degrees(angle_rad), 0 <= distance <= CHI_SQUARE_95))
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", default=list(VARIANTS), help=", ".join(VARIANTS))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    print(f"{'variant':14}{'diverged runs':>14}{'median mm':>11}{'median deg':>12}{'covered':>9}")
    for name in arguments.variants:
        work = functools.partial(one_run, VARIANTS[name])
        outcomes = np.array(list(ordered_map(work, range(arguments.runs), jobs=arguments.jobs)))
        mm, deg, covered = np.moveaxis(outcomes, -1, 0)
        diverged = ((mm > DIVERGED_MM) | (deg > DIVERGED_DEG)).any(axis=1).sum()
        print(
            f"{name:14}{f'{diverged} of {arguments.runs}':>14}"
            f"{np.median(mm):11.1f}{np.median(deg):12.2f}{covered.mean():9.0%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
