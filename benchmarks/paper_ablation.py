"""What each departure from the paper's printed Algorithm 1 is worth, on the reference scenario.

python -m benchmarks.paper_ablation [--runs N] [--jobs N]

The variants are those of the plain implementation in `benchmarks.baseline`, with the tuned kernel
to save time. No run is dropped.
"""

import argparse
import functools

import numpy as np

from benchmarks.baseline import Variant, algorithm_1
from benchmarks.reference import offset, reference_case
from hwsync.api.parallel import ordered_map
from hwsync.estimator.kernel import PlaneWaveKernel

DIVERGED_M = 0.03  # 15 times the bound
CHI_SQUARE_95 = 14.07  # with 7 degrees of freedom
VARIANTS = {
    "as printed": Variant(effective_share=0, importance_ratio="whole", permute=False, euler=True),
    "all departures": Variant(),
    "no tempering": Variant(effective_share=0),
    "ratio not tempered": Variant(importance_ratio="whole"),
    "no ratio": Variant(importance_ratio="none"),
    "no shuffle": Variant(permute=False),
    "Euler angles": Variant(euler=True),
}


def one_run(variant: Variant, run: int) -> list[tuple[float, bool]]:
    """Each agent's position error in m, and whether its 95% region holds the truth."""
    found = algorithm_1(*reference_case(run), variant=variant, likelihood=PlaneWaveKernel)
    outcomes = []
    for name, (mean, covariance) in found.items():
        error = offset(name, mean)
        distance = error @ np.linalg.solve(covariance + 1e-18 * np.eye(7), error)
        outcomes.append((np.linalg.norm(error[:3]), 0 <= distance <= CHI_SQUARE_95))
    return outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    print(f"{'variant':22}{'diverged runs':>14}{'median (mm)':>13}{'worst (mm)':>12}{'covered':>9}")
    for name, variant in VARIANTS.items():
        work = functools.partial(one_run, variant)
        outcomes = np.array(list(ordered_map(work, range(arguments.runs), jobs=arguments.jobs)))
        errors_m, covered = outcomes[..., 0], outcomes[..., 1]
        diverged = f"{(errors_m.max(axis=1) > DIVERGED_M).sum()} of {arguments.runs}"
        median_mm, worst_mm = 1e3 * np.median(errors_m), 1e3 * errors_m.max()
        print(
            f"{name:22}{diverged:>14}{median_mm:13.1f}{worst_mm:12.1f}{covered.mean():9.0%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
