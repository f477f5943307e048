"""The values on the nodes of the coefficients of a potential or a mobility."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from nchlib.formulas.formula import Formula, evaluate
from nchlib.formulas.hoisting import Hoisted
from nchlib.grid import Array, Grid

TIMES_KEPT = 3  # the start, the middle and the end of a step

Sampler = Callable[[Formula], Callable[[float], Array]]


class Coefficients:
    """The coefficients of one formula, each sampled once, or once for each time if it uses t."""

    def __init__(self, formula: Hoisted, sampler: Sampler) -> None:
        self.formula, self.change_in_time = formula, any(formula.in_time)
        self._samplers: list[tuple[Callable[[float], Any], bool]] = []
        kinds = zip(formula.coefficients, formula.in_space, formula.in_time, strict=True)
        for each, in_space, in_time in kinds:
            sample: Any = sampler(each) if in_space else partial(_number_at, each)
            self._samplers.append((lru_cache(TIMES_KEPT)(sample), in_time))

    def at(self, t: float | None) -> tuple[Any, ...]:
        """Each coefficient at time t: a field of this rank's rows, or a number if it is uniform.

        The time may be None only if none of them uses it. Do not write into the fields.
        """
        assert t is not None or not self.change_in_time, "a formula in t needs the time"
        return tuple([sample(t if in_time else 0.0) for sample, in_time in self._samplers])

    def at_nodes(self, grid: Grid, nodes: Array, t: Any) -> tuple[Array, ...]:
        """Each coefficient at a few nodes of any rank, which are numbered as by `ravel`."""
        places = zip(grid.axes, grid.nodes, np.unravel_index(nodes, grid.shape), strict=True)
        known = {name: axis[index] for name, axis, index in places} | {"t": t}
        return tuple(evaluate(each, known) for each in self.formula.coefficients)


def _number_at(coefficient: Formula, t: float) -> np.float64:
    return np.float64(evaluate(coefficient, {"t": t}))
