"""The other solutions that an aperture's estimate must list, and what would settle them."""

import numpy as np

from hwsync.estimator import states as st
from hwsync.estimator.uncertainty import Marginal
from hwsync.model.results import Alternative

_DISTINCT = 40.0  # chi-squared from the estimate beyond which a rival is another solution
_MOST_ALTERNATIVES = 8


def alternatives_to(
    best: np.ndarray, marginal: Marginal, rivals: np.ndarray, gaps: np.ndarray
) -> tuple[tuple[Alternative, ...], str]:
    """The rivals that put an aperture elsewhere, and a sentence on what would tell them apart.

    Args:
        best: The aperture's estimated state, shape (13,).
        rivals: The other modes' states, shape (mode, aperture, 13), and `gaps`, how much lower
            the log-likelihood of each is.
    """
    aperture, fixed = marginal.aperture, marginal.fixed
    if not len(rivals) or not fixed.any():
        return (), ""
    information = np.linalg.pinv(marginal.covariance[np.ix_(fixed, fixed)], hermitian=True)
    shown, alternatives, differs = [best], [], np.zeros(7, dtype=bool)
    for state, gap in zip(rivals[:, aperture], gaps, strict=True):
        steps = st.step_between(np.array(shown), state[None]) * fixed
        apart = np.einsum("ni,ij,nj->n", steps[:, fixed], information, steps[:, fixed])
        # Rivals are not refined on the exact wavefront, so a few millimetres mean nothing.
        if ((apart > _DISTINCT) & (np.abs(steps).max(axis=1) > 0.02)).all():
            shown.append(state)
            alternatives.append(marginal.alternative(state, float(gap)))
            differs |= np.abs(steps[0]) > 0.02
            if len(alternatives) == _MOST_ALTERNATIVES:
                break
    if not alternatives:
        return (), ""
    if differs[st.STEP_POSITION].any():
        doubt = (
            "Another position fits about as well. Narrow the prior's bounds, add an anchor, or"
            ' use pattern = "front" for arrays that hear only ahead.'
        )
    elif differs[st.STEP_TURN].any():
        doubt = (
            "Another orientation fits about as well, as when all its peers lie in one plane."
            ' Use pattern = "front" if it hears only ahead, or mount a peer out of that plane.'
        )
    else:
        doubt = (
            "Another clock offset fits about as well, a delay wrap or an echo away. Narrow"
            " clock_offset_min_s and clock_offset_max_s, or space the bins more closely."
        )
    return tuple(alternatives), doubt
