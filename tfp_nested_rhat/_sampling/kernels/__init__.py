"""Transitions that keep the posterior for any fixed parameters. They learn nothing."""
