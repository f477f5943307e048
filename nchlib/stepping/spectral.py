"""The `fft` solver: L and G are diagonal, and a step takes one transform pair.

The image of a level is its modes, so all inner products follow from Parseval's identity.
"""

import importlib.util
import math
from typing import Any, NamedTuple

import numpy as np

from nchlib.clock import late_import, untimed
from nchlib.model.fft import requested_backend
from nchlib.model.grid import Array
from nchlib.model.problem import Problem
from nchlib.stepping.blocks import BlockTransform, Team, aligned_zeros
from nchlib.stepping.loops import History, numpy_loops
from nchlib.stepping.schemes import Scheme, Weights
from nchlib.stepping.space import Measures, Probe, Space

# Loading numba and its cache takes about as long as the NumPy loops lose over this many nodes.
NODE_STEPS_WORTH_COMPILING = 4e7
NUMPY_OVERHEAD_IN_NODES = 4000


class _Views(NamedTuple):
    """For one rotation of the levels, what each block works on. Made once, to keep steps lean."""

    fields: list[History]
    modes: list[tuple[Any, ...]]  # the leading arguments of the loops over modes
    new_rows: list[Array]
    new_columns: list[Array]


class SpectralSpace(Space):
    def __init__(self, problem: Problem, depth: int) -> None:
        super().__init__(problem)
        grid, self._dtype = self.grid, np.dtype(problem.case.precision)
        self._blocks = blocks = BlockTransform(grid, self._dtype)
        self._team = Team(min(problem.case.threads or 1, len(blocks.rows)))
        self._loops = numpy_loops(problem.potential)
        self._constants = problem.potential.parameters
        self.backend = f"{blocks.fft.name}, numpy"
        self._forced = problem.case.source is not None
        self._compile_from = self._steps_worth_compiling()

        L, G = problem.symbols()
        same = G is L
        L = blocks.arrange(L)
        G = L if same else blocks.arrange(G)
        self.fields = [self._zeros(grid.size).reshape(grid.shape) for _ in range(depth)]
        self.images = [self._zeros(blocks.mode_size) for _ in range(depth)]
        nonlinear = blocks.column_blocks(self._zeros(blocks.mode_size))
        self._nonlinear = [blocks.as_columns(block) for block in nonlinear]
        self._source = self._zeros(blocks.mode_size) if self._forced else None
        source = (
            [None] * len(nonlinear) if self._source is None else blocks.column_blocks(self._source)
        )
        shared = (nonlinear, source, *map(blocks.column_blocks, (L, G, blocks.copies())))

        row_shapes = [block.shape for block in blocks.row_blocks(self.fields[0])]
        self._scratch = []
        for _ in range(self._team.size):
            scratch = self._zeros(math.prod(row_shapes[0]))
            flat = [scratch[: math.prod(shape)] for shape in row_shapes]
            self._scratch.append([(f, f.reshape(s)) for f, s in zip(flat, row_shapes, strict=True)])

        self._rotations: list[_Views] = []
        for _ in range(depth):
            self._rotations.append(self._make_views(shared))
            super().rotate()
        self._views = self._rotations[0]

    def _zeros(self, size: int) -> Array:
        return aligned_zeros(size, self._dtype)

    def _make_views(self, shared: tuple[Any, ...]) -> _Views:
        blocks = self._blocks
        rows = [blocks.row_blocks(field) for field in self.fields]
        columns = [blocks.column_blocks(image) for image in self.images]
        return _Views(
            fields=[tuple(block.ravel() for block in same) for same in zip(*rows, strict=True)],
            modes=list(zip(zip(*columns, strict=True), *shared, strict=True)),
            new_rows=rows[-1],
            new_columns=[blocks.as_columns(block) for block in columns[-1]],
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
            with untimed():
                self._loops = late_import("nchlib.stepping.compiled").compiled_loops(
                    self.problem.potential, len(self.fields), self._dtype, self._forced
                )
            self.backend = f"{self._blocks.fft.name}, numba"

    def rotate(self) -> None:
        super().rotate()
        self._rotations.append(self._rotations.pop(0))
        self._views = self._rotations[0]

    def close(self) -> None:
        self._team.close()

    def _transform(self, field: Array, modes: Array) -> None:
        blocks = self._blocks
        rows, columns = blocks.row_blocks(field), blocks.column_blocks(modes)
        self._team.map(lambda i, _: blocks.forward_rows(i, rows[i]), len(rows))
        self._team.map(
            lambda i, _: blocks.forward_columns(i, blocks.as_columns(columns[i])), len(columns)
        )

    def load(self, field: Array) -> Measures:
        self.fields[-1][...] = field
        self._transform(self.fields[-1], self.images[-1])
        only_last = (*[0.0] * (len(self.fields) - 1), 1.0)
        interaction = sum(
            self._loops.probe(*modes, only_last, 0.0, 0.0)[0] for modes in self._views.modes
        )
        rows = [self._loops.measure(levels[-1], self._constants) for levels in self._views.fields]
        return self._measures(interaction, rows)

    def probe(self, scheme: Scheme, source: Array | None) -> Probe:
        blocks, loops, views = self._blocks, self._loops, self._views
        weights, epsilon2, beta = scheme.extrapolation, self.epsilon2, self.beta
        if source is not None and self._source is not None:
            self._transform(source.astype(self._dtype, copy=False), self._source)

        def on_rows(i: int, member: int) -> tuple[float, float]:
            g, shaped = self._scratch[member][i]
            sums = loops.extrapolate(views.fields[i], weights, beta, self._constants, g)
            blocks.forward_rows(i, shaped)
            return sums

        def on_columns(i: int, member: int) -> tuple[float, float, float]:
            blocks.forward_columns(i, self._nonlinear[i])
            return loops.probe(*views.modes[i], weights, epsilon2, beta)

        bulk, peaks = zip(*self._team.map(on_rows, len(views.fields)), strict=True)
        interaction, dissipation, power = zip(
            *self._team.map(on_columns, len(views.modes)), strict=True
        )
        volume = self.grid.cell_volume
        energy = volume * (sum(bulk) + epsilon2 / 2 * sum(interaction))
        return Probe(
            energy, volume * self.mobility * sum(dissipation), volume * sum(power), max(peaks)
        )

    def solve(self, scheme: Scheme, tau: float, V: float, mean: float) -> Measures:
        blocks, loops, views = self._blocks, self._loops, self._views
        step = (scheme.extrapolation, scheme.lag, scheme.midpoint)
        constants = (self.epsilon2, self.beta, self.mobility, tau, V)

        def on_columns(i: int, member: int) -> float:
            interaction = loops.solve(*views.modes[i], *step, *constants)
            if i == 0:
                views.new_columns[0][0, 0] = mean * math.sqrt(self.grid.size)
            blocks.inverse_columns(i, views.new_columns[i])
            return interaction

        def on_rows(i: int, member: int) -> tuple[float, ...]:
            blocks.inverse_rows(i, views.new_rows[i])
            return loops.measure(views.fields[i][-1], self._constants)

        interaction = sum(self._team.map(on_columns, len(views.modes)))
        return self._measures(interaction, self._team.map(on_rows, len(views.fields)))

    def _measures(self, interaction: float, rows: list[Any]) -> Measures:
        bulk, mass, low, high = zip(*rows, strict=True)
        volume = self.grid.cell_volume
        energy = volume * (sum(bulk) + self.epsilon2 / 2 * interaction)
        return Measures(energy, volume * sum(mass), min(low), max(high))

    def sizes(self, a: Weights, b: Weights, mean: float) -> list[float]:
        fields, square_sums = self._views.fields, self._loops.square_sums
        sums = self._team.map(lambda i, _: square_sums(fields[i], a, b, mean), len(fields))
        return [math.sqrt(sum(parts) / self.grid.size) for parts in zip(*sums, strict=True)]
