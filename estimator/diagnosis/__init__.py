"""Naming the usual mistakes in channels and setups. None is ever mended unasked."""
