"""Nests of arrays, checks on arguments, and other tools that every later layer uses."""
