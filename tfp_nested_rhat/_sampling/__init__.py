"""The sampler, which sits on top of the verdict and reads it to end warmup."""
