"""Fourier multipliers: operators that transform a field, scale each mode, and transform back."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from nchlib.grid import Array, Grid
from nchlib.parallel.partition import ranges
from nchlib.transforms.blocks import BlockTransform
from nchlib.transforms.modes import WholeTransform, mode_type
from nchlib.transforms.threads import Team

Operator = Callable[[Array], Array]


def multiplier(grid: Grid, symbol: Array) -> Operator:
    """The operator that has this symbol in the grid's transform, on any number of ranks."""
    return (Multiplier if grid.local.is_one_block else _ByBlocks)(grid, symbol)


def use_threads(grid: Grid, threads: int) -> Team | None:
    """Let all multipliers of a grid run on so many threads, and return their team.

    Any earlier threads are ended. A grid of one block has no team.
    """
    if grid.local.is_one_block:
        return None
    if earlier := grid.scratch.get("team"):
        earlier.close()
    blocks = earlier.blocks if earlier else BlockTransform(grid, np.dtype(float))
    grid.scratch["team"] = team = Team(blocks, threads)
    return team


class _ByBlocks:
    """A multiplier on a grid of several blocks. All those of one grid share their work arrays."""

    def __init__(self, grid: Grid, symbol: Array) -> None:
        if "team" not in grid.scratch:
            use_threads(grid, 1)
        self._scratch = grid.scratch
        flat, width = symbol.reshape(grid.shape[0], -1), grid.scratch["team"].blocks.layout[2]
        self._symbols = [flat[:, block] for block in ranges(flat.shape[1], width)]

    def __call__(self, field: Array) -> Array:
        team: Team = self._scratch["team"]
        blocks, result = team.blocks, np.empty(field.shape)
        old, new = blocks.row_blocks(np.ascontiguousarray(field, float)), blocks.row_blocks(result)

        def on_columns(i: int, _: int) -> None:
            modes, symbol = team.work[i], self._symbols[i]
            blocks.along_x(modes, modes, True)
            modes[:, : symbol.shape[1]] *= symbol
            blocks.along_x(modes, modes, False)

        team.map(lambda i, thread: team.stages[thread][i].forward(old[i]), team.rows)
        team.map(on_columns, team.columns)
        team.map(lambda i, thread: team.stages[thread][i].inverse(new[i]), team.rows)
        return result


class Multiplier:
    """A multiplier that transforms the whole field at once, and so needs it all on one rank.

    Its `symbol` may be replaced between calls.
    """

    def __init__(self, grid: Grid, symbol: Array) -> None:
        self.symbol = symbol
        self._transform = WholeTransform(grid)
        self._modes = np.empty(symbol.shape, mode_type(grid))
        # The orthonormal DCT-I acts on the field times the root of the trapezoid weights.
        walls = grid.has_wall_nodes
        self._root_weights = np.sqrt(reduce(np.multiply.outer, grid.cell_widths)) if walls else None

    def __call__(self, field: Array) -> Array:
        """The operator applied to a field, as a new array in float64."""
        modes, roots, result = self._modes, self._root_weights, np.empty(field.shape)
        self._transform.forward(np.asarray(field, float) if roots is None else field * roots, modes)
        modes *= self.symbol
        self._transform.inverse(modes, result)
        if roots is not None:
            result /= roots
        return result
