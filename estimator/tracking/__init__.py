"""Several snapshots together: following what moves, and pooling what stands still."""
