"""Saving a run so that it survives the death of its process. docs/checkpoints.md describes the format."""
