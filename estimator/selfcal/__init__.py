"""Self-calibration: antennas, chains and surveys, solved together with the poses."""
