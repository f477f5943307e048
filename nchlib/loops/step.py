"""The passes over memory that make up a semi-implicit step, each written twice.

`name` is the definition, in NumPy. `name_fused` is the same arithmetic as a single loop with no
temporary arrays, which `compiled.py` hands to numba. A change to one must be made to the other.

A pass works on one block of the grid. All arrays are flat, and a complex mode is a pair of reals.
The fused loops compute in float64, whatever the arrays hold. Inner products (u, v) are plain sums
over the block: the caller adds up the blocks and multiplies by the volume of a cell.

`Stencil` has the formulas of a step, and defines phi*, the lag, tau and V. The arguments are:

    history        the stored time levels, latest first; a solve overwrites the last
    extrapolation  the weights of the levels in phi*
    lag            the weights of the levels in the lag, whose value the loops call `lagged`
    nonlinear      the modes of g(phi*) = F'(phi*) - beta phi*
    source         the modes of the sum of the equation's terms, or None
    L, G           the symbols of the two operators, which are their eigenvalues, mode by mode
    multiplicity   how many modes of the whole spectrum a stored mode stands for in Parseval's sum
    constants      the parameters of the potential; one that varies in space is a flat array
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nchlib.equation.potentials import Parameters, Potential
from nchlib.grid import Array

History = tuple[Array, ...]
Weights = tuple[float, ...]

# Placeholders for what the fused loops call. compiled.py replaces them with compiled functions.
potential: Any = None
combine_at: Any = None
values_at: Any = None
minimum: Any = None
maximum: Any = None


class Loops(NamedTuple):
    """The passes that every step on modes may need, each in its NumPy or its compiled form."""

    extrapolate: Callable[..., tuple[float, float]]
    measure: Callable[..., tuple[float, ...]]
    square_sums: Callable[..., tuple[float, ...]]
    predict: Callable[..., tuple[float, float, float]]
    solve: Callable[..., float]
    change_sums: Callable[..., tuple[float, ...]]


def numpy_loops(bulk: Potential) -> Loops:
    """The passes in NumPy, for this potential."""
    bound = partial(extrapolate, bulk.function), partial(measure, bulk.function)
    return Loops(*bound, square_sums, predict, solve, change_sums)


def combine(history: History, weights: Weights) -> Array:
    """The sum of weights[j] times history[j], as a new array in float64."""
    total = np.multiply(history[0], weights[0], dtype=np.float64)
    for level, weight in zip(history[1:], weights[1:], strict=True):
        if weight:
            total += np.multiply(level, weight, dtype=np.float64)
    return total


def dot(a: Array, b: Array) -> float:
    """The sum of a times b, for flat arrays.

    Unlike BLAS, einsum starts no threads and gives the same last bit on any number of cores.
    """
    return float(np.einsum("i,i->", a, b))


def extrapolate(
    potential: Any, history: History, weights: Weights, beta: float, constants: Parameters, g: Array
) -> tuple[float, float]:
    """Write g(phi*) at the nodes into `g`. Return the sum of F(phi*) and the largest |phi*|."""
    phi = combine(history, weights)
    energy, slope = potential(phi, constants)
    np.subtract(slope, beta * phi, out=g)
    return float(energy.sum()), float(max(phi.max(), -phi.min()))


def extrapolate_fused(
    history: History, weights: Weights, beta: float, constants: Parameters, g: Array
) -> tuple[float, float]:
    """`extrapolate` as one loop."""
    total = peak = 0.0
    for i in range(g.size):
        phi = combine_at(history, weights, i)
        energy, slope = potential(phi, values_at(constants, i))
        g[i] = slope - beta * phi
        total += energy
        peak = maximum(peak, abs(phi))
    return total, peak


def measure(potential: Any, field: Array, constants: Parameters) -> tuple[float, ...]:
    """The sums of F(phi) and of phi over the nodes, and the least and the greatest phi."""
    phi = field.astype(np.float64, copy=False)
    energy = potential(phi, constants)[0]
    return float(energy.sum()), float(phi.sum()), float(phi.min()), float(phi.max())


def measure_fused(field: Array, constants: Parameters) -> tuple[float, ...]:
    """`measure` as one loop."""
    energy = mass = 0.0
    low = high = np.float64(field[0])
    for i in range(field.size):
        phi = np.float64(field[i])
        energy += potential(phi, values_at(constants, i))[0]
        mass += phi
        low, high = minimum(low, phi), maximum(high, phi)
    return energy, mass, low, high


def square_sums(history: History, a: Weights, b: Weights, mean: float) -> tuple[float, ...]:
    """Three sums of squares over the nodes, from which the error of a step is estimated.

    They are those of the levels combined with the weights `a`, of the levels combined with `b`, and
    of the last level minus `mean`.
    """
    spread = np.subtract(history[-1], mean, dtype=np.float64)
    return tuple(dot(v, v) for v in (combine(history, a), combine(history, b), spread))


def square_sums_fused(history: History, a: Weights, b: Weights, mean: float) -> tuple[float, ...]:
    """`square_sums` as one loop."""
    first = second = spread = 0.0
    newest = history[-1]
    for i in range(newest.size):
        first += combine_at(history, a, i) ** 2
        second += combine_at(history, b, i) ** 2
        spread += (newest[i] - mean) ** 2
    return first, second, spread


def predict(
    history: History, nonlinear: Array, source: Array | None, L: Array, G: Array,
    multiplicity: Array, extrapolation: Weights, epsilon2: float, beta: float,
) -> tuple[float, float, float]:  # fmt: skip
    """(L phi*, phi*), (G mu*, mu*) and (source, mu*), where mu* is the mu of phi*."""
    phi = combine(history, extrapolation)
    L_phi = L * phi
    mu = epsilon2 * L_phi + beta * phi + nonlinear
    counted_mu = multiplicity * mu
    power = 0.0 if source is None else dot(counted_mu, source)
    return dot(multiplicity * phi, L_phi), dot(counted_mu, G * mu), power


def predict_fused(
    history: History, nonlinear: Array, source: Array | None, L: Array, G: Array,
    multiplicity: Array, extrapolation: Weights, epsilon2: float, beta: float,
) -> tuple[float, float, float]:  # fmt: skip
    """`predict` as one loop."""
    interaction = dissipation = power = 0.0
    for i in range(L.size):
        phi = combine_at(history, extrapolation, i)
        mu = (epsilon2 * L[i] + beta) * phi + nonlinear[i]
        interaction += multiplicity[i] * phi * L[i] * phi
        dissipation += multiplicity[i] * mu * G[i] * mu
        if source is not None:
            power += multiplicity[i] * mu * source[i]
    return interaction, dissipation, power


def solve(
    history: History, nonlinear: Array, source: Array | None, L: Array, G: Array,
    multiplicity: Array, extrapolation: Weights, lag: Weights, midpoint: bool,
    epsilon2: float, beta: float, mobility: float, tau: float, V: float,
) -> float:  # fmt: skip
    """Write the modes of the new field phi over the last level, and return (L phi, phi).

    This is the formula of `Stencil`. Its linear system is diagonal, so the solve is a division.
    """
    phi, lagged = combine(history, extrapolation), combine(history, lag)
    A, rate = epsilon2 * L + beta, tau * mobility * G
    residual = lagged - rate * (A * phi + V * nonlinear)
    if source is not None:
        residual += tau * source
    change = residual / (1.0 + rate * A)
    phi += 2.0 * change - lagged if midpoint else change
    history[-1][:] = phi
    return dot(multiplicity * phi, L * phi)


def solve_fused(
    history: History, nonlinear: Array, source: Array | None, L: Array, G: Array,
    multiplicity: Array, extrapolation: Weights, lag: Weights, midpoint: bool,
    epsilon2: float, beta: float, mobility: float, tau: float, V: float,
) -> float:  # fmt: skip
    """`solve` as one loop."""
    interaction = 0.0
    newest = history[-1]
    for i in range(L.size):
        phi, lagged = combine_at(history, extrapolation, i), combine_at(history, lag, i)
        A, rate = epsilon2 * L[i] + beta, tau * mobility * G[i]
        residual = lagged - rate * (A * phi + V * nonlinear[i])
        if source is not None:
            residual += tau * source[i]
        change = residual / (1.0 + rate * A)
        phi += 2.0 * change - lagged if midpoint else change
        newest[i] = phi
        interaction += multiplicity[i] * phi * L[i] * phi
    return interaction


def response_sums(
    history: History, nonlinear: Array, source: Array | None, L: Array, G: Array,
    multiplicity: Array, extrapolation: Weights, lag: Weights,
    epsilon2: float, beta: float, mobility: float, tau: float,
) -> tuple[float, ...]:  # fmt: skip
    """The inner products that the classical SAV scheme needs to find V before it solves.

    A `solve` about the midpoint is linear in V: the new field is p - V q.
    With A = epsilon^2 L + beta, the six results are

        (g, p - phi[n]),  (g, q),  (A phi*, phi*),  (A p, p),  (A p, q),  (A q, q).
    """
    phi, lagged = combine(history, extrapolation), combine(history, lag)
    A, rate = epsilon2 * L + beta, tau * mobility * G
    residual = lagged - rate * A * phi
    if source is not None:
        residual += tau * source
    gain, g, A = 2.0 / (1.0 + rate * A), multiplicity * nonlinear, multiplicity * A
    move, q = gain * residual - 2.0 * lagged, gain * rate * nonlinear
    p = phi + lagged + move
    return dot(g, move), dot(g, q), dot(A * phi, phi), dot(A * p, p), dot(A * p, q), dot(A * q, q)


def response_sums_fused(
    history: History, nonlinear: Array, source: Array | None, L: Array, G: Array,
    multiplicity: Array, extrapolation: Weights, lag: Weights,
    epsilon2: float, beta: float, mobility: float, tau: float,
) -> tuple[float, ...]:  # fmt: skip
    """`response_sums` as one loop."""
    free = per_V = star = pp = pq = qq = 0.0
    for i in range(L.size):
        phi, lagged = combine_at(history, extrapolation, i), combine_at(history, lag, i)
        A, rate = epsilon2 * L[i] + beta, tau * mobility * G[i]
        residual = lagged - rate * A * phi
        if source is not None:
            residual += tau * source[i]
        gain, g, A = 2.0 / (1.0 + rate * A), multiplicity[i] * nonlinear[i], multiplicity[i] * A
        move, q = gain * residual - 2.0 * lagged, gain * rate * nonlinear[i]
        p = phi + lagged + move
        free, per_V, star = free + g * move, per_V + g * q, star + A * phi * phi
        pp, pq, qq = pp + A * p * p, pq + A * p * q, qq + A * q * q
    return free, per_V, star, pp, pq, qq


def mu_modes(
    history: History, nonlinear: Array, L: Array, weights: Weights, epsilon2: float, beta: float,
    mu: Array,
) -> None:  # fmt: skip
    """Write the modes of the chemical potential mu* = epsilon^2 L phi* + F'(phi*) into `mu`."""
    mu[:] = (epsilon2 * L + beta) * combine(history, weights) + nonlinear


