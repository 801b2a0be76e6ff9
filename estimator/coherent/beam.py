"""Focusing the apertures of a coherent estimate on a point."""

import numpy as np

from hwsync.estimator import default
from hwsync.estimator.coherent.ambiguities import Refusal
from hwsync.estimator.coherent.estimate import CarrierPhases
from hwsync.estimator.coherent.solution import CoherentSolution
from hwsync.estimator.core.states import States
from hwsync.estimator.links.manifolds import wavenumber
from hwsync.estimator.stored import StoredModel
from hwsync.model.array_model import ArrayModel
from hwsync.model.beam import Beam
from hwsync.model.errors import InputError
from hwsync.model.geometry import SPEED_OF_LIGHT
from hwsync.model.results import ApertureEstimate
from hwsync.model.setup import Setup
from hwsync.model.snapshot import Snapshot

_DRAWS = 1000
_GAIN_BINS = 8  # the gain varies slowly with frequency
_POOR_GAIN = 0.9


def focus(
    setup: Setup,
    snapshot: Snapshot,
    target_m: np.ndarray,
    rng: np.random.Generator,
    model: ArrayModel | None = None,
) -> Beam:
    """The weights for a world point. Raises InputError unless the estimate is coherent."""
    verdict = default.analyse(setup, snapshot, rng, model)
    ordinary = default.report(verdict, snapshot)
    phases = CarrierPhases.of(setup, snapshot, verdict, ordinary)
    estimate, solution = phases.offsets(phases.poses(ordinary)), phases.outcome
    if isinstance(solution, Refusal):
        raise InputError(f"No weights without a coherent estimate. {solution}")
    scene, heard = solution.scene, _heard_elements(setup, snapshot)
    wavelength_m = SPEED_OF_LIGHT / scene.carrier_hz
    senders, notes = {}, []
    radios = any(aperture.radio for aperture in setup.apertures.values())
    if radios and not setup.capture.common_frequency_reference:
        notes.append(
            "The weights hold only at the snapshot's instant, since the oscillators run free. Lock"
            " them together, and set capture.common_frequency_reference = true."
        )
    for n, name in enumerate(scene.names):
        distance_m, direction = solution.states[n].towards(target_m)
        # Within about a wavelength the waves are no longer spherical. A probe stands there.
        reach_m = np.linalg.norm(scene.elements_m[n], axis=1).max() + wavelength_m
        fault = _unfit(estimate.apertures.get(name), heard[name])
        if fault or distance_m < reach_m:
            notes.append(f"{name} is left out. {fault or 'It stands at the target.'}")
            continue
        senders[n] = heard[name]
        if scene.directional[n] and direction[0] < 0:
            notes.append(f"The target is behind {name}, which may add less than predicted.")
    if not senders:
        raise InputError(f"No aperture can send. {' '.join(notes)}")

    frequencies_hz, weights, advance_s = snapshot.frequencies_hz, {}, {}
    stored = verdict.posterior.model
    polarisation = _polarisation(stored, solution.states, senders, target_m, frequencies_hz)
    for n, live in senders.items():
        name, state = scene.names[n], solution.states[n]
        lag_rad, _ = _paths(solution, n, state, solution.phases_rad[n], target_m, frequencies_hz)
        lag_rad -= stored.sending_rad(
            n, state.towards(target_m)[1], polarisation @ state.world_from_array, frequencies_hz
        )
        weights[name] = np.exp(1j * lag_rad) * live
        advance_s[name] = float(
            state.towards(target_m)[0] / SPEED_OF_LIGHT - scene.clock_offset_s(state, n)
        )
    gains = _gains(solution, senders, target_m, frequencies_hz, rng)
    if gains.mean() < _POOR_GAIN:
        notes.append(
            "The poses are too uncertain for a sharp focus on this point. Raise the SNR, add an"
            " anchor, or aim nearer to the apertures."
        )
    gain, gain_low = float(gains.mean()), float(np.quantile(gains, 0.05))
    return Beam(
        target_m, frequencies_hz, weights, advance_s, gain, gain_low, snapshot.time_s, tuple(notes)
    )


