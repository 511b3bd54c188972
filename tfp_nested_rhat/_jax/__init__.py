"""The home of JAX: its arrays, its engine, its mesh, and the public functions on its arrays."""
