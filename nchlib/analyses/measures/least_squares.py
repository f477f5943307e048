"""Least squares within bounds for a model that is costly and slightly noisy, and its errors.

Each unknown is a share of its interval, from 0 to 1.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nchlib.analyses.lazy_imports import scipy
from nchlib.grid import Array

Residuals = Callable[
    [Sequence[Array]], list[Array]
]  # at several points, so that they can be at once

CONFIDENCE = 0.95
MOST_ITERATIONS = 30
TOLERANCE = 1e-4  # of the last step in the shares, and of the relative fall of the sum of squares
# Unknowns cannot be told apart if one's effect differs from a mixture of the others' by less than
# this fraction. Finite differences of runs with adaptive steps are not much more accurate.
LEAST_DISTINCT = 0.02


class Solution(NamedTuple):
    """The best point that was found, with the residuals and their derivatives there."""

    shares: Array
    residuals: Array
    jacobian: Array  # a row for each residual, and a column for each unknown
    has_converged: bool

    @property
    def distinctness(self) -> Array:
        """For each unknown, the fraction of its effect that the others cannot imitate."""
        found = []
        for index, column in enumerate(self.jacobian.T):
            others = np.delete(self.jacobian, index, axis=1)
            rest = column - others @ np.linalg.lstsq(others, column)[0]
            found.append(np.linalg.norm(rest) / (np.linalg.norm(column) or 1))
        return np.array(found)

    @property
    def influence(self) -> Array:
        """How far each unknown moves for a change in each datum, with a row for each unknown."""
        return np.linalg.pinv(self.jacobian)

    @property
    def standard_errors(self) -> Array:
        """The standard error of each share, by MacKinnon and White's estimator HC3.

        Unlike the usual formula, it holds if the noise differs from datum to datum, as it does
        between two probes, or when it is a percentage of the value.
        """
        leverages = np.einsum("ij,ji->i", self.jacobian, influence := self.influence)
        return np.linalg.norm(influence * self.residuals / np.maximum(1 - leverages, 1e-6), axis=1)

    @property
    def half_widths(self) -> Array:
        """Half the width of each share's confidence interval, by Student's t.

        An unknown that rests on a few of the data has an uncertain standard error. So its degrees
        of freedom are the effective number of the data that move it, by Satterthwaite's formula.
        """
        weights = self.influence**2
        effective = weights.sum(1) ** 2 / np.maximum((weights**2).sum(1), 1e-300)
        freedom = effective.clip(1, len(self.residuals) - len(self.shares))
        return scipy.special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * self.standard_errors

    @property
    def is_on_bound(self) -> Array:
        """For each unknown, whether it lies on an end of its interval or is held back by one."""
        unbounded = self.shares - self.influence @ self.residuals
        is_near = np.minimum(self.shares, 1 - self.shares) < 10 * TOLERANCE
        is_pulled = (np.abs(unbounded - 0.5) > 0.5) & (np.abs(self.shares - 0.5) > 0.49)
        return is_near | is_pulled


def solve(residuals: Residuals, start: Array, steps: Callable[[Array], Array]) -> Solution:
    """Minimise the sum of squares from `start`. `steps(shares)` are those of the differences."""

    def jacobian(shares: Array) -> Array:
        moves = np.diag(steps(shares))
        behind, ahead = np.clip(shares - moves, 0, 1), np.clip(shares + moves, 0, 1)
        found = np.array(residuals([*behind, *ahead]))
        return (found[len(shares) :] - found[: len(shares)]).T / np.diag(ahead - behind)

    # SciPy's first step and its tolerance are relative to the unknowns, so keep those away from 0.
    result = scipy.optimize.least_squares(
        lambda moved: residuals([moved - 1])[0],
        start + 1,
        lambda moved: jacobian(moved - 1),
        bounds=(1, 2),
        ftol=TOLERANCE,
        xtol=TOLERANCE,
        gtol=1e-14,
        max_nfev=MOST_ITERATIONS,
    )
    return Solution(result.x - 1, result.fun, result.jac, bool(result.success))
