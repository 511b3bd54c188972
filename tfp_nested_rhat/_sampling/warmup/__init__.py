"""Warmup: `stages` lists what it does, and the other files hold the parts of that list."""
