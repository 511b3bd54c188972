"""Models that are written in PyMC."""
