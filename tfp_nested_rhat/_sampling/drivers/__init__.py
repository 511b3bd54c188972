"""Taking all the chains through a window of steps, on every replica."""
