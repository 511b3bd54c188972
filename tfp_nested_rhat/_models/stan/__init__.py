"""A model that is written in Stan."""
