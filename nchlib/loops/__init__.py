"""The passes over memory that make up a step, in NumPy and compiled by numba."""
