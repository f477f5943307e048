"""(v, G_M^-1 v) for a mobility that varies, where no transform inverts the flux."""

import numpy as np

from nchlib.case.keys import keeps_mass
from nchlib.model.grid import Array
from nchlib.model.problem import Problem

SMALLEST_SHARE = 1e-9  # of the largest mobility
PRECONDITIONED_SHARE = 0.01
MOST_ITERATIONS, SETTLED = 30, 0.003


def resistance(problem: Problem, new: Array, old: Array, enough: float) -> float:
    """For v = new - old. Conjugate gradients near it from below, and stop at `enough`."""
    grid, residual = problem.grid, np.subtract(new, old, dtype=np.float64)
    mobility = problem.mobility_at(old + residual / 2)
    if not (largest := grid.extremes(mobility)[1]) > 0:
        return enough
    mobility = np.maximum(mobility, SMALLEST_SHARE * largest)
    if keeps_mass(problem.case):
        residual -= grid.integrate(residual) / grid.volume
    if problem.case.flux.endswith("allen_cahn"):
        return grid.integrate(residual**2 / mobility)
    flow, inverse = problem.transport(mobility), problem.inverse_flux
    scale = np.maximum(mobility, PRECONDITIONED_SHARE * largest) ** -0.5
    total, direction, last = 0.0, np.zeros_like(residual), 1.0
    for _ in range(MOST_ITERATIONS):
        guess = scale * inverse(scale * residual)
        product = grid.integrate(residual * guess)
        direction, last = guess + product / last * direction, product
        image = flow(direction)
        if not min(product, curvature := grid.integrate(direction * image)) > 0:
            break
        total += (gain := product**2 / curvature)
        if total >= enough or gain < SETTLED * total:
            break
        residual -= product / curvature * image
    return total
