"""The passes over memory that make a step, each defined twice.

`name` is the definition, in NumPy. `name_fused` is the same arithmetic as one loop, which
`compiled.py` hands to numba. All arrays are flat, and complex modes come as pairs of reals.
Arithmetic and sums are in float64, whatever the arrays hold.

    history    the stored levels, latest first; a solve overwrites the last
    nonlinear  the modes of g(phi*) = F'(phi*) - beta phi*
    L, G       the symbols of the two operators
    multiplicity  how many modes of the whole spectrum each stored one stands for, in Parseval's sum
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nchlib.equation.potentials import Parameters, Potential
from nchlib.grid import Array

History = tuple[Array, ...]
Weights = tuple[float, ...]

# The fused loops see these names, which compiled.py binds to compiled functions.
potential: Any = None
combine_at: Any = None
minimum: Any = None
maximum: Any = None


class Loops(NamedTuple):
    extrapolate: Callable[..., tuple[float, float]]
    measure: Callable[..., tuple[float, ...]]
    square_sums: Callable[..., tuple[float, ...]]
    predict: Callable[..., tuple[float, float, float]]
    solve: Callable[..., float]
    motion: Callable[..., tuple[float, ...]]


def numpy_loops(bulk: Potential) -> Loops:
    bound = partial(extrapolate, bulk.function), partial(measure, bulk.function)
    return Loops(*bound, square_sums, predict, solve, motion)


def combine(history: History, weights: Weights) -> Array:
    total = np.multiply(history[0], weights[0], dtype=np.float64)
    for level, weight in zip(history[1:], weights[1:], strict=True):
        if weight:
            total += np.multiply(level, weight, dtype=np.float64)
    return total


def dot(a: Array, b: Array) -> float:
    """Unlike BLAS, this starts no threads and gives the same last bit on any number of cores."""
    return float(np.einsum("i,i->", a, b))


def extrapolate(
    potential: Any, history: History, weights: Weights, beta: float, constants: Parameters, g: Array
) -> tuple[float, float]:
    """Store g(phi*); return the sum of F(phi*) and the largest |phi*|."""
    phi = combine(history, weights)
    energy, slope = potential(phi, constants)
    np.subtract(slope, beta * phi, out=g)
    return float(energy.sum()), float(max(phi.max(), -phi.min()))


def extrapolate_fused(
    history: History, weights: Weights, beta: float, constants: Parameters, g: Array
) -> tuple[float, float]:
    total = peak = 0.0
    for i in range(g.size):
        phi = combine_at(history, weights, i)
        energy, slope = potential(phi, constants)
        g[i] = slope - beta * phi
        total += energy
        peak = maximum(peak, abs(phi))
    return total, peak


def measure(potential: Any, field: Array, constants: Parameters) -> tuple[float, ...]:
    """The sums of F(phi) and of phi, and the least and greatest phi."""
    phi = field.astype(np.float64, copy=False)
    energy = potential(phi, constants)[0]
    return float(energy.sum()), float(phi.sum()), float(phi.min()), float(phi.max())


def measure_fused(field: Array, constants: Parameters) -> tuple[float, ...]:
    energy = mass = 0.0
    low = high = np.float64(field[0])
    for i in range(field.size):
        phi = np.float64(field[i])
        energy += potential(phi, constants)[0]
        mass += phi
        low, high = minimum(low, phi), maximum(high, phi)
    return energy, mass, low, high


def square_sums(history: History, a: Weights, b: Weights, mean: float) -> tuple[float, ...]:
    """The sums of squares of two combinations of levels, and of the last level less its mean."""
    spread = np.subtract(history[-1], mean, dtype=np.float64)
    return tuple(dot(v, v) for v in (combine(history, a), combine(history, b), spread))


def square_sums_fused(history: History, a: Weights, b: Weights, mean: float) -> tuple[float, ...]:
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
    """(L phi*, phi*), (G mu*, mu*) and (source, mu*), but for the cell volume."""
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
    """Store the modes of the new field, by the formula of `Stencil`; return (L phi, phi)."""
    phi, behind = combine(history, extrapolation), combine(history, lag)
    A, rate = epsilon2 * L + beta, tau * mobility * G
    residual = behind - rate * (A * phi + V * nonlinear)
    if source is not None:
        residual += tau * source
    change = residual / (1.0 + rate * A)
    phi += 2.0 * change - behind if midpoint else change
    history[-1][:] = phi
    return dot(multiplicity * phi, L * phi)


def solve_fused(
    history: History, nonlinear: Array, source: Array | None, L: Array, G: Array,
    multiplicity: Array, extrapolation: Weights, lag: Weights, midpoint: bool,
    epsilon2: float, beta: float, mobility: float, tau: float, V: float,
) -> float:  # fmt: skip
    interaction = 0.0
    newest = history[-1]
    for i in range(L.size):
        phi, behind = combine_at(history, extrapolation, i), combine_at(history, lag, i)
        A, rate = epsilon2 * L[i] + beta, tau * mobility * G[i]
        residual = behind - rate * (A * phi + V * nonlinear[i])
        if source is not None:
            residual += tau * source[i]
        change = residual / (1.0 + rate * A)
        phi += 2.0 * change - behind if midpoint else change
        newest[i] = phi
        interaction += multiplicity[i] * phi * L[i] * phi
    return interaction


def respond(
    history: History, nonlinear: Array, source: Array | None, L: Array, G: Array,
    multiplicity: Array, extrapolation: Weights, lag: Weights,
    epsilon2: float, beta: float, mobility: float, tau: float,
) -> tuple[float, ...]:  # fmt: skip
    """A midpoint `solve` gives p - V q. Return (g, p - phi[n]) and (g, q), and the products under
    A of phi* with itself, p with itself, p with q, and q with itself."""
    phi, behind = combine(history, extrapolation), combine(history, lag)
    A, rate = epsilon2 * L + beta, tau * mobility * G
    residual = behind - rate * A * phi
    if source is not None:
        residual += tau * source
    share, g, A = 2.0 / (1.0 + rate * A), multiplicity * nonlinear, multiplicity * A
    move, q = share * residual - 2.0 * behind, share * rate * nonlinear
    p = phi + behind + move
    return dot(g, move), dot(g, q), dot(A * phi, phi), dot(A * p, p), dot(A * p, q), dot(A * q, q)


def respond_fused(
    history: History, nonlinear: Array, source: Array | None, L: Array, G: Array,
    multiplicity: Array, extrapolation: Weights, lag: Weights,
    epsilon2: float, beta: float, mobility: float, tau: float,
) -> tuple[float, ...]:  # fmt: skip
    free = per_V = star = pp = pq = qq = 0.0
    for i in range(L.size):
        phi, behind = combine_at(history, extrapolation, i), combine_at(history, lag, i)
        A, rate = epsilon2 * L[i] + beta, tau * mobility * G[i]
        residual = behind - rate * A * phi
        if source is not None:
            residual += tau * source[i]
        share, g, A = 2.0 / (1.0 + rate * A), multiplicity[i] * nonlinear[i], multiplicity[i] * A
        move, q = share * residual - 2.0 * behind, share * rate * nonlinear[i]
        p = phi + behind + move
        free, per_V, star = free + g * move, per_V + g * q, star + A * phi * phi
        pp, pq, qq = pp + A * p * p, pq + A * p * q, qq + A * q * q
    return free, per_V, star, pp, pq, qq


def potential_modes(
    history: History, nonlinear: Array, L: Array, weights: Weights, epsilon2: float, beta: float,
    mu: Array,
) -> None:  # fmt: skip
    """Store the modes of mu*."""
    mu[:] = (epsilon2 * L + beta) * combine(history, weights) + nonlinear


def potential_modes_fused(
    history: History, nonlinear: Array, L: Array, weights: Weights, epsilon2: float, beta: float,
    mu: Array,
) -> None:  # fmt: skip
    for i in range(L.size):
        mu[i] = (epsilon2 * L[i] + beta) * combine_at(history, weights, i) + nonlinear[i]


def motion(new: Array, old: Array, G: Array, multiplicity: Array) -> tuple[float, ...]:
    """(v, G^-1 v) and (v, v) for v = new - old, and (new, new), over the modes that G moves."""
    counted = multiplicity * (G > 0)
    change, phi = np.subtract(new, old, dtype=np.float64), new.astype(np.float64, copy=False)
    moved = counted * change
    return dot(moved, change / np.where(counted, G, 1)), dot(moved, change), dot(counted * phi, phi)


def motion_fused(new: Array, old: Array, G: Array, multiplicity: Array) -> tuple[float, ...]:
    cost = moved = spread = 0.0
    for i in range(G.size):
        counted = np.float64(multiplicity[i]) if G[i] > 0 else 0.0
        change = np.float64(new[i]) - old[i]
        cost += counted * change * change / maximum(G[i], 1e-290)
        moved += counted * change * change
        spread += counted * new[i] * new[i]
    return cost, moved, spread
