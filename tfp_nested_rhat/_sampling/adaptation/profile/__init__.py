"""Learning profiles: which coordinates to follow, the Gaussian of the others at one value, and the knots."""
