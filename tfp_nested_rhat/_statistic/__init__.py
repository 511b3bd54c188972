"""From draws to per-chain moments, and from those to nested R-hat. A new `method` goes in `variants`."""
