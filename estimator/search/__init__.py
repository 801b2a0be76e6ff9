"""Particle belief propagation with informed proposals: from link peaks to ranked modes."""
