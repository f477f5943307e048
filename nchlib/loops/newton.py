"""The passes over memory in a Newton step on modes, which is solved by conjugate gradients.

The step changes phi* by the solution of A change = r, where

    A = 1 / (tau M G) + epsilon^2 L + F''(phi*) + convexity
    r = (lag + tau source) / (tau M G) - mu*,    mu* = epsilon^2 L phi* + F'(phi*) - convexity lag

The preconditioner P is A with a `constant` in place of F'' + convexity, so it is diagonal in the
modes. The rest, A - P, is diagonal on the nodes.

Each pass is written twice, as `step.py` explains. That file also lists most of the arguments, and
`solvers/krylov.py` defines the vectors x, z and p. The others are:

    slope, curvature  F' and F'' at phi*
    inverse_P         1/P for each mode. It is 0 where G is 0: only the source changes such a mode
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nchlib.equation.potentials import LEAST_FORWARD_STEP, Parameters, Potential
from nchlib.grid import Array
from nchlib.loops.step import History, Weights, combine, dot

TINY = 1e-290  # stands in for a divisor of 0, in modes whose numerator is 0 as well

# Placeholders for what the fused loops call. compiled.py replaces them with compiled functions.
potential: Any = None
combine_at: Any = None
values_at: Any = None
maximum: Any = None


class NewtonLoops(NamedTuple):
    """The passes of a Newton step, each in its NumPy or its compiled form."""

    linearise: Callable[..., tuple[float]]
    begin: Callable[..., tuple[float, ...]]
    update_direction: Callable[..., None]
    apply_remainder: Callable[..., tuple[float]]
    step_along: Callable[..., tuple[float, float]]


def numpy_loops(bulk: Potential) -> NewtonLoops:
    """The passes in NumPy, for this potential."""
    return NewtonLoops(
        partial(linearise, bulk), begin, update_direction, apply_remainder, step_along
    )


def linearise(
    bulk: Potential, history: History, weights: Weights, shift: float, constants: Parameters,
    step: float, slope: Array, curvature: Array,
) -> tuple[float]:  # fmt: skip
    """Write F' and F'' of phi* + shift, at the nodes, into their arrays. Return the sum of F''."""
    phi = combine(history, weights) + shift
    slope[:], curvature[:] = bulk.with_parameters(constants).linearised(phi)
    return (float(curvature.sum(dtype=np.float64)),)


def linearise_fused(
    history: History, weights: Weights, shift: float, constants: Parameters,
    step: float, slope: Array, curvature: Array,
) -> tuple[float]:  # fmt: skip
    """`linearise` as one loop. `step` is the potential's `forward_step`."""
    total = 0.0
    for i in range(slope.size):
        phi = combine_at(history, weights, i) + shift
        here = potential(phi, values_at(constants, i))[1]
        h = maximum(step, LEAST_FORWARD_STEP * abs(phi))
        second = (potential(phi + h, values_at(constants, i))[1] - here) / h
        slope[i], curvature[i] = here, second
        total += second
    return (total,)


def begin(
    history: History, slope: Array, source: Array | None, L: Array, G: Array, multiplicity: Array,
    z: Array, inverse_P: Array, extrapolation: Weights, lag: Weights,
    epsilon2: float, constant: float, mobility: float, tau: float, convexity: float,
) -> tuple[float, ...]:  # fmt: skip
    """Start the iteration: write phi* over the last level, and fill `z` and `inverse_P`.

    Here `slope` holds the modes of F'. With w = lag + tau source, the five results are

        (z, P z),  (z, z),  (source, mu*),  (w, P w),  (w, w / (tau M G)).
    """
    phi, lagged = combine(history, extrapolation), combine(history, lag)
    mu, rate = epsilon2 * L * phi + slope, np.multiply(G, tau * mobility, dtype=np.float64)
    if convexity:
        mu -= convexity * lagged
    power = 0.0 if source is None else dot(multiplicity * mu, source)
    if source is not None:
        lagged += tau * source
    moving, divisor = rate > 0, 1.0 + rate * (epsilon2 * L + constant)
    history[-1][:] = np.where(moving, phi, phi + lagged)
    lagged *= moving
    z[:], inverse_P[:] = change, _ = (lagged - rate * mu) / divisor, rate / divisor
    per_rate = multiplicity / np.maximum(rate, TINY)
    motion = per_rate * lagged * lagged
    products = dot(per_rate * change, divisor * change), dot(multiplicity * change, change)
    return *products, power, dot(motion, divisor), float(motion.sum())


