"""Private: from raw IQ to channel snapshots."""
