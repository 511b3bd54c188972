"""The coordinates in which chains move."""
