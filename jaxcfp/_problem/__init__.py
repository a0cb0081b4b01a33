"""The problem as methods see it, the cuts that prove it empty, and the results."""
