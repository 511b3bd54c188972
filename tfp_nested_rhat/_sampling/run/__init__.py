"""The record of a run: its options, its state, its budget, and what it works with."""
