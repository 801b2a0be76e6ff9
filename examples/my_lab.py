"""What the example setups call in your lab. Adapt it, and put its folder on PYTHONPATH."""

from pathlib import Path

# The serial port of each aperture's switch controller, which takes a state as a line of text.
SWITCH_PORTS = {
    "A1": Path("/dev/ttyACM0"),
    "B2": Path("/dev/ttyACM1"),
    "A4": Path("/dev/ttyACM2"),
}


def connect_reference(connected: bool) -> None:
    """Called with True before the reference is measured, and with False after it."""
    target = "the reference splitter" if connected else "its antenna"
    input(f"Connect every antenna cable to {target}, then press Enter. ")


def select_antenna(aperture: str, state: int) -> None:
    """Return once the switch has moved: hwsync then waits only for `switch.settle_s`."""
    with SWITCH_PORTS[aperture].open("r+b", buffering=0) as controller:
        controller.write(b"%d\n" % state)
        controller.readline()  # its acknowledgement
