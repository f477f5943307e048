"""Solvers on the nodes for the linear system of a stabilised semi-implicit step:

    (1 + c G A) u = r,    A = epsilon^2 L + beta,    c = tau M

u is the change from the extrapolated field phi*. If the flux conserves mass, r must have mean 0.
"""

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

# The tolerance is relative to u, which is itself only about as large as the error of the step.
RELATIVE_TOLERANCE = 1e-9
MAX_ITERATIONS = 500
# If no eigenvalue of c G A exceeds this, a constant preconditions about as well as the mirrored
# kernel, which is wrong near the walls and costs a transform pair.
MILD_STIFFNESS = 0.25

Counted = Callable[[Operator], Operator]  # wraps an operator so that its transforms are counted


class IterativeSolver:
    """Conjugate gradients without a matrix, in the inner product of the quadrature weights.

    If G = L, the system is symmetric as it stands. Another G need not commute with a truncated L,
    so the system is then multiplied by G^-1, which gives (G^-1 + c A) u = G^-1 r.

    The preconditioner solves the same system with the kernel mirrored at the walls, which a DCT
    diagonalises. The two differ by a bounded factor, so the number of iterations does not grow with
    n. A short step leaves the system so close to the identity that a constant does as well.
    """

    def __init__(self, equation: Equation, counted: Counted) -> None:
        case, grid = equation.case, equation.geometry
        self._L = counted(equation.operators[0])
        self._epsilon2, self._beta = equation.epsilon2, case.beta
        self.weights = np.ascontiguousarray(grid.weights / grid.volume)
        L, G = equation.symbols()
        self._inverse_flux = None
        # The symbol of the symmetric system is `_diagonal` + c `_symbol_per_c`.
        self._diagonal: Array | float = 1.0
        self._symbol_per_c = equation.epsilon2 * L + max(case.beta, equation.deficit)
        # If L moves the mean, which G does not, the system is solved among fields of mean 0.
        self._drops_mean = equation.flux.conserves_mass and not equation.annihilates_constants
        if self._drops_mean:
            self._symbol_per_c.flat[0] = 0
        if case.flux == "nonlocal" and G is L:
            self._symbol_per_c *= G
        else:
            self._diagonal = 1 / np.where(G > 0, G, 1)
            self._inverse_flux = counted(Multiplier(grid, self._diagonal))
        self._mirrored_inverse = Multiplier(grid, np.empty_like(L))
        self._precondition = counted(self._mirrored_inverse)
        self._prepared_for = math.nan
        # Mirroring only adds to the kernel, so its symbol bounds the eigenvalues of G A. In other
        # cases the bound is infinite, so that the transform always preconditions.
        is_bounded = not grid.is_diagonal and case.flux == "nonlocal"
        self._largest_eigenvalue = float(self._symbol_per_c.max()) if is_bounded else math.inf

    def mean_product(self, a: Array, b: Array) -> float:
        """The mean of a times b over the mixture, which is the inner product of the solve."""
        return dot((a * self.weights).ravel(), b.ravel())

    def apply(self, c: float, u: Array) -> Array:
        """The operator of the symmetric system, applied to u."""
        v = self._without_mean(u)
        A_u = self._without_mean(self._epsilon2 * self._L(v) + self._beta * v)
        if self._inverse_flux is None:
            return u + c * self._L(A_u)
        return self._inverse_flux(u) + c * A_u

    def _without_mean(self, u: Array) -> Array:
        return u - dot(self.weights.ravel(), u.ravel()) if self._drops_mean else u

    def symmetrised(self, r: Array) -> Array:
        """The right-hand side of the symmetric system, as a new array: r, or G^-1 r."""
        return r.copy() if self._inverse_flux is None else self._inverse_flux(r)

    def _preconditioner(self, c: float) -> tuple[Operator, float]:
        """The inverse of the preconditioner for this c, and how far its z can be trusted.

        A solve ends by adding z, the estimate of its error. The second result is the error that may
        then remain, as a fraction of z.
        """
        if (stiffness := c * self._largest_eigenvalue) <= MILD_STIFFNESS:
            return partial(np.multiply, 2 / (2 + stiffness)), stiffness / 2
        if c != self._prepared_for:
            self._mirrored_inverse.symbol = 1 / (self._diagonal + c * self._symbol_per_c)
            self._prepared_for = c
        return self._precondition, 1.0

    def solve(self, c: float, r: Array, noise: float) -> Solution:
        """Find u. `noise` is the rounding error of the field, below which u need not be known."""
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
    """The dense matrix, factorised once by Cholesky's method for the c of the run's own step.

    Systems with another c, such as the substeps that start a multistep scheme, are solved by CG.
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
        # With an extremely long step, rounding can make the matrix indefinite. CG then takes over.
        self._factorised = not failed

    def solve(self, c: float, r: Array, noise: float) -> Solution:
        """Find u by two triangular solves, or by CG if there is no factor for this c."""
        if not (self._factorised and math.isclose(c, self._c, rel_tol=1e-14)):
            return super().solve(c, r, noise)
        triangular_solve = self._linalg.blas.dtrsv
        halfway = triangular_solve(
            self._factor, (self.weights * self.symmetrised(r)).ravel(), trans=1
        )
        return Solution(triangular_solve(self._factor, halfway).reshape(r.shape), 0, True)
