"""What the phases of warmup do to chains, and how they measure it."""
