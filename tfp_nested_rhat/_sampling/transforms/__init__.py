"""Bijections between the coordinates in which chains move and those of the model, with their Jacobians."""