def begin_fused(
    history: History, slope: Array, source: Array | None, L: Array, G: Array, multiplicity: Array,
    z: Array, inverse_P: Array, extrapolation: Weights, lag: Weights,
    epsilon2: float, constant: float, mobility: float, tau: float, convexity: float,
) -> tuple[float, ...]:  # fmt: skip
    """`begin` as one loop."""
    product = square = power = stiff = soft = 0.0
    newest = history[-1]
    for i in range(L.size):
        phi, lagged = combine_at(history, extrapolation, i), combine_at(history, lag, i)
        mu, rate = epsilon2 * L[i] * phi + slope[i] - convexity * lagged, tau * mobility * G[i]
        if source is not None:
            power += multiplicity[i] * mu * source[i]
            lagged += tau * source[i]
        moving, divisor = rate > 0, 1.0 + rate * (epsilon2 * L[i] + constant)
        newest[i] = phi if moving else phi + lagged
        lagged = lagged if moving else 0.0
        gain = 1.0 / divisor
        change, per_rate = (lagged - rate * mu) * gain, multiplicity[i] / maximum(rate, TINY)
        z[i], inverse_P[i] = change, rate * gain
        product += per_rate * change * divisor * change
        square += multiplicity[i] * change * change
        stiff += per_rate * lagged * lagged * divisor
        soft += per_rate * lagged * lagged
    return product, square, power, stiff, soft


def update_direction(p: Array, z: Array, kept: float) -> None:
    """Set the search direction p to z + kept p."""
    p *= kept
    p += z


def update_direction_fused(p: Array, z: Array, kept: float) -> None:
    """`update_direction` as one loop."""
    for i in range(p.size):
        p[i] = z[i] + kept * p[i]


def apply_remainder(values: Array, curvature: Array, constant: float) -> tuple[float]:
    """Multiply values at the nodes by F'' - constant, which is A - P, in place.

    Returns the inner product of the old values with the new.
    """
    scaled = np.subtract(curvature, constant, dtype=np.float64) * values
    product = dot(scaled, values)
    values[:] = scaled
    return (product,)


def apply_remainder_fused(values: Array, curvature: Array, constant: float) -> tuple[float]:
    """`apply_remainder` as one loop."""
    product = 0.0
    for i in range(values.size):
        scaled = (curvature[i] - constant) * values[i]
        product += scaled * values[i]
        values[i] = scaled
    return (product,)


def step_along(
    x: Array, z: Array, p: Array, scaled: Array, inverse_P: Array, multiplicity: Array,
    length: float,
) -> tuple[float, float]:  # fmt: skip
    """Add length times p to x, and bring z up to date. Return the new (z, P z) and (z, z).

    `scaled` holds the modes of (A - P) p, so P^-1 A p is p + inverse_P * scaled.
    """
    x += length * p
    z -= length * (p + inverse_P * scaled)
    squares = np.multiply(z, z, dtype=np.float64) * multiplicity
    product = (squares / np.maximum(inverse_P, TINY, dtype=np.float64)).sum()
    return float(product), float(squares.sum())


def step_along_fused(
    x: Array, z: Array, p: Array, scaled: Array, inverse_P: Array, multiplicity: Array,
    length: float,
) -> tuple[float, float]:  # fmt: skip
    """`step_along` as one loop."""
    product = square = 0.0
    for i in range(x.size):
        x[i] += length * p[i]
        new_z = z[i] - length * (p[i] + inverse_P[i] * scaled[i])
        z[i] = new_z
        product += multiplicity[i] * new_z * new_z / maximum(inverse_P[i], TINY)
        square += multiplicity[i] * new_z * new_z
    return product, square
