"""Learning from gradients alone which parameters are scales, and a map under which they no longer are."""
