"""A finished fit, and what can be made of it. It needs no framework."""
