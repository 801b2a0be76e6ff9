"""Timing errors of single links, as a trigger's jitter leaves them.

A pair's two delays differ by twice its clock offset, wherever the pair stands. Around a loop of
pairs the offsets cancel, and what is left measures the timing errors alone.
"""

import numpy as np
from scipy.special import chdtri

from hwsync.estimator import states as st
from hwsync.estimator.links.direct_paths import DirectPaths
from hwsync.estimator.links.observations import Observation

_FALSE_ALARMS = 1e-4  # for each snapshot without jitter
_MOST_JITTER_M = 0.06  # 200 ps: more is a fault, and the links shall disagree
_FEW_LOOPS = 6.0  # the variance grows by this over their number, since few may close by chance


def jitter_variance(
    links: list[Observation], direct: DirectPaths, states: np.ndarray, free: np.ndarray
) -> float:
    """What to add to the variance of every link's delay (m^2); zero where noise explains the loops.

    Args:
        free: Which numbers of each aperture's step are unknown, shape (aperture, 7).
    """
    has_delay = direct.found & (direct.information[:, 0, 0] > 1)
    number_of = {(k.rx, k.tx): n for n, k in enumerate(links) if has_delay[n]}
    pairs = [
        (n, number_of[b, a]) for (a, b), n in number_of.items() if a < b and (b, a) in number_of
    ]
    if not pairs:
        return 0.0
    slopes, left_m = np.zeros((len(pairs), len(states))), np.empty(len(pairs))
    clocks_m = states[:, st.CLOCK]
    for row, (there, back) in enumerate(pairs):
        link = links[there]
        slopes[row, [link.rx, link.tx]] = 2, -2
        delays_m = direct.parameters[[there, back], 0] + [link.coarse_m, links[back].coarse_m]
        left_m[row] = link.band.folded(delays_m[0] - delays_m[1] - slopes[row] @ clocks_m)
    spread_m = np.sqrt((1 / direct.information[np.array(pairs), 0, 0]).sum(axis=1))
    slopes = slopes[:, free[:, st.STEP_CLOCK].ravel()] / spread_m[:, None]
    closure = np.eye(len(pairs)) - slopes @ np.linalg.pinv(slopes)
    loops, misfit = round(closure.trace()), ((closure @ (left_m / spread_m)) ** 2).sum()
    if not loops or misfit < chdtri(loops, _FALSE_ALARMS):
        return 0.0
    variance = (misfit - loops) / (2 * closure.diagonal() @ spread_m**-2)
    return float(variance * (1 + _FEW_LOOPS / loops)) if variance < _MOST_JITTER_M**2 else 0.0
