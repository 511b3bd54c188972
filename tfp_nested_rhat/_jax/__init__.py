"""What joins the core to JAX. Only `sampler` and `bridge` import TensorFlow."""
