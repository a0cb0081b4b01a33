"""Irreducible infeasible subsets."""
