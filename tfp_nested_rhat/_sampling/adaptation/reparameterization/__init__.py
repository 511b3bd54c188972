"""Learning from gradients alone which parameters are scales, and coordinates in which they no longer are."""
