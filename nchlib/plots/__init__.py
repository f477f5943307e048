"""Figures. Each analysis has a module here with a function `draw`."""
