"""Pytrees, input checks, tracing, and all that differs between a CPU and a GPU."""
