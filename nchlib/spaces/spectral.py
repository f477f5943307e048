"""The `fft` solver: L and G are diagonal, and a step takes one transform pair.

The image of a level is its modes, so all inner products follow from Parseval's identity.
"""

import importlib.util
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nchlib.clock import late_import, untimed
from nchlib.model.fft import requested_backend
from nchlib.model.grid import Array
from nchlib.model.problem import Problem
from nchlib.spaces.blocks import BlockTransform, aligned_zeros
from nchlib.spaces.loops import History, Weights, numpy_loops
from nchlib.spaces.space import Measures, Probe, Space, Stencil
from nchlib.spaces.team import Team

# Loading numba and its cache takes about as long as the NumPy loops lose over this many nodes.
NODE_STEPS_WORTH_COMPILING = 4e7
NUMPY_OVERHEAD_IN_NODES = 4000

Sums = tuple[float, ...]


class _Views(NamedTuple):
    """For one rotation of the levels, what each block works on. Made once, to keep steps lean."""

    fields: list[History]
    modes: list[tuple[Any, ...]]  # the leading arguments of the loops over modes
    new_rows: list[Array]
    new_columns: list[Array]


class SpectralSpace(Space):
    def __init__(self, problem: Problem, depth: int) -> None:
        super().__init__(problem, depth)
        grid, case = self.grid, problem.case
        self._blocks = blocks = BlockTransform(grid, np.dtype(case.precision))
        self._rows, self._columns = range(len(blocks.rows)), range(len(blocks.work))
        self._team = Team(min(case.threads or 1, len(self._rows)))
        self._stages = [blocks.row_stages() for _ in range(self._team.size)]
        self._work = list(blocks.as_columns(blocks.work))
        self._loops = numpy_loops(problem.potential)
        self._constants = problem.potential.parameters
        self._head_start: Sums = ()  # the next step's pass over the rows, if that is done
        self._compile_from = self._steps_worth_compiling()
        self.backend = f"{blocks.fft.name}, numpy"

        L, G = problem.symbols()
        same = G is L
        L = blocks.pack(L, blocks.new_modes())
        G = L if same else blocks.pack(G, blocks.new_modes())
        self._source = None if case.source is None else blocks.new_modes()
        source = [None] * len(L) if self._source is None else self._source
        shared = (blocks.work, source, L, G, blocks.copies())

        self._fields = [
            aligned_zeros(grid.size, blocks.dtype).reshape(grid.shape) for _ in range(depth)
        ]
        self._images = [blocks.new_modes() for _ in range(depth)]
        self._rotations: list[_Views] = []
        for _ in range(depth):
            self._rotations.append(self._make_views(shared))
            super().rotate()
        self._views = self._rotations[0]

    def _make_views(self, shared: tuple[Any, ...]) -> _Views:
        rows = [self._blocks.row_blocks(field) for field in self._fields]
        return _Views(
            fields=[tuple(block.ravel() for block in same) for same in zip(*rows, strict=True)],
            modes=list(zip(zip(*self._images, strict=True), *shared, strict=True)),
            new_rows=rows[-1],
            new_columns=list(self._blocks.as_columns(self._images[-1])),
        )

    def _steps_worth_compiling(self) -> float:
        backend = requested_backend()
        if backend == "numpy" or not importlib.util.find_spec("numba"):
            return math.inf
        if backend == "compiled":
            return 0
        return NODE_STEPS_WORTH_COMPILING / (self.grid.size + NUMPY_OVERHEAD_IN_NODES)

    def expect(self, steps: int) -> None:
        if steps >= self._compile_from:
            self._compile_from = math.inf
            variant = (len(self._fields), self._blocks.dtype, self._source is not None)
            with untimed():
                compiler = late_import("nchlib.spaces.compiled")
                self._loops = compiler.compiled_loops(self.problem.potential, *variant)
            self.backend = f"{self._blocks.fft.name}, numba"

    def rotate(self) -> None:
        super().rotate()
        self._rotations.append(self._rotations.pop(0))
        self._views = self._rotations[0]

    def close(self) -> None:
        self._team.close()

    def saved(self, level: int) -> tuple[Array, Array]:
        return self._fields[level], self._blocks.unpack(self._images[level])

    def restore(self, level: int, field: Array, image: Array) -> None:
        self._fields[level][...] = field
        self._blocks.pack(image, self._images[level])

    def _gather(self, work: Callable[[int, int], Sums], blocks: range, *rules: Any) -> Sums:
        """Run `work` on every block, and reduce each of its results by its own rule."""
        if len(blocks) == 1:
            return work(0, 0)
        results = zip(*self._team.map(work, blocks), strict=True)
        return tuple(rule(values) for rule, values in zip(rules, results, strict=False))

    def _transform(self, field: Array, modes: Array) -> None:
        blocks = self._blocks
        rows, columns = blocks.row_blocks(field), blocks.as_columns(modes)
        self._team.map(lambda i, member: self._stages[member][i].forward(rows[i]), self._rows)
        self._team.map(lambda i, _: blocks.along_x(self._work[i], columns[i], True), self._columns)

    def load(self, field: Array) -> Measures:
        loops, views = self._loops, self._views
        self._fields[-1][...] = field
        self._transform(self._fields[-1], self._images[-1])
        last = (*[0.0] * (len(self._fields) - 1), 1.0)
        interaction = sum(loops.probe(*modes, last, 0.0, 0.0)[0] for modes in views.modes)
        return self._measure(
            lambda i, _: loops.measure(views.fields[i][-1], self._constants), interaction
        )

    def _forward_rows(self, i: int, member: int, fields: History, stencil: Stencil) -> Sums:
        stage, weights = self._stages[member][i], stencil.extrapolation
        sums = self._loops.extrapolate(fields, weights, self.beta, self._constants, stage.flat)
        stage.forward(stage.values)
        return sums

    def probe(self, stencil: Stencil, source: Array | None) -> Probe:
        blocks, loops, views, work = self._blocks, self._loops, self._views, self._work
        if source is not None and self._source is not None:
            self._transform(source.astype(blocks.dtype, copy=False), self._source)

        def on_rows(i: int, member: int) -> Sums:
            return self._forward_rows(i, member, views.fields[i], stencil)

        def on_columns(i: int, member: int) -> Sums:
            blocks.along_x(work[i], work[i], True)
            return loops.probe(*views.modes[i], stencil.extrapolation, self.epsilon2, self.beta)

        begun = self._head_start if stencil == self.repeating else None
        bulk, peak = begun or self._gather(on_rows, self._rows, sum, max)
        interaction, dissipation, power = self._gather(on_columns, self._columns, sum, sum, sum)
        volume = self.grid.cell_volume
        energy = volume * (bulk + self.epsilon2 / 2 * interaction)
        return Probe(energy, volume * self.mobility * dissipation, volume * power, peak)

    def solve(self, stencil: Stencil, tau: float, V: float, mean: float) -> Measures:
        blocks, loops, views = self._blocks, self._loops, self._views
        step = (stencil.extrapolation, stencil.lag, stencil.midpoint)
        constants = (self.epsilon2, self.beta, self.mobility, tau, V)
        # Large grids are bound by memory, so the next step begins while a block is in the cache.
        go_on = stencil == self.repeating and self._source is None
        next_fields = self._rotations[1].fields

        def on_columns(i: int, member: int) -> Sums:
            interaction = loops.solve(*views.modes[i], *step, *constants)
            if i == 0:
                views.new_columns[0][0, 0] = mean * math.sqrt(self.grid.size)
            blocks.along_x(views.new_columns[i], self._work[i], False)
            return (interaction,)

        def on_rows(i: int, member: int) -> Sums:
            self._stages[member][i].inverse(views.new_rows[i])
            sums = loops.measure(views.fields[i][-1], self._constants)
            return sums + self._forward_rows(i, member, next_fields[i], stencil) if go_on else sums

        # Backwards, since the blocks that `probe` took last may still be in the cache.
        return self._measure(on_rows, *self._gather(on_columns, self._columns[::-1], sum))

    def _measure(self, on_rows: Callable[[int, int], Sums], interaction: float) -> Measures:
        sums = self._gather(on_rows, self._rows, sum, sum, min, max, sum, max)
        (bulk, mass, low, high), self._head_start = sums[:4], sums[4:]
        volume = self.grid.cell_volume
        return Measures(volume * (bulk + self.epsilon2 / 2 * interaction), volume * mass, low, high)

    def sizes(self, a: Weights, b: Weights, mean: float) -> list[float]:
        fields, square_sums = self._views.fields, self._loops.square_sums
        sums = self._gather(
            lambda i, _: square_sums(fields[i], a, b, mean), self._rows, sum, sum, sum
        )
        return [math.sqrt(total / self.grid.size) for total in sums]
