"""Radios behind one interface, and the exchange of pilots between them."""
