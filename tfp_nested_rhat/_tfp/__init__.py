"""What is written once for both of TFP's substrates, TensorFlow and JAX."""
