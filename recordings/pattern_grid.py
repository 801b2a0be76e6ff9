"""The angles of pattern files, folded onto the sphere once."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hwsync.model.errors import InputError
from hwsync.model.sphere import HarmonicFit, unit_vectors
from hwsync.recordings.pattern_files import FarField

_WIDEST_STEP_DEG = 30


class PatternGrid:
    """The grid that all of an antenna's patterns share.

    Files may repeat phi = 360, or run theta through the poles from -180 to 180.

    Attributes:
        theta_rad, phi_rad: Rising, within 0 to pi and 0 to 2 pi.
        areas: In proportion to each sample's solid angle, shape (theta, phi).
        fit: Takes samples on this grid to spherical harmonics.
    """

    def __init__(self, patterns: Sequence[FarField]) -> None:
        first = patterns[0]
        for each in patterns[1:]:
            for key in "frequencies_hz", "theta_deg", "phi_deg", "files_from_grid":
                if not np.array_equal(getattr(each, key), getattr(first, key)):
                    raise InputError(
                        f"{each.path} and {first.path} differ in their frequencies, angles or "
                        "axes. Export all elements alike."
                    )
        self._units = unit_vectors(np.radians(first.theta_deg), np.radians(first.phi_deg))[1:]
        signed = (first.theta_deg + 180) % 360 - 180
        theta_deg, rows = np.unique(np.abs(signed).round(3), return_inverse=True)
        turned = (signed < 0) & (signed > -180)
        around = (first.phi_deg + 180 * turned[:, None]).round(3) % 360
        phi_deg, columns = np.unique(around.round(3), return_inverse=True)
        cells = (rows[:, None] * len(phi_deg) + columns.reshape(around.shape)).ravel()
        hits = np.bincount(cells, minlength=len(theta_deg) * len(phi_deg))
        self._mean = sparse.csr_array(
            (1 / hits[cells], (cells, np.arange(len(cells)))), shape=(len(hits), len(cells))
        )
        self._hit = hits.reshape(len(theta_deg), -1) > 0
        self._poles = np.flatnonzero(theta_deg % 180 == 0)

        # Behind an infinite ground plane solvers write zeros, and the step there would ring.
        live = rows[np.any([each.values.any(axis=(1, 2, 3)) for each in patterns], axis=0)]
        low, high = live.min(), live.max()
        self._kept = slice(low * (low > 1), high + 1 if high < len(theta_deg) - 2 else None)
        theta_deg = theta_deg[self._kept]
        steps_deg = np.append(np.diff(theta_deg), np.diff(phi_deg, append=phi_deg[0] + 360))
        whole = np.delete(self._hit, self._poles, axis=0).all()
        if not whole or np.ptp(theta_deg) < 45 or steps_deg.max() > _WIDEST_STEP_DEG:
            raise InputError(
                f"The angles in {first.path} do not cover the sphere. Export theta from 0 to 180 "
                f"(or 90) and phi from 0 to 360 degrees, in steps of at most {_WIDEST_STEP_DEG}."
            )
        self.theta_rad, self.phi_rad = np.radians(theta_deg), np.radians(phi_deg)
        self.areas = np.outer(np.abs(np.sin(self.theta_rad)), np.ones(len(phi_deg)))
        self.fit = HarmonicFit(self.theta_rad, self.phi_rad)

    def cartesian(self, pattern: FarField) -> np.ndarray:
        """The field vectors in the frame of the file's angles, shape (theta, phi, frequency, 3)."""
        fields = pattern.values @ np.moveaxis(self._units, 0, 2)
        folded = self._mean @ fields.reshape(self._mean.shape[1], -1)
        folded = folded.reshape(*self._hit.shape, -1, 3)
        for pole in self._poles:
            folded[pole] = folded[pole, self._hit[pole]].mean(axis=0)
        return folded[self._kept]
