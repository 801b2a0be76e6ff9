"""Starting a snapshot's path fits from the last snapshot's, instead of from a search."""

import numpy as np

from hwsync.estimator.default import Analysis
from hwsync.estimator.links.evidence import Evidence
from hwsync.estimator.links.observations import Observation
from hwsync.estimator.links.paths import PathModel, Paths, damped, energy
from hwsync.estimator.links.peak_factors import SIZE, PeakFactors, Sensors
from hwsync.estimator.links.peaks import LinkPaths, batches

_ECHO_MEMORY = 4  # snapshots without any echo after which none is looked for


class KnownPaths:
    """The paths of every link that had echoes, with delays counted from its line of sight."""

    def __init__(self, search: Analysis) -> None:
        self.wavefront = search.solution.wavefront
        self._parameters: dict[tuple[object, ...], np.ndarray] = {}
        self._since_echo = _ECHO_MEMORY
        self.remember(search)

    def remember(self, analysis: Analysis) -> None:
        """Keep the paths that an analysis ended with."""
        self._since_echo += 1
        for fit in analysis.evidence.fits:
            for row, link in enumerate(fit.model.links):
                self._parameters.pop(_key(link), None)
                if analysis.solution.direct.paths[fit.numbers[row]] > 1:
                    parameters = fit.paths.parameters[row, fit.paths.present[row]]
                    parameters[:, 0] -= _sight_delay_m(link, analysis.solution.states)
                    self._parameters[_key(link)], self._since_echo = parameters, 0

    def evidence(self, links: list[Observation], states: np.ndarray) -> Evidence:
        """The links with their known paths. Refinement starts the others on their sight lines."""
        count = len(links)
        fits = [self._fit(*batch, states) for batch in batches(dict(enumerate(links)))]
        no_peaks = PeakFactors(
            Sensors.of(links, self.wavefront.curved),
            np.zeros((count, 1, SIZE)),
            np.zeros((count, 1, SIZE, SIZE)),
            np.zeros((count, 1)),
            np.ones(count),
            np.arange(count),
        )
        every = np.ones(count, dtype=bool)
        return Evidence(links, fits, self.wavefront, no_peaks, no_peaks, every, every)

    def _fit(self, numbers: np.ndarray, links: list[Observation], states: np.ndarray) -> LinkPaths:
        model, count = PathModel(links, self.wavefront.wideband), len(links)
        known = {
            n: self._parameters[_key(k)] for n, k in enumerate(links) if _key(k) in self._parameters
        }
        shape = (count, max(map(len, known.values()), default=1))
        paths = Paths(np.zeros((*shape, len(model.spread_rad))), np.zeros(shape, dtype=complex))
        left = np.array([link.energy for link in links])
        if known:
            for row, parameters in known.items():
                paths.parameters[row, : len(parameters)] = parameters
                paths.parameters[row, :, 0] += _sight_delay_m(links[row], states)
                paths.amplitudes[row, : len(parameters)] = 1e-9
            paths.amplitudes += _amplitude_steps(model, paths)
            left = energy(model.residuals(paths, model.everyone))
        exhausted = np.full(count, self._since_echo >= _ECHO_MEMORY)
        return LinkPaths(numbers, model, paths, left, np.zeros(count), exhausted)


def _key(link: Observation) -> tuple[object, ...]:
    """Direction cosines carry over only while the same elements are alive."""
    return link.rx, link.tx, link.rx_antenna, link.tx_antenna


def _sight_delay_m(link: Observation, states: np.ndarray) -> float:
    return float(link.sight_line(states[link.rx], states[link.tx], between_centres=False)[0])


def _amplitude_steps(model: PathModel, paths: Paths) -> np.ndarray:
    """What takes the amplitudes to their least-squares values: their phases are new each time."""
    _, gradient = model.linearise(paths, model.everyone)
    links, count, size = gradient.shape
    curvature = model.curvature(paths, model.everyone).reshape(links, count, size, count, size)
    gram = curvature[:, :, :2, :, :2].reshape(links, 2 * count, 2 * count).astype(float)
    steps = np.linalg.solve(damped(gram, 1e-4), gradient[..., :2].reshape(links, -1, 1))
    return steps.reshape(links, count, 2) @ [1, 1j] * paths.present
