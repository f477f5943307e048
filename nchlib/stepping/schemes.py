"""The coefficients of BDF1 to BDF4 and of Crank-Nicolson, for steps of any lengths.

Every scheme is one implicit solve. With A = epsilon^2 L + beta and tau = fraction * dt,

    phi*     = sum of extrapolation[j] phi[n - j]
    lag      = sum of lag[j] phi[n - j]                  (history / alpha - phi*)
    change   = (1 + tau M G A)^-1 (lag - tau M G (A phi* + V g(phi*)) + tau source)
    phi[n+1] = phi* + change                             (BDF)
    phi[n+1] = phi* + 2 change - lag                     (Crank-Nicolson, about the half step)

Solving for the small change, not for the field, keeps rounding errors out of long runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

Weights = tuple[float, ...]


class Scheme(NamedTuple):
    order: int
    fraction: float  # 1 / alpha
    extrapolation: Weights
    lag: Weights
    midpoint: bool = False


def lagrange(distances: Sequence[float]) -> list[float]:
    """The weights that carry values lying these distances in the past to the present."""
    weights = []
    for j, own in enumerate(distances):
        above = below = 1.0
        for m, other in enumerate(distances):
            if m != j:
                above *= other
                below *= other - own
        weights.append(above / below)
    return weights


def distances(dt: float, gaps: Sequence[float], count: int) -> list[float]:
    """How far the last `count` levels lie behind the end of a step, in units of dt."""
    result = [1.0]
    for gap in gaps[: count - 1]:
        result.append(result[-1] + gap / dt)
    return result


def padded(weights: Sequence[float], depth: int) -> Weights:
    return (*weights, *[0.0] * (depth - len(weights)))


def bdf(order: int, dt: float, gaps: Sequence[float], depth: int) -> Scheme:
    """`gaps` are the earlier steps, latest first, and `depth` is the number of stored levels."""
    behind = distances(dt, gaps, order)
    extrapolation = lagrange(behind)
    alpha = sum([1 / distance for distance in behind])
    lag = [e / (d * alpha) - e for e, d in zip(extrapolation, behind, strict=True)]
    return Scheme(order, 1 / alpha, padded(extrapolation, depth), padded(lag, depth))


def crank_nicolson(dt: float, gaps: Sequence[float], depth: int) -> Scheme:
    reach = dt / (2 * gaps[0])
    return Scheme(2, 0.5, padded([1 + reach, -reach], depth), padded([-reach, reach], depth), True)


def crank_nicolson_start(depth: int) -> Scheme:
    """The first step, which takes phi* from a BDF1 half step left in the last level."""
    between = [0.0] * (depth - 2)
    return Scheme(2, 0.5, (0.0, *between, 1.0), (1.0, *between, -1.0), True)
