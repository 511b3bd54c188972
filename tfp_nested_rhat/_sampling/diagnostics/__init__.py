"""Whether a run has converged."""
