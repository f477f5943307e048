"""The weights that define a multistep formula, and what a solve by them gives back."""

from typing import NamedTuple

from nchlib.grid import Array
from nchlib.loops.step import Weights


class Stencil(NamedTuple):
    """A step that is one linear solve. With A = epsilon^2 L + beta and tau = fraction * dt,

        phi*     = sum of extrapolation[j] phi[n - j]
        lag      = sum of lag[j] phi[n - j]                  (history / alpha - phi*)
        change   = (1 + tau M G A)^-1 (lag - tau M G (A phi* + V g(phi*)) + tau source)
        phi[n+1] = phi* + change, or about the `midpoint`, phi* + 2 change - lag

    Here g(phi) = F'(phi) - beta phi, and `source` is the sum of the equation's terms. Solving for
    the small change, and not for the field, keeps rounding errors out of long runs.
    """

    order: int
    fraction: float  # 1 / alpha
    extrapolation: Weights
    lag: Weights
    midpoint: bool = False
    # For a convex splitting: Newton's step adds this times (phi[n+1] - phi[n]) to mu.
    convexity: float = 0.0


class Solution(NamedTuple):
    """The result of an iterative solve on the nodes."""

    values: Array
    iterations: int
    converged: bool
