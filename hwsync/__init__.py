"""Position, orientation and clock offset of distributed antenna arrays."""
