"""Solvers for (1 + c G A) u = r with A = epsilon^2 L + beta. Where mass is kept, r has none."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from nchlib.clock import late_import
from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.loops.step import dot
from nchlib.solvers.krylov import ArraySystem, conjugate_gradients
from nchlib.solvers.stencil import Solution
from nchlib.transforms.multipliers import Multiplier, Operator

# u is the gap between the new field and its extrapolation, itself as small as the scheme's error.
RELATIVE_TOLERANCE = 1e-9
MAX_ITERATIONS = 500
# Where c G A stays below this, the walls spoil about as much as the preconditioner mends.
MILD_STIFFNESS = 0.25

Counted = Callable[[Operator], Operator]  # makes an operator count its transforms


class IterativeSolver:
    """Matrix-free CG in the weighted inner product.

    Where G = L the system is symmetric as it stands. Another G need not commute with a
    truncated L, so there it is first multiplied by the inverse of G.

    The preconditioner solves the same system with the kernel mirrored at the walls, which a DCT
    diagonalises. The two differ by a bounded factor, so iterations do not grow with n.
    A short step leaves the system so close to the identity that a constant does as well.
    """

    def __init__(self, equation: Equation, counted: Counted) -> None:
        case, grid = equation.case, equation.geometry
        self._L = counted(equation.operators[0])
        self._epsilon2, self._beta = equation.epsilon2, case.beta
        self.weights = np.ascontiguousarray(grid.weights / grid.volume)
        L, G = equation.symbols()
        self._inverse_flux = None
        self._diagonal: Array | float = 1.0
        self._slope = equation.epsilon2 * L + case.beta
        if case.flux == "nonlocal" and G is L:
            self._slope *= G
        else:
            self._diagonal = 1 / np.where(G > 0, G, 1)
            self._inverse_flux = counted(Multiplier(grid, self._diagonal))
        self._mirrored_inverse = Multiplier(grid, np.empty_like(L))
        self._precondition = counted(self._mirrored_inverse)
        self._prepared_for = math.nan
        # Mirroring only adds to the kernel, so its symbol bounds the eigenvalues of G A.
        plain = not grid.is_diagonal and case.flux == "nonlocal"
        self._steepest = float(self._slope.max()) if plain else math.inf

    def mean_product(self, a: Array, b: Array) -> float:
        return dot((a * self.weights).ravel(), b.ravel())

    def apply(self, c: float, u: Array) -> Array:
        A_u = self._epsilon2 * self._L(u) + self._beta * u
        if self._inverse_flux is None:
            return u + c * self._L(A_u)
        return self._inverse_flux(u) + c * A_u

    def symmetrised(self, r: Array) -> Array:
        return r.copy() if self._inverse_flux is None else self._inverse_flux(r)

    def _preconditioner(self, c: float) -> tuple[Operator, float]:
        """Also the share of the error that may be left after adding its estimate of the error."""
        if (stiffness := c * self._steepest) <= MILD_STIFFNESS:
            return partial(np.multiply, 2 / (2 + stiffness)), stiffness / 2
        if c != self._prepared_for:
            self._mirrored_inverse.symbol = 1 / (self._diagonal + c * self._slope)
            self._prepared_for = c
        return self._precondition, 1.0

    def solve(self, c: float, r: Array, noise: float) -> Solution:
        """`noise` is the rounding error of the field, below which u need not be known."""
        precondition, share_left = self._preconditioner(c)
        system = ArraySystem(
            partial(self.apply, c), precondition, self.mean_product, self.symmetrised(r)
        )
        residual = system.measure()
        goal = (
            max(RELATIVE_TOLERANCE * residual.size, noise) / share_left if share_left else math.inf
        )
        outcome = conjugate_gradients(system, residual, goal, MAX_ITERATIONS)
        return Solution(system.x + system.z, outcome.iterations, outcome.converged)


class DirectSolver(IterativeSolver):
    """The dense matrix, factorised once for the run's own step by Cholesky's method.

    The few shorter steps that start a multistep scheme go to CG.
    """

    def __init__(self, equation: Equation, counted: Counted, c: float) -> None:
        super().__init__(equation, counted)
        self._linalg = late_import("scipy.linalg")
        self._c = c
        size = equation.geometry.size
        matrix = np.empty((size, size), order="F")
        unit = np.zeros(equation.geometry.shape)
        for node in range(size):
            unit.flat[node] = 1
            matrix[:, node] = (self.weights * self.apply(c, unit)).ravel()
            unit.flat[node] = 0
        self._factor, failed = self._linalg.lapack.dpotrf(matrix, clean=False, overwrite_a=True)
        self._factorised = not failed  # rounding can spoil the matrix of an absurd step

    def solve(self, c: float, r: Array, noise: float) -> Solution:
        if not (self._factorised and math.isclose(c, self._c, rel_tol=1e-14)):
            return super().solve(c, r, noise)
        triangular_solve = self._linalg.blas.dtrsv
        halfway = triangular_solve(
            self._factor, (self.weights * self.symmetrised(r)).ravel(), trans=1
        )
        return Solution(triangular_solve(self._factor, halfway).reshape(r.shape), 0, True)
