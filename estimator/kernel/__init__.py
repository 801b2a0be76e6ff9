"""The compiled plane-wave likelihood, for many particles at once."""
