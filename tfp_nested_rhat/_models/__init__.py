"""What a model is: a density on unconstrained values, its starts, its data, and the way back to named values.

To add a kind of model, subclass `model.Model`.
"""
