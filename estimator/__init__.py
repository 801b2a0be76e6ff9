"""Private: from channel snapshots to poses and clocks. Arrays in, estimates out, no I/O."""
