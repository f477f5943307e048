"""The equation on a grid: kernels, potentials and operators."""
