"""The values on the nodes of the coefficients of a formula: its parts without phi."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from nchlib.formulas.formula import Formula, evaluate, variables_in
from nchlib.formulas.hoisting import Hoisted
from nchlib.grid import Array, Grid

TIMES_KEPT = 3  # the start, the middle and the end of a step

Sampler = Callable[[Formula], Callable[[float], Array]]


class Coefficients:
    """The coefficients of one formula, each sampled once, or once for each time if it uses t."""

    def __init__(self, formula: Hoisted, sampler: Sampler) -> None:
        self.formula, self.change_in_time = formula, any(formula.in_time)
        self._samplers = [
            (lru_cache(TIMES_KEPT)(coefficient(each, sampler)), in_time)
            for each, in_time in zip(formula.coefficients, formula.in_time, strict=True)
        ]

    def at(self, t: float | None) -> tuple[Any, ...]:
        """Each coefficient at time t: a field of this rank's rows, or a number if it is uniform.

        The time may be None only if none of them uses it. Do not write into the fields.
        """
        assert t is not None or not self.change_in_time, "a formula in t needs the time"
        return tuple([sample(t if in_time else 0.0) for sample, in_time in self._samplers])

    def at_nodes(self, grid: Grid, nodes: Array, t: Any) -> tuple[Array, ...]:
        """Each coefficient at a few nodes of any rank, which are numbered as by `ravel`."""
        known = grid.mesh_at(nodes) | {"t": t}
        return tuple(evaluate(each, known) for each in self.formula.coefficients)


def coefficient(formula: Formula, sampler: Sampler) -> Callable[[float], Any]:
    """A formula in the coordinates and t, as a function of t that repeats no needless work.

    That returns a field, which must not be written into, or one number if the formula is uniform.
    """
    if (used := variables_in(formula)) <= {"t"}:
        return lambda t: np.float64(evaluate(formula, {"t": t}))
    if "t" in used:
        return sampler(formula)
    field = sampler(formula)(0.0)
    return lambda t: field
