"""The stability of a clock from its offsets."""

import numpy as np

_LEAST_DIFFERENCES = 3


def allan_deviation(time_s: np.ndarray, offset_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Overlapping Allan deviation at averaging times that double.

    Each averaging time uses the triples of samples that lie about that far apart, each with its
    own intervals. Gaps and uneven times therefore cost samples, but a constant drift adds nothing.

    Args:
        time_s, offset_s: Shape (snapshot,), in any order; NaN marks a missing sample.

    Returns:
        Averaging times in s and deviations in s/s, of one length; empty for too few samples.
    """
    present = np.isfinite(time_s) & np.isfinite(offset_s)
    time_s, first = np.unique(time_s[present], return_index=True)
    offset_s = offset_s[present][first]
    if len(time_s) < _LEAST_DIFFERENCES + 2:
        return np.empty(0), np.empty(0)
    step_s = float(np.median(np.diff(time_s)))
    midpoints_s = (time_s[1:] + time_s[:-1]) / 2
    taus_s, deviations = [], []
    tau_s = step_s
    while 3 * tau_s <= time_s[-1] - time_s[0]:
        before, after = (np.searchsorted(midpoints_s, time_s + shift) for shift in (-tau_s, tau_s))
        back_s, ahead_s = time_s - time_s[before], time_s[after] - time_s
        usable = np.maximum(abs(back_s - tau_s), abs(ahead_s - tau_s)) <= tau_s / 4
        if usable.sum() >= _LEAST_DIFFERENCES:
            earlier = (offset_s - offset_s[before])[usable] / back_s[usable]
            later = (offset_s[after] - offset_s)[usable] / ahead_s[usable]
            taus_s.append(tau_s)
            deviations.append(np.sqrt(np.mean((later - earlier) ** 2) / 2))
        tau_s *= 2
    return np.array(taus_s), np.array(deviations)
