"""The algorithm, written once for every model and engine. It reads the verdict to end warmup."""
