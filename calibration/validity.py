"""Whether a calibration belongs to a capture, and how far it can be trusted there."""

import logging
from collections.abc import Collection

import numpy as np

from hwsync.calibration.rig import Rig
from hwsync.model.chains import Calibration
from hwsync.model.errors import InputError
from hwsync.model.raw import RawHeader, RawSnapshot
from hwsync.model.setup import Setup

log = logging.getLogger(__name__)

_POOR_RESIDUAL_DB = -15.0
_AGAIN = "Measure the reference again."


class Validity:
    """Refuses a calibration that cannot apply, and warns once of each doubt about one that can.

    Attributes:
        notes: The warnings so far.
    """

    def __init__(
        self, setup: Setup, header: RawHeader, rig: Rig, calibration: Calibration | None
    ) -> None:
        self._calibration, self._started_unix_s = calibration, header.started_unix_s
        self._max_age_s = setup.reference.max_age_s
        self.notes: list[str] = []
        self._lasting: list[str] = []
        if calibration is not None:
            _check_shapes(rig, calibration)
            self._lasting = _doubts(setup, header, calibration)
            _report_dead(rig, calibration)
        elif any(aperture.calibrated for aperture in setup.apertures.values()):
            self._lasting = [
                "There is no reference measurement, so each chain's gain and phase remain, its "
                "transmit plus receive delay reads as range, and their difference as clock offset. "
                "Add [reference] to the setup, give --calibration, or set calibrated = false on "
                "every aperture and run `hwsync selfcal`."
            ]
        self._warn(self._lasting)

    def phase_fault(self, raw: RawSnapshot) -> str | None:
        """The first doubt that holds for this snapshot."""
        doubts, calibration = list(self._lasting), self._calibration
        if calibration and raw.session != calibration.session:
            doubts.append(
                "The radios were reopened since the reference was measured, and their chains' "
                "phases may have jumped. Measure the reference within the same capture."
            )
        doubts += [
            f"The calibration of {name} is broken: its radio was lost and opened again, so its "
            f"chains' phases and delays may have jumped. {_AGAIN} `run --resume` does that."
            for name in raw.reopened
        ]
        age_s = (
            self._started_unix_s + raw.time_s - calibration.measured_unix_s if calibration else 0
        )
        if abs(age_s) > self._max_age_s:
            doubts.append(
                f"The calibration is stale: it is more than reference.max_age_s = "
                f"{self._max_age_s:g} s from the capture. {_AGAIN}"
            )
        self._warn(doubts)
        return next(iter(doubts), None)

    def reopened(self, raw: RawSnapshot) -> Collection[str]:
        """The apertures whose radios were opened anew since their chains were measured."""
        calibration = self._calibration
        if calibration and raw.session != calibration.session:
            return calibration.tx.keys()
        return raw.reopened

    def _warn(self, doubts: list[str]) -> None:
        for doubt in doubts:
            if doubt not in self.notes:
                self.notes.append(doubt)
                log.warning("%s", doubt)


def _check_shapes(rig: Rig, calibration: Calibration) -> None:
    points_hz = rig.plan.points_hz
    if calibration.points_hz.shape != points_hz.shape or not np.allclose(
        calibration.points_hz, points_hz, rtol=0, atol=1
    ):
        raise InputError(
            f"The calibration was measured with another carrier_hz or [pilots] table. {_AGAIN}"
        )
    for name, wiring in rig.wiring.items():
        for side in (calibration.tx, calibration.rx):
            if name not in side:
                raise InputError(f"The calibration does not cover {name}. {_AGAIN}")
            shapes = (*points_hz.shape, rig.ports(name)), (len(points_hz), wiring.shape[1])
            if (side[name].response.shape, side[name].image.shape) != shapes:
                raise InputError(
                    f"The calibration is for other elements or channels of {name}. {_AGAIN}"
                )


def _doubts(setup: Setup, header: RawHeader, calibration: Calibration) -> list[str]:
    doubts = []
    for name in setup.apertures:
        then, now = calibration.settings.get(name, {}), header.settings.get(name, {})
        if key := next((key for key in then if key in now and then[key] != now[key]), None):
            doubts.append(
                f"The calibration does not match {name}: {key} was {then.get(key)} and is now "
                f"{now.get(key)}. {_AGAIN}"
            )
    residuals_db = {
        name: max(calibration.tx[name].residual_db, calibration.rx[name].residual_db)
        for name in setup.apertures
    }
    if poor := [name for name in residuals_db if residuals_db[name] > _POOR_RESIDUAL_DB]:
        doubts.append(
            f"The chains of {', '.join(poor)} explain the reference poorly (residual "
            f"{max(residuals_db.values()):.0f} dB). Check its cables or poses and "
            "reference.shared_clock, keep reflectors away, or raise reference.repeats."
        )
    for key in ("clock_offset_s", "phase_offset_rad"):
        given = [name for name, each in setup.apertures.items() if getattr(each, key) is not None]
        given = [name for name in given if header.settings.get(name, {}).get("timing") != "none"]
        if len(given) > 1 and not calibration.shared_clock:
            doubts.append(
                f"A reference without a shared clock cannot relate the {key} of "
                f"{' and '.join(given[:2])}. Give it for one aperture only, or share the clock."
            )
    return doubts


def _report_dead(rig: Rig, calibration: Calibration) -> None:
    for name in rig.wiring:
        for verb, side in (("send", calibration.tx), ("receive", calibration.rx)):
            dead = np.isnan(side[name].response[..., : rig.elements[name]]).any(axis=(0, 1))
            if dead.any():
                numbers = ", ".join(map(str, np.flatnonzero(dead)))
                log.warning("%s: left out, as they do not %s: elements %s.", name, verb, numbers)
