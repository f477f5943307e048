"""The system of an implicit step, on the nodes.

A truncated G has no cheap inverse, so the unknown is y, where x = G y: then (G + c G H G) y = r is
symmetric too. The preconditioner has the kernel mirrored at the walls, which a DCT diagonalises.
"""

import math

import numpy as np

from nchlib.case.keys import keeps_mass
from nchlib.equation.equation import Problem
from nchlib.grid import Array
from nchlib.kernels.symbols import inverse_of
from nchlib.solvers.krylov import CURVATURE_STEP, Residual
from nchlib.solvers.stabilised import ConjugateGradients, Counted
from nchlib.transforms.multipliers import Multiplier


class NodalNewton:
    def __init__(self, problem: Problem, counted: Counted, solver: ConjugateGradients) -> None:
        self._problem, grid = problem, problem.grid
        self._L, self._G = map(counted, problem.operators)
        self._symbols = _, G = problem.symbols()
        self._weights, self._product = solver.weights, solver.mean_product
        self._mirrored = Multiplier(grid, np.empty_like(G))
        self._precondition = counted(self._mirrored)
        self.inverse_flux = counted(Multiplier(grid, inverse_of(G)))

    def linearise(self, phi: Array, tau: float, margin: float = 0.0) -> Array:
        """Set the system up about this field, and return F' there."""
        case, potential, (L, G) = self._problem.case, self._problem.potential, self._symbols
        slope = potential(phi)[1]
        self._curvature = (potential(phi + CURVATURE_STEP)[1] - slope) / CURVATURE_STEP + margin
        constant = max(0.0, float((self._curvature * self._weights).sum()))
        self._c = tau * self._problem.typical_mobility
        self._mirrored.symbol = 1 / (1 + self._c * G * (case.epsilon**2 * L + constant))
        return slope

    def softness(self, motion: Array) -> float:
        """Bounded from above by the quotient under P^-1, which is at hand."""
        pulled = self.inverse_flux(motion)
        whole = self._product(motion, pulled)
        return self._product(self._precondition(motion), pulled) / whole if whole > 0 else 1.0

    def begin(self, residual: Array) -> Residual:
        mean = float((residual * self._weights).sum()) if keeps_mass(self._problem.case) else 0.0
        self._residual = residual - mean
        self._x = np.zeros_like(residual)
        return self._assess()

    def disturb(self, noise: Array) -> Residual:
        self._mirrored.symbol = 1 / self._mirrored.symbol
        residual = self._precondition(noise)
        self._mirrored.symbol = 1 / self._mirrored.symbol
        return self.begin(residual)

    def _assess(self) -> Residual:
        self._error = self._precondition(self._residual)
        self._z = self.inverse_flux(self._error)
        size = math.sqrt(self._product(self._error, self._error))
        return Residual(self._product(self._z, self._residual), size)

    def turn(self, kept: float) -> float:
        self._p: Array = self._z + kept * self._p if kept else self._z
        self._moved = moved = self._G(self._p)
        mu = self._problem.case.epsilon**2 * self._L(moved) + self._curvature * moved
        self._image = moved + self._c * self._G(mu)
        return self._product(self._p, self._image)

    def descend(self, length: float) -> Residual:
        self._x += length * self._moved
        self._residual -= length * self._image
        return self._assess()

    def solution(self) -> Array:
        return self._x + self._error
