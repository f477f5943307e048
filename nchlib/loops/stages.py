"""The passes over the modes in a stage of an exponential Runge-Kutta step.

Each is written twice, as `step.py` explains.
"""

from typing import Any

import numpy as np

from nchlib.grid import Array
from nchlib.loops.step import History, dot

# A placeholder for what a fused loop calls. compiled.py replaces it with a compiled function.
products_at: Any = None


def sum_of_products(out: Array, factors: History, modes: History) -> None:
    """Write the sum of factors[j] times modes[j] into `out`. Each factor is an array of modes."""
    total = np.multiply(factors[0], modes[0], dtype=np.float64)
    for factor, each in zip(factors[1:], modes[1:], strict=True):
        total += factor * each
    out[:] = total


def sum_of_products_fused(out: Array, factors: History, modes: History) -> None:
    """`sum_of_products` as one loop."""
    for i in range(out.size):
        out[i] = products_at(factors, modes, i)


def weighted_square(modes: Array, weight: Array, multiplicity: Array) -> float:
    """(W u, u), where u has these modes and the operator W has the symbol `weight`."""
    return dot(np.multiply(multiplicity, modes, dtype=np.float64), weight * modes)


def weighted_square_fused(modes: Array, weight: Array, multiplicity: Array) -> float:
    """`weighted_square` as one loop."""
    total = 0.0
    for i in range(modes.size):
        total += np.float64(modes[i]) * multiplicity[i] * weight[i] * modes[i]
    return total