def _heard_elements(setup: Setup, snapshot: Snapshot) -> dict[str, np.ndarray]:
    """Whether each element is in any valid link: as a sender, if its aperture ever sends."""
    sent: dict[str, np.ndarray] = {}
    received = {name: np.zeros(setup.element_count(name), dtype=bool) for name in setup.apertures}
    for link in snapshot.links:
        if link.valid:
            measured = np.isfinite(link.channel).any(axis=0)
            sent[link.tx] = measured.any(axis=0) | sent.get(link.tx, False)
            received[link.rx] |= measured.any(axis=1)
    return received | sent


def _unfit(estimate: ApertureEstimate | None, heard: np.ndarray) -> str | None:
    """Why an aperture should not send. An estimate of None is that of a fully known one."""
    if not heard.any():
        return "It has no link."
    return None if estimate is None or estimate.status == "ok" else estimate.reason


def _polarisation(
    stored: StoredModel,
    states: States,
    senders: dict[int, np.ndarray],
    target_m: np.ndarray,
    frequencies_hz: np.ndarray,
) -> np.ndarray:
    """The real world unit vector nearest to the fields that the senders with patterns deliver.

    All must share it: an axis has two signs, and arrays that chose opposite ones would cancel.
    Each counts alike, or one near the target could choose an axis across all the others' fields.
    """
    coherency = np.zeros((3, 3))
    for n, live in senders.items():
        if stored.arrays[n].patterns:
            _, direction = states[n].towards(target_m)
            local = stored.arrays[n].departure(direction, frequencies_hz, None)[:, live]
            fields = local.reshape(-1, 3) @ states[n].world_from_array.T
            own = (fields.T @ fields.conj()).real  # at a scale that each pattern file chooses
            coherency += own / (own.trace() + 1e-30)
    axis = np.linalg.eigh(coherency)[1][:, -1]
    return axis * np.sign(axis[np.abs(axis).argmax()])


def _paths(
    solution: CoherentSolution,
    aperture: int,
    states: States,
    phase_rad: np.ndarray,
    target_m: np.ndarray,
    frequencies_hz: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each element's phase lag at the target (rad), (..., frequency, element), and its distance.

    `states` and `phase_rad` have shape (...).
    """
    offsets_m = solution.scene.elements_m[aperture] @ states.world_from_array.swapaxes(-1, -2)
    distances_m = np.linalg.norm(states.position_m[..., None, :] + offsets_m - target_m, axis=-1)
    baseband = wavenumber(frequencies_hz - solution.scene.carrier_hz)
    lead_rad = np.multiply.outer(states.clock_m, baseband) + np.asarray(phase_rad)[..., None]
    lag_rad = wavenumber(frequencies_hz)[:, None] * distances_m[..., None, :] - lead_rad[..., None]
    return lag_rad, distances_m


def _gains(
    solution: CoherentSolution,
    senders: dict[int, np.ndarray],
    target_m: np.ndarray,
    frequencies_hz: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The share of the ideal power, averaged over the band, for truths drawn from the solution."""
    spread = np.sqrt(solution.covariance.diagonal()) + 1e-30
    values, vectors = np.linalg.eigh(solution.covariance / np.outer(spread, spread))
    draws = rng.standard_normal((_DRAWS, len(spread))) * np.sqrt(np.maximum(values, 0))
    errors = (draws @ vectors.T * spread)[:, solution.columns]
    parts = np.array_split(frequencies_hz, min(_GAIN_BINS, len(frequencies_hz)))
    bins_hz = np.array([part.mean() for part in parts])

    field, ideal = np.zeros((_DRAWS, len(bins_hz)), dtype=complex), 0.0
    for n, live in senders.items():
        state, phase_rad = solution.states[n], solution.phases_rad[n]
        sent_rad, distances_m = _paths(solution, n, state, phase_rad, target_m, bins_hz)
        truths = state.retract(errors[:, n, :-1]), phase_rad + errors[:, n, -1]
        needed_rad, _ = _paths(solution, n, *truths, target_m, bins_hz)
        amplitudes = live / distances_m
        field += np.exp(1j * (sent_rad - needed_rad)) @ amplitudes
        ideal += amplitudes.sum()
    return np.mean(np.abs(field / ideal) ** 2, axis=1)
