"""Carrier phase: fixing the links' whole cycles, and focusing the apertures on a point."""
