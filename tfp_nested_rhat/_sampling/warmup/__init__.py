"""The phases of warmup, and the rule that ends each."""
