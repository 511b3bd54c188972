"""What joins the core to JAX."""
