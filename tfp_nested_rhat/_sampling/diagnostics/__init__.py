"""The verdict on a run, and the causes of a failure."""
