"""What one link says: its paths, its direct wave and their likelihoods."""
