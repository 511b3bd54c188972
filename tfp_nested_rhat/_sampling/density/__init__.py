"""The model as a traced density on flat coordinates, with a count of its gradients and a budget for them."""
