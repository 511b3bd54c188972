"""What a run hands back, and why it failed."""
