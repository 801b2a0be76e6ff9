"""What every stage builds on: states, the scene and the tuned constants."""
