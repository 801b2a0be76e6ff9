"""From channels to the delay and directions of each link's paths."""
