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
    weighted_product: Callable[..., float]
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


def weighted_product(a: Array, b: Array, node_weights: Array) -> float:
    """The sum of a times b, with a weight for each node. Nodes of weight 0 may hold NaN."""
    return dot(node_weights, np.where(node_weights > 0, a * b, 0.0))


def weighted_product_fused(a: Array, b: Array, node_weights: Array) -> float:
    """`weighted_product` as one loop."""
    total = 0.0
    for i in range(a.size):
        term = node_weights[i] * a[i] * b[i]
        total += term if node_weights[i] > 0 else 0.0
    return total


def weighted_squares(
    history: History, node_weights: Array, a: Weights, b: Weights, mean: float
) -> tuple[float, ...]:
    """`step.square_sums` with a weight for each node, as in `weighted_product`."""
    fields = combine(history, a), combine(history, b), history[-1] - mean
    return tuple(weighted_product(v, v, node_weights) for v in fields)


def weighted_squares_fused(
    history: History, node_weights: Array, a: Weights, b: Weights, mean: float
) -> tuple[float, ...]:
    """`weighted_squares` as one loop."""
    first = second = spread = 0.0
    newest = history[-1]
    for i in range(newest.size):
        weight = node_weights[i]
        u, v, w = combine_at(history, a, i), combine_at(history, b, i), newest[i] - mean
        u, v, w = u if weight > 0 else 0.0, v if weight > 0 else 0.0, w if weight > 0 else 0.0
        first += weight * u * u
        second += weight * v * v
        spread += weight * w * w
    return first, second, spread


NUMPY_LOOPS = RegionLoops(combine_into, scale_and_add, weighted_product, weighted_squares)
