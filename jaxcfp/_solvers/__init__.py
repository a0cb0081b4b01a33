"""Solvers of a program. They neither stop themselves nor set a status."""
