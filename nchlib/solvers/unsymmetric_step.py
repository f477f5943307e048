"""The linear system of `stabilised.py`, where it cannot be made symmetric.

That is so if G is a kernel's operator that is cut off at the walls, and L is another operator. The
two do not commute, and G has no cheap inverse to multiply by.
"""

import math

from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.solvers.krylov import bicgstab
from nchlib.solvers.stabilised import RELATIVE_TOLERANCE, Counted, IterativeSolver
from nchlib.solvers.stencil import Solution


class UnsymmetricSolver(IterativeSolver):
    """BiCGSTAB for (1 + c G A) u = r, preconditioned by the same system with mirrored kernels."""

    def __init__(self, equation: Equation, counted: Counted) -> None:
        super().__init__(equation, counted)
        self._G = counted(equation.operators[1])
        self._symbol_of_G_A = equation.symbols()[1] * self._symbol_per_c

    def solve(self, c: float, r: Array, noise: float) -> Solution:
        """Find u. `noise` is the rounding error of the field, below which u need not be known."""
        self._mirrored_inverse.symbol = 1 / (1 + c * self._symbol_of_G_A)
        # With the preconditioner on the left, the residual is an estimate of the error in u.
        estimate = self._precondition(r)
        if not noise < (size := math.sqrt(self.mean_product(estimate, estimate))) < math.inf:
            return Solution(estimate, 0, math.isfinite(size))

        def apply(u: Array) -> Array:
            return self._precondition(u + c * self._G(self._epsilon2 * self._L(u) + self._beta * u))

        reduction = max(RELATIVE_TOLERANCE, noise / size)
        return bicgstab(apply, lambda v: v.copy(), self.mean_product, estimate, reduction)


def step_solver(equation: Equation, counted: Counted) -> IterativeSolver:
    """The iterative solver that suits the stabilised step of this equation."""
    is_cut_off = equation.flux.is_kernel_operator and not equation.geometry.is_diagonal
    is_symmetric = equation.annihilates_constants or not is_cut_off
    return (IterativeSolver if is_symmetric else UnsymmetricSolver)(equation, counted)
