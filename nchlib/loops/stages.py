"""The passes of an exponential step, each defined twice as in loops.py."""

from typing import Any

import numpy as np

from nchlib.grid import Array
from nchlib.loops.step import History, dot

# The fused loops see this name, which compiled.py binds to a compiled function.
products_at: Any = None


def blend(out: Array, factors: History, modes: History) -> None:
    total = np.multiply(factors[0], modes[0], dtype=np.float64)
    for factor, each in zip(factors[1:], modes[1:], strict=True):
        total += factor * each
    out[:] = total


def blend_fused(out: Array, factors: History, modes: History) -> None:
    for i in range(out.size):
        out[i] = products_at(factors, modes, i)


def weighted_square(modes: Array, weight: Array, multiplicity: Array) -> float:
    return dot(np.multiply(multiplicity, modes, dtype=np.float64), weight * modes)


def weighted_square_fused(modes: Array, weight: Array, multiplicity: Array) -> float:
    total = 0.0
    for i in range(modes.size):
        total += np.float64(modes[i]) * multiplicity[i] * weight[i] * modes[i]
    return total
