"""The only code that may put a chain somewhere without a Metropolis test. No draw depends on it being exact."""