def mu_modes_fused(
    history: History, nonlinear: Array, L: Array, weights: Weights, epsilon2: float, beta: float,
    mu: Array,
) -> None:  # fmt: skip
    """`mu_modes` as one loop."""
    for i in range(L.size):
        mu[i] = (epsilon2 * L[i] + beta) * combine_at(history, weights, i) + nonlinear[i]


def change_sums(new: Array, old: Array, G: Array, multiplicity: Array) -> tuple[float, ...]:
    """(v, G^-1 v), (v, v) and (new, new) for the change v = new - old.

    Modes in which G vanishes are left out, since the flux cannot change them. Where the flux
    conserves mass, the mean is such a mode.
    """
    counted = multiplicity * (G > 0)
    change, phi = np.subtract(new, old, dtype=np.float64), new.astype(np.float64, copy=False)
    moved = counted * change
    return dot(moved, change / np.where(counted, G, 1)), dot(moved, change), dot(counted * phi, phi)


def change_sums_fused(new: Array, old: Array, G: Array, multiplicity: Array) -> tuple[float, ...]:
    """`change_sums` as one loop."""
    cost = moved = spread = 0.0
    for i in range(G.size):
        counted = np.float64(multiplicity[i]) if G[i] > 0 else 0.0
        change = np.float64(new[i]) - old[i]
        cost += counted * change * change / maximum(G[i], 1e-290)
        moved += counted * change * change
        spread += counted * new[i] * new[i]
    return cost, moved, spread
