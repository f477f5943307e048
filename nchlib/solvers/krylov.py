"""The two Krylov methods: conjugate gradients (CG), and BiCGSTAB for systems without symmetry.

SciPy's take no inner product of one's own, so they can neither span ranks nor use fused loops.

CG sees a system A x = b only through the two operations of `System`, so that each system can keep
its vectors as it likes: the solution x, the search direction p, and z = P^-1 r, where r is the
residual and P the preconditioner. Since P is close to A, z is also an estimate of the error in x.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from nchlib.grid import Array
from nchlib.solvers.stencil import Solution
from nchlib.transforms.multipliers import Operator

MOST_NEWTON_ITERATIONS, MOST_BICGSTAB_ITERATIONS = 200, 100
LEAST_REDUCTION = 0.1  # of the residual, in any solve of a Newton step
TEST_REDUCTION, MOST_TEST_ITERATIONS = 1e-7, 2000  # in `definiteness_test`

InnerProduct = Callable[[Array, Array], float]


class Residual(NamedTuple):
    """The two measures of the residual r that CG needs."""

    product: float  # (z, r)
    size: float  # the root mean square of the estimated error


class System(Protocol):
    """A symmetric system with its preconditioner, and the vectors that CG works on."""

    def update_direction(self, kept: float) -> float:
        """Set p = z + kept p, and return (p, A p)."""

    def step_along(self, length: float) -> Residual:
        """Add length times p to x, and bring r and z up to date."""


class Outcome(NamedTuple):
    """How CG ended. A system is not `definite` if some direction had (p, A p) <= 0."""

    iterations: int
    converged: bool
    definite: bool


def conjugate_gradients(
    system: System,
    residual: Residual,
    goal: float,
    most: int,
    is_enough: Callable[[float], bool] | None = None,
) -> Outcome:
    """Iterate until the estimated error is within `goal`, for at most `most` iterations.

    `is_enough` is told by how much the next iteration would raise (x, b), and may end the solve.
    """
    kept = 0.0
    for iteration in range(most):
        if residual.size <= goal or residual.product == 0:
            return Outcome(iteration, True, True)
        if not (curvature := system.update_direction(kept)) > 0:
            return Outcome(iteration + 1, False, False)
        if is_enough and is_enough(residual.product**2 / curvature):
            return Outcome(iteration + 1, True, True)
        before, residual = residual, system.step_along(residual.product / curvature)
        kept = residual.product / before.product
    return Outcome(most, False, True)


def solve_newton_system(
    system: System, residual: Residual, goal: float, softness: float, rounding: float
) -> Outcome:
    """CG for the system of a Newton step, to an error of about `goal`.

    The preconditioner takes slow motion, such as that of an interface, for stiffer than it is. So
    z understates the error in that motion, by the factor `softness`.
    """
    goal = max(min(goal * softness, LEAST_REDUCTION * residual.size), rounding)
    return conjugate_gradients(system, residual, goal, MOST_NEWTON_ITERATIONS)


def definiteness_test(system: System, noise: Residual) -> Outcome:
    """CG from a random residual, which it cannot remove without meeting any negative curvature."""
    return conjugate_gradients(system, noise, TEST_REDUCTION * noise.size, MOST_TEST_ITERATIONS)


class ArraySystem:
    """A `System` whose vectors are fields, from its operators. `residual` is overwritten."""

    def __init__(
        self, apply: Operator, precondition: Operator, product: InnerProduct, residual: Array
    ) -> None:
        self._apply, self._precondition, self._product = apply, precondition, product
        self.x, self._residual = np.zeros_like(residual), residual

    def measure(self) -> Residual:
        """Work out z for the present residual. Call this once before CG begins."""
        self.z = self._precondition(self._residual)
        size = math.sqrt(self._product(self.z, self.z))
        return Residual(self._product(self.z, self._residual), size)

    def update_direction(self, kept: float) -> float:
        """Set p = z + kept p, and return (p, A p)."""
        self._p: Array = self.z + kept * self._p if kept else self.z
        self._A_p = self._apply(self._p)
        return self._product(self._p, self._A_p)

    def step_along(self, length: float) -> Residual:
        """Add length times p to x, and bring r and z up to date."""
        self.x += length * self._p
        self._residual -= length * self._A_p
        return self.measure()


def bicgstab(
    apply: Operator, precondition: Operator, dot: InnerProduct, residual: Array, reduction: float
) -> Solution:
    """Van der Vorst's method. Each use of the preconditioner counts as an iteration.

    `residual` begins as the right-hand side, and is overwritten.
    """
    shadow, direction, solution = residual.copy(), residual.copy(), np.zeros_like(residual)
    rho = dot(residual, residual)
    goal, uses = reduction**2 * rho, 0
    for _ in range(MOST_BICGSTAB_ITERATIONS):
        v, uses = apply(step := precondition(direction)), uses + 1
        if not abs(along := dot(shadow, v)) > 0:
            break
        alpha = rho / along
        solution += alpha * step
        residual -= alpha * v
        if dot(residual, residual) < goal:
            return Solution(solution, uses, True)
        t, uses = apply(step := precondition(residual)), uses + 1
        if not abs(overlap := dot(t, residual)) > 0:
            break
        omega = overlap / dot(t, t)
        solution += omega * step
        residual -= omega * t
        if dot(residual, residual) < goal:
            return Solution(solution, uses, True)
        before, rho = rho, dot(shadow, residual)
        if not abs(rho) > 0:
            break
        direction = residual + rho / before * alpha / omega * (direction - omega * v)
    return Solution(solution, uses, False)
