"""(v, G^-1 v) for a flux operator G that no transform inverts, as the indicator of drag needs."""

import math

from nchlib.geometry.geometry import Geometry
from nchlib.grid import Array
from nchlib.solvers.krylov import ArraySystem, conjugate_gradients
from nchlib.transforms.multipliers import Operator

MOST_ITERATIONS = 30


def inverse_product(
    geometry: Geometry,
    G: Operator,
    precondition: Operator,
    v: Array,
    tolerance: float,
    enough: float = math.inf,
) -> float:
    """Solve G x = v by CG, and return (v, x). `v` is overwritten.

    The estimates rise towards the true value. CG stops once an iteration adds less than the share
    `tolerance` to them, or once they reach `enough`.
    """
    total = 0.0

    def is_enough(gain: float) -> bool:
        nonlocal total
        total += gain
        return total >= enough or gain < tolerance * total

    system = ArraySystem(G, precondition, lambda a, b: geometry.integrate(a * b), v)
    conjugate_gradients(system, system.measure(), 0.0, MOST_ITERATIONS, is_enough)
    return total
