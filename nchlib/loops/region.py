"""The passes over the nodes in a step within a region. Each is written twice, as in `step.py`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nchlib.grid import Array
from nchlib.loops.step import History, Weights, combine, dot

# A placeholder for what a fused loop calls. compiled.py replaces it with a compiled function.
combine_at: Any = None


class RegionLoops(NamedTuple):
    """The passes, each in its NumPy or its compiled form."""

    combine_into: Callable[..., None]
    scale_and_add: Callable[..., None]
    weighted_squares: Callable[..., tuple[float, ...]]


def combine_into(history: History, out: Array, weights: Weights) -> None:
    """Write the levels, combined with these weights, into `out`."""
    out[:] = combine(history, weights)


def combine_into_fused(history: History, out: Array, weights: Weights) -> None:
    """`combine_into` as one loop."""
    for i in range(out.size):
        out[i] = combine_at(history, weights, i)


def scale_and_add(out: Array, factor: Array, other: Array, other_factor: Array) -> None:
    """Replace `out` by factor * out + other_factor * other."""
    out *= factor
    out += other_factor * other


def scale_and_add_fused(out: Array, factor: Array, other: Array, other_factor: Array) -> None:
    """`scale_and_add` as one loop."""
    for i in range(out.size):
        out[i] = factor[i] * out[i] + other_factor[i] * other[i]


def weighted_squares(
    history: History, node_weights: Array, a: Weights, b: Weights, mean: float
) -> tuple[float, ...]:
    """`step.square_sums` with a weight for each node. Nodes of weight 0 may hold NaN."""
    fields = combine(history, a), combine(history, b), history[-1] - mean
    return tuple(dot(node_weights, np.where(node_weights > 0, v * v, 0.0)) for v in fields)


def weighted_squares_fused(
    history: History, node_weights: Array, a: Weights, b: Weights, mean: float
) -> tuple[float, ...]:
    """`weighted_squares` as one loop."""
    first = second = spread = 0.0
    newest = history[-1]
    for i in range(newest.size):
        weight = node_weights[i]
        u, v, w = combine_at(history, a, i), combine_at(history, b, i), newest[i] - mean
        first += weight * u * u if weight > 0 else 0.0
        second += weight * v * v if weight > 0 else 0.0
        spread += weight * w * w if weight > 0 else 0.0
    return first, second, spread


NUMPY_LOOPS = RegionLoops(combine_into, scale_and_add, weighted_squares)
