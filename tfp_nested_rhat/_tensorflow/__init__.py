"""The home of TensorFlow: its arrays, its engine, its replicas, and the public functions on tensors."""
