"""The setup's tables for radios and pilots. `import` and `estimate` need none of them."""

import numpy as np

from hwsync.model.schema import Table


class Pilots(Table):
    """What the apertures send, and the bins on which the channel is kept."""

    bandwidth_hz: float = 500e6
    bins: int = 10

    def frequencies_hz(self, carrier_hz: float) -> np.ndarray:
        """Absolute radio frequencies of the bins, from band edge to band edge, shape (bin,)."""
        if self.bins == 1:
            return np.array([carrier_hz])
        return carrier_hz + np.linspace(-0.5, 0.5, self.bins) * self.bandwidth_hz


class RadioSetup(Table):
    """The radio behind one aperture."""

    driver: str
