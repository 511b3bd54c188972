"""Each phase is a state, and a step that does one window of work and returns the run."""
