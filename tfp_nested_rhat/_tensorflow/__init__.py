"""What joins the core to TensorFlow: tensors, graphs, replicas and TensorBoard."""
