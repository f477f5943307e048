"""The linear system of a Newton step, with fields on the nodes as its vectors:

    (1 + tau G_M H - tau D) change = lag - tau G_M mu,    H = epsilon^2 L + F''(phi*)

D is the derivative of the terms that depend on phi. With a constant mobility and no such term, the
system can be made symmetric, and CG solves it. Otherwise BiCGSTAB does. In both, the preconditioner
is the same operator on the box, with constants for M and F'', which a transform diagonalises.
"""

import math

import numpy as np

from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.kernels.symbols import inverse_of
from nchlib.solvers import krylov
from nchlib.solvers.krylov import Residual
from nchlib.solvers.stabilised import Counted, IterativeSolver
from nchlib.solvers.stencil import Solution
from nchlib.transforms.multipliers import Multiplier, Operator

MOST_REDUCTION = 1e-11  # of the residual, beyond which BiCGSTAB would chase rounding errors


class SymmetricNewton:
    """The system for a constant mobility, as a `krylov.System`.

    A G that is cut off at the walls has no cheap inverse to multiply by. So the unknown is y, where
    change = G y, and the system (G + c G H G) y = r with c = tau M is symmetric.
    """

    def __init__(self, equation: Equation, counted: Counted, solver: IterativeSolver) -> None:
        self._equation, grid = equation, equation.geometry
        self._L, self._G = map(counted, equation.operators)
        self._symbols = _, G = equation.symbols()
        self._weights, self._product = solver.weights, solver.mean_product
        self._on_the_box = Multiplier(grid, np.empty_like(G))
        self._precondition = counted(self._on_the_box)
        self.inverse_flux = counted(Multiplier(grid, inverse_of(G)))

    def solve(
        self, curvature: Array, tau: float, lag: Array, mu: Array, goal: float, rounding: float
    ) -> Solution:
        """The change from phi*, to an error of about `goal`. `curvature` is F'' at the nodes."""
        self._set_up(curvature, tau)
        residual = self._begin(lag - self._c * self._G(mu))
        outcome = krylov.solve_newton_system(self, residual, goal, self._softness(lag), rounding)
        return Solution(self._change + self._error, outcome.iterations, outcome.converged)

    def is_definite(self, curvature: Array, tau: float, noise: Array) -> bool:
        """Whether the system is positive definite, as it is unless a mode grows e-fold in tau."""
        self._set_up(curvature, tau)
        # The residual is P times the noise, so that the estimated error is the noise itself.
        self._on_the_box.symbol = 1 / self._on_the_box.symbol
        residual = self._precondition(noise)
        self._on_the_box.symbol = 1 / self._on_the_box.symbol
        return krylov.definiteness_test(self, self._begin(residual)).definite

    def _set_up(self, curvature: Array, tau: float) -> None:
        equation, (L, G) = self._equation, self._symbols
        self._curvature, self._c = curvature, tau * equation.flux.typical_mobility
        constant = max(equation.deficit, float((curvature * self._weights).sum()))
        self._on_the_box.symbol = 1 / (1 + self._c * G * (equation.epsilon2 * L + constant))

    def _softness(self, motion: Array) -> float:
        """An upper bound on the factor that `krylov.solve_newton_system` describes."""
        pulled = self.inverse_flux(motion)
        whole = self._product(motion, pulled)
        return self._product(self._precondition(motion), pulled) / whole if whole > 0 else 1.0

    def _begin(self, residual: Array) -> Residual:
        conserved = self._equation.flux.conserves_mass
        self._residual = residual - (float((residual * self._weights).sum()) if conserved else 0.0)
        self._change = np.zeros_like(residual)
        return self._measure()

    def _measure(self) -> Residual:
        self._error = self._precondition(self._residual)  # of the change; z is that of y
        self._z = self.inverse_flux(self._error)
        size = math.sqrt(self._product(self._error, self._error))
        return Residual(self._product(self._z, self._residual), size)

    def update_direction(self, kept: float) -> float:
        """Set p = z + kept p, and return (p, A p)."""
        self._p: Array = self._z + kept * self._p if kept else self._z
        self._G_p = G_p = self._G(self._p)
        mu = self._equation.epsilon2 * self._L(G_p) + self._curvature * G_p
        self._A_p = G_p + self._c * self._G(mu)
        return self._product(self._p, self._A_p)

    def step_along(self, length: float) -> Residual:
        """Add length times p to y, and bring the residual up to date."""
        self._change += length * self._G_p
        self._residual -= length * self._A_p
        return self._measure()


class NonsymmetricNewton:
    """The system for a mobility that varies, or for terms that depend on phi.

    G_M may be singular, where M vanishes, so it cannot be divided out to make the system symmetric.
    """

    def __init__(self, equation: Equation, counted: Counted) -> None:
        self._equation, self._counted = equation, counted
        self._symbols = equation.symbols()

    def solve(
        self,
        apply: Operator,
        c: float,
        curvature: Array,
        residual: Array,
        goal: float,
        damping: float = 0.0,
    ) -> Solution:
        """`apply` is the system's operator, and c is tau times the largest mobility.

        `damping` is the constant that stands for -tau D in the preconditioner.
        """
        geometry, (L, G) = self._equation.geometry, self._symbols
        rounding = float(np.finfo(self._equation.case.precision).eps)
        rounding *= self._equation.potential.scale.size
        scale = math.sqrt(geometry.dot(residual, residual) / geometry.size)
        if not rounding / 100 < scale < math.inf:
            return Solution(residual, 0, math.isfinite(scale))
        constant = max(self._equation.deficit, geometry.mean(curvature))
        stiffness = np.maximum(self._equation.epsilon2 * L + constant, 0)
        precondition = self._counted(
            geometry.symbol_operator(1 / (1 + damping + c * G * stiffness))
        )
        reduction = min(max(max(goal, rounding) / scale, MOST_REDUCTION), krylov.LEAST_REDUCTION)
        found = krylov.bicgstab(apply, precondition, geometry.dot, residual / scale, reduction)
        return found._replace(values=scale * found.values)
