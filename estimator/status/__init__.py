"""The parts of a `Verdict`: the evidence, and the faults, rivals and remarks found in it."""
