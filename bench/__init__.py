"""Benchmarks against peers. `python -m bench` runs them all."""
