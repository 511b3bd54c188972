"""The record of a run: its options, its state and its budget."""
