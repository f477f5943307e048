"""Random fields, and thermal noise as a source that is constant over each step."""

import numpy as np

from nchlib.clock import late_import
from nchlib.equation.equation import Problem
from nchlib.grid import Array, Grid
from nchlib.parallel.partition import slabs
from nchlib.transforms.multipliers import multiplier


def uniform(grid: Grid, seed: int, low: float, high: float) -> Array:
    """This rank's rows of the one field that the seed gives."""
    generator = late_import("numpy.random").default_rng(seed)
    generator.bit_generator.advance(grid.share.rows.start * grid.size // grid.shape[0])
    return generator.uniform(low, high, grid.share.shape)


class Noise:
    """sqrt(2 T M G) times white noise. It has no state, so a resumed run draws the same."""

    def __init__(self, problem: Problem) -> None:
        self._grid, self._case = grid, case = problem.grid, problem.case
        self._random = late_import("numpy.random")
        self._root = (
            None if case.flux == "allen_cahn" else multiplier(grid, problem.symbols()[1] ** 0.5)
        )
        self._variance = 2 * case.noise * problem.typical_mobility
        self.pairs = int(self._root is not None)

    def over(self, step: int, dt: float) -> Array:
        grid, field = self._grid, np.empty(self._grid.share.shape)
        weights = grid.weights if grid.boundary == "truncated" else grid.cell_volume
        rows = grid.share.rows
        for slab in slabs(grid.shape):
            start, stop = max(slab.start, rows.start), min(slab.stop, rows.stop)
            if start < stop:
                stream = self._random.Philox(key=self._case.seed, counter=[0, slab.start, step, 1])
                draw = self._random.Generator(stream).standard_normal
                draw((start - slab.start, *grid.shape[1:]))  # those of the rank before
                draw(out=field[start - rows.start : stop - rows.start])
        field *= np.sqrt(self._variance / dt / weights)
        return field if self._root is None else self._root(field)
