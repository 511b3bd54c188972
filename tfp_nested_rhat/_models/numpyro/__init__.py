"""Models that are written in NumPyro."""
