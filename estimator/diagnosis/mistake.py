"""What a diagnosis finds, and how a hypothesis is weighed."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

TIE = 2.5  # policy: nats within which a second explanation is named too


@dataclass(frozen=True)
class Mistake:
    """The cause with its remedy, and the numbers of the apertures whose estimates it spoils."""

    sentence: str
    apertures: frozenset[int]


def log_evidence(energy: np.ndarray | float, degrees: np.ndarray | float) -> np.ndarray:
    """The log density of a white residual in so many real dimensions, at any level.

    A Jeffreys prior on the level gives Gamma(n / 2) (pi energy)^(-n / 2). So no noise level is
    needed, and a hypothesis wins only by leaving much less than its rival does.
    """
    return np.asarray(gammaln(degrees / 2) - degrees / 2 * np.log(math.pi * energy))
