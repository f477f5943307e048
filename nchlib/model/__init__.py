"""The equation on a grid: operators, potential and initial field."""
