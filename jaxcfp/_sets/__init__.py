"""Simple sets: each has a projection, its derivative, and a support function."""
