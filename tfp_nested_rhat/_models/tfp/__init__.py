"""Models that are distributions of TFP, on either of its substrates."""
