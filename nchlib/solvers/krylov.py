"""Conjugate gradients for (1 + tau M G H) x = r, with H = epsilon^2 L + F''(phi*).

Divided by tau M G, that is symmetric, and positive definite unless some mode grows e-fold in the
time tau. The preconditioner P is the same operator with a constant for F''. Each space keeps the
vectors in its own way: the solution x, the direction p, and z = P^-1 times the residual.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from nchlib.grid import Array
from nchlib.transforms.multipliers import Operator

MOST_ITERATIONS = 200
LEAST_REDUCTION = 0.1
# To find out whether a system is definite: from noise, CG can shrink no mode that is not.
TEST_REDUCTION, MOST_TEST_ITERATIONS = 1e-7, 2000
CURVATURE_STEP = 2.0**-26


class Residual(NamedTuple):
    alignment: float  # (z, P z)
    size: float  # the root mean square of z


class System(Protocol):
    def turn(self, kept: float) -> float:
        """Set p = z + kept p, and return its product with the operator's image of it."""

    def descend(self, length: float) -> Residual:
        """Add length p to x."""


class Outcome(NamedTuple):
    iterations: int
    converged: bool
    definite: bool


def minimise(system: System, residual: Residual, goal: float, most: int) -> Outcome:
    kept = 0.0
    for iteration in range(most):
        if residual.size <= goal or residual.alignment == 0:
            return Outcome(iteration, True, True)
        if not (curvature := system.turn(kept)) > 0:
            return Outcome(iteration + 1, False, False)
        before, residual = residual, system.descend(residual.alignment / curvature)
        kept = residual.alignment / before.alignment
    return Outcome(most, False, True)


def solve(
    system: System, residual: Residual, goal: float, softness: float, noise: float
) -> Outcome:
    """`softness` is how much P overrates the slow motion, whose error z understates as much."""
    goal = max(min(goal * softness, LEAST_REDUCTION * residual.size), noise)
    return minimise(system, residual, goal, MOST_ITERATIONS)


def probe(system: System, noise: Residual) -> Outcome:
    return minimise(system, noise, TEST_REDUCTION * noise.size, MOST_TEST_ITERATIONS)


# MERGED
# Van der Vorst's BiCGSTAB. SciPy's takes no inner product, so it cannot span several ranks.

MOST_ITERATIONS = 100


def bicgstab(
    apply: Operator,
    precondition: Operator,
    dot: Callable[[Array, Array], float],
    residual: Array,
    reduction: float,
) -> tuple[Array, int, bool]:
    """The solution, the uses of the preconditioner, and whether it converged.

    `residual` begins as the right-hand side, and is overwritten.
    """
    shadow, direction, solution = residual.copy(), residual.copy(), np.zeros_like(residual)
    alignment = dot(residual, residual)
    goal, uses = reduction**2 * alignment, 0
    for _ in range(MOST_ITERATIONS):
        image, uses = apply(step := precondition(direction)), uses + 1
        if not abs(along := dot(shadow, image)) > 0:
            break
        length = alignment / along
        solution += length * step
        residual -= length * image
        if dot(residual, residual) < goal:
            return solution, uses, True

        smoothed, uses = apply(step := precondition(residual)), uses + 1
        if not abs(overlap := dot(smoothed, residual)) > 0:
            break
        weight = overlap / dot(smoothed, smoothed)
        solution += weight * step
        residual -= weight * smoothed
        if dot(residual, residual) < goal:
            return solution, uses, True

        before, alignment = alignment, dot(shadow, residual)
        if not abs(alignment) > 0:
            break
        direction = residual + alignment / before * length / weight * (direction - weight * image)
    return solution, uses, False
