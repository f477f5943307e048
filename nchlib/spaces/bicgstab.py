"""Van der Vorst's BiCGSTAB. SciPy's takes no inner product, so it cannot span several ranks."""

from collections.abc import Callable

import numpy as np

from nchlib.model.grid import Array
from nchlib.model.operators import Operator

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
