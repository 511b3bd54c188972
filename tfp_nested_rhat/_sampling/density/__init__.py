"""A model as a compiled density on flat coordinates, and what is measured with it."""
