"""Does a scheme solve this equation at all?

One with a slip in it may converge, to the solution of another equation, and runs with other steps
would then agree with it. But as its step shrinks, it does not move at this equation's rate.
"""

import math
from collections.abc import Callable

import numpy as np

from nchlib.errors import percent
from nchlib.model.grid import Array
from nchlib.model.problem import Problem
from nchlib.schemes.equation import Equation

TOLERANCES = {"float64": 1e-4, "float32": 3e-2}
DECADES = 9  # of steps, down from the time of the fastest mode


def consistency_doubt(
    problem: Problem, equation: Equation, step: Callable[[float, list[Array]], Array], levels: int
) -> str:
    """`step` takes dt and the levels, latest first."""
    phi = _waves(problem)
    rate = equation.rate(phi, 0.0)
    interaction, flux = problem.spectrum
    curvature = max(map(abs, problem.potential.curvature_range(-0.8, 0.8)))
    fastest = float((flux * (abs(interaction) + curvature)).max())
    size, least = equation.integral(rate * rate), math.inf
    if not (size > 0 and fastest > 0):
        return ""
    for decade in range(1, DECADES):
        dt = 0.1**decade / fastest
        gap = (step(dt, [phi - level * dt * rate for level in range(levels)]) - phi) / dt - rate
        least = min(least, math.sqrt(equation.integral(gap * gap) / size))
        if least < TOLERANCES[problem.case.precision]:
            return ""
    return (
        f"`scheme: {problem.case.scheme}` solves another equation: however short its step, it "
        f"moves a test field at a rate that is off by {percent(min(least, 10))} or more. To mend "
        "it, check its signs and factors against eq.rate."
    )


def _waves(problem: Problem) -> Array:
    """About as wide as an interface, and high enough for every term to count."""
    grid, total = problem.grid, np.zeros(problem.grid.share.shape)
    axes = zip(grid.mesh.values(), grid.domain, grid.counts, strict=True)
    for nodes, (low, high), count in axes:
        waves = max(1, min(count // 8, round((high - low) / (10 * problem.case.epsilon))))
        total += np.cos(2 * np.pi * waves * (nodes - low) / (high - low))
    return 0.1 + 0.7 * total / grid.ndim
