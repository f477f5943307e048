"""The passes of an implicit step, each defined twice as in loops.py. krylov.py has the names.

weight    1/P for each mode, and 0 where G is: such a mode moves by the source alone
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nchlib.equation.potentials import FORWARD_STEP, Parameters, Potential
from nchlib.grid import Array
from nchlib.loops.step import History, Weights, combine, dot

TINY = 1e-290

# The fused loops see these names, which compiled.py binds to compiled functions.
potential: Any = None
combine_at: Any = None
maximum: Any = None


class NewtonLoops(NamedTuple):
    linearise: Callable[..., tuple[float]]
    begin: Callable[..., tuple[float, ...]]
    update_direction: Callable[..., None]
    scale: Callable[..., tuple[float]]
    step_along: Callable[..., tuple[float, float]]


def numpy_loops(bulk: Potential) -> NewtonLoops:
    return NewtonLoops(partial(linearise, bulk), begin, update_direction, scale, step_along)


def linearise(
    bulk: Potential, history: History, weights: Weights, shift: float, constants: Parameters,
    slope: Array, curvature: Array,
) -> tuple[float]:  # fmt: skip
    """Store F' and F'' at phi* + shift; return the sum of F''."""
    slope[:], curvature[:] = bulk.linearised(combine(history, weights) + shift)
    return (float(curvature.sum(dtype=np.float64)),)


def linearise_fused(
    history: History, weights: Weights, shift: float, constants: Parameters,
    slope: Array, curvature: Array,
) -> tuple[float]:  # fmt: skip
    total = 0.0
    for i in range(slope.size):
        phi = combine_at(history, weights, i) + shift
        here = potential(phi, constants)[1]
        bend = (potential(phi + FORWARD_STEP, constants)[1] - here) * (1 / FORWARD_STEP)
        slope[i], curvature[i] = here, bend
        total += bend
    return (total,)


def begin(
    history: History, slope: Array, source: Array | None, L: Array, G: Array, multiplicity: Array,
    z: Array, weight: Array, extrapolation: Weights, lag: Weights,
    epsilon2: float, constant: float, mobility: float, tau: float, convexity: float,
) -> tuple[float, ...]:  # fmt: skip
    """Store phi* as the last level, with z and the weights.

    Return (z, P z), (z, z), (source, mu*), and the lag's products under P and under 1/(tau M G).
    """
    phi, behind = combine(history, extrapolation), combine(history, lag)
    mu, rate = epsilon2 * L * phi + slope, np.multiply(G, tau * mobility, dtype=np.float64)
    if convexity:
        mu -= convexity * behind
    power = 0.0 if source is None else dot(multiplicity * mu, source)
    if source is not None:
        behind += tau * source
    moving, divisor = rate > 0, 1.0 + rate * (epsilon2 * L + constant)
    history[-1][:] = np.where(moving, phi, phi + behind)
    behind *= moving
    z[:], weight[:] = change, _ = (behind - rate * mu) / divisor, rate / divisor
    slowness = multiplicity / np.maximum(rate, TINY)
    motion = slowness * behind * behind
    products = dot(slowness * change, divisor * change), dot(multiplicity * change, change)
    return *products, power, dot(motion, divisor), float(motion.sum())


def begin_fused(
    history: History, slope: Array, source: Array | None, L: Array, G: Array, multiplicity: Array,
    z: Array, weight: Array, extrapolation: Weights, lag: Weights,
    epsilon2: float, constant: float, mobility: float, tau: float, convexity: float,
) -> tuple[float, ...]:  # fmt: skip
    product = square = power = stiff = soft = 0.0
    newest = history[-1]
    for i in range(L.size):
        phi, behind = combine_at(history, extrapolation, i), combine_at(history, lag, i)
        mu, rate = epsilon2 * L[i] * phi + slope[i] - convexity * behind, tau * mobility * G[i]
        if source is not None:
            power += multiplicity[i] * mu * source[i]
            behind += tau * source[i]
        moving, divisor = rate > 0, 1.0 + rate * (epsilon2 * L[i] + constant)
        newest[i] = phi if moving else phi + behind
        behind = behind if moving else 0.0
        share = 1.0 / divisor
        change, slowness = (behind - rate * mu) * share, multiplicity[i] / maximum(rate, TINY)
        z[i], weight[i] = change, rate * share
        product += slowness * change * divisor * change
        square += multiplicity[i] * change * change
        stiff += slowness * behind * behind * divisor
        soft += slowness * behind * behind
    return product, square, power, stiff, soft


def update_direction(p: Array, z: Array, kept: float) -> None:
    p *= kept
    p += z


def update_direction_fused(p: Array, z: Array, kept: float) -> None:
    for i in range(p.size):
        p[i] = z[i] + kept * p[i]


def scale(values: Array, curvature: Array, constant: float) -> tuple[float]:
    """Multiply by the part of the operator that P lacks; return the product of old and new."""
    scaled = np.subtract(curvature, constant, dtype=np.float64) * values
    product = dot(scaled, values)
    values[:] = scaled
    return (product,)


def scale_fused(values: Array, curvature: Array, constant: float) -> tuple[float]:
    product = 0.0
    for i in range(values.size):
        scaled = (curvature[i] - constant) * values[i]
        product += scaled * values[i]
        values[i] = scaled
    return (product,)


def step_along(
    x: Array, z: Array, p: Array, scaled: Array, weight: Array, multiplicity: Array, length: float
) -> tuple[float, float]:
    """Move x and z along p; return (z, P z) and (z, z)."""
    x += length * p
    z -= length * (p + weight * scaled)
    squares = np.multiply(z, z, dtype=np.float64) * multiplicity
    return float((squares / np.maximum(weight, TINY, dtype=np.float64)).sum()), float(squares.sum())


def step_along_fused(
    x: Array, z: Array, p: Array, scaled: Array, weight: Array, multiplicity: Array, length: float
) -> tuple[float, float]:
    product = square = 0.0
    for i in range(x.size):
        x[i] += length * p[i]
        left = z[i] - length * (p[i] + weight[i] * scaled[i])
        z[i] = left
        product += multiplicity[i] * left * left / maximum(weight[i], TINY)
        square += multiplicity[i] * left * left
    return product, square
