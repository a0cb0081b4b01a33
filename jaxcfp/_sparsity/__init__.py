"""From JAX functions to sparse matrices, with a static pattern and traced values."""
