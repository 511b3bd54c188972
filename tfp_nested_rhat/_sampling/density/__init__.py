"""A model as a traced density on flat coordinates, and what is measured with it."""
