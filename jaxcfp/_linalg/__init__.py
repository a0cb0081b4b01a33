"""Dense, sparse and matrix-free maps, and the solvers for them."""
