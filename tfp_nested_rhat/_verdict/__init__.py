"""From per-chain moments to a diagnosis and its report. A new check adds `evidence`, and a line to `decision`."""
