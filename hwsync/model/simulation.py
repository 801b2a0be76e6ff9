"""The `[simulation]` table: the truth that only simulated radios and planning may read."""

from hwsync.model.schema import Table, Vector


class Room(Table):
    """A box whose six walls reflect, each scaling the amplitude by `reflection_factor`."""

    min_m: Vector
    max_m: Vector
    reflection_factor: float = 0.5
    reflections: int = 2


class Truth(Table):
    """An aperture's true state. A key left out takes the value that the aperture declares."""

    position_m: Vector | None = None
    orientation_deg: Vector | None = None
    clock_offset_s: float | None = None
    phase_offset_rad: float | None = None


class Simulation(Table):
    """The simulated world. `blocked` lists pairs of apertures with no direct path either way."""

    seed: int = 0
    snr_db: float = 10.0
    room: Room | None = None
    blocked: tuple[tuple[str, str], ...] = ()
    truth: dict[str, Truth] = {}
