"""The `fft` solver: L and G are diagonal, and a step takes one transform pair.

The image of a level is its modes, so all inner products follow from Parseval's identity.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nchlib.case.keys import is_forced, mobility_varies
from nchlib.clock import untimed
from nchlib.equation.equation import Problem
from nchlib.extras import optional
from nchlib.grid import Array
from nchlib.loops.step import History, Weights, numpy_loops, respond
from nchlib.solvers import krylov
from nchlib.solvers.spectral_newton import SpectralNewton, Views
from nchlib.spaces.space import Measures, Probe, Response, Space, Stencil
from nchlib.transforms.blocks import BlockTransform
from nchlib.transforms.fft import requested_backend
from nchlib.transforms.threads import Sums, Team

# Loading numba and its cache takes about as long as the NumPy loops lose over this many nodes.
NODE_STEPS_WORTH_COMPILING = 4e7
NUMPY_OVERHEAD_IN_NODES = 4000


class SpectralSpace(Space):
    def __init__(self, problem: Problem, depth: int) -> None:
        super().__init__(problem, depth)
        grid, case = self.grid, problem.case
        self._blocks = blocks = BlockTransform(grid, np.dtype(case.precision))
        self._team = Team(blocks, case.threads or 1)
        self._loops = numpy_loops(problem.potential)
        self._constants = problem.potential.parameters
        self._head_start: Sums = ()  # the next step's pass over the rows, if that is done
        self._compile_from = self._steps_worth_compiling()
        forced = is_forced(case) or mobility_varies(case)
        self._variant = (depth, blocks.dtype, forced)
        self._newton: SpectralNewton | None = None
        self._compiler: Any = None
        self.backend = f"{blocks.fft.name}, numpy"

        L, G = problem.symbols()
        same = G is L
        L = blocks.pack(L, blocks.new_modes())
        G = L if same else blocks.pack(G, blocks.new_modes())
        self._L, self._G = L, G
        self._source = blocks.new_modes() if forced else None
        source = [None] * len(L) if self._source is None else self._source
        shared = (blocks.work, source, L, G, blocks.copies())

        self._fields = [blocks.new_field() for _ in range(depth)]
        self._images = [blocks.new_modes() for _ in range(depth)]
        self._rotations: list[Views] = []
        for _ in range(depth):
            self._rotations.append(self._make_views(shared))
            super().rotate()
        self._views = self._rotations[0]

    def _make_views(self, shared: tuple[Any, ...]) -> Views:
        rows = [self._blocks.row_blocks(field) for field in self._fields]
        return Views(
            fields=[tuple(block.ravel() for block in same) for same in zip(*rows, strict=True)],
            modes=list(zip(zip(*self._images, strict=True), *shared, strict=True)),
            new_rows=rows[-1],
            new_columns=list(self._blocks.as_columns(self._images[-1])),
        )

    def _steps_worth_compiling(self) -> float:
        backend = requested_backend()
        if backend == "numpy":
            return math.inf
        if backend == "compiled":
            return 0
        return NODE_STEPS_WORTH_COMPILING / (self.grid.size + NUMPY_OVERHEAD_IN_NODES)

    def expect(self, steps: float) -> None:
        if steps >= self._compile_from:
            self._compile_from = math.inf
            compiler = optional("numba", "nchlib.loops.compiled")
            if compiler is None or compiler.is_switched_off():
                return
            with untimed():
                self._compiler, self._newton = compiler, None
                self._loops = self._compiler.compiled_loops(self.problem.potential, *self._variant)
            self.backend = f"{self._blocks.fft.name}, numba"

    def rotate(self) -> None:
        super().rotate()
        self._rotations.append(self._rotations.pop(0))
        self._views = self._rotations[0]

    def close(self) -> None:
        self._team.close()

    def pause(self) -> None:
        self._head_start = ()

    def saved(self, level: int) -> tuple[Array, Array]:
        return self._fields[level], self._team.by_rows(self._images[level])

    def restore(self, level: int, field: Array, image: Array) -> None:
        self._fields[level][...] = field
        self._team.from_rows(image, self._images[level])

    def load(self, field: Array) -> Measures:
        self._fields[-1][...] = field
        return self._take_up()

    def _take_up(self) -> Measures:
        """Transform and measure the field in the last level."""
        loops, views = self._loops, self._views
        self.pairs += 0.5
        self._team.transform(self._fields[-1], self._images[-1])
        last = (*[0.0] * (len(self._fields) - 1), 1.0)
        interaction = self._team.gather(
            lambda i, _: loops.probe(*views.modes[i], last, 0.0, 0.0), self._team.columns, sum
        )[0]
        return self._measure(
            lambda i, _: loops.measure(views.fields[i][-1], self._constants), interaction
        )

    @property
    def symbols(self) -> tuple[Array, Array]:
        """Of L and G, in the order of the factors that `by_modes` takes."""
        return self._L, self._G

    def by_modes(self, factors: Array, field: Array) -> Array:
        self.pairs += 1
        dtype = self._blocks.dtype
        modes, result = self._blocks.new_modes(), np.empty(field.shape, dtype)
        self._team.transform(np.ascontiguousarray(field, dtype), modes)
        modes *= factors
        self._team.restore(modes, result)
        return result

    def _forward_rows(self, i: int, member: int, fields: History, stencil: Stencil) -> Sums:
        stage, weights = self._team.stages[member][i], stencil.extrapolation
        sums = self._loops.extrapolate(fields, weights, self.beta, self._constants, stage.flat)
        stage.forward(stage.values)
        return sums

    def _set_source(self, source: Array | None) -> None:
        if source is not None and self._source is not None:
            self.pairs += 0.5
            self._team.transform(source.astype(self._blocks.dtype, copy=False), self._source)

    def probe(self, stencil: Stencil, source: Array | None) -> Probe:
        blocks, loops, views, work = self._blocks, self._loops, self._views, self._team.work
        self._set_source(source)

        def on_rows(i: int, member: int) -> Sums:
            return self._forward_rows(i, member, views.fields[i], stencil)

        def on_columns(i: int, member: int) -> Sums:
            blocks.along_x(work[i], work[i], True)
            return loops.probe(*views.modes[i], stencil.extrapolation, self.epsilon2, self.beta)

        begun = self._head_start if stencil == self.repeating else None
        bulk, peak = begun or self._team.gather(on_rows, self._team.rows, sum, max)
        interaction, dissipation, power = self._team.gather(
            on_columns, self._team.columns, sum, sum, sum
        )
        volume = self.grid.cell_volume
        energy = volume * (bulk + self.epsilon2 / 2 * interaction)
        return Probe(energy, volume * self.mobility * dissipation, volume * power, peak)

    def solve(self, stencil: Stencil, tau: float, V: float, mean: float | None) -> Measures:
        blocks, loops, views = self._blocks, self._loops, self._views
        step = (stencil.extrapolation, stencil.lag, stencil.midpoint)
        constants = (self.epsilon2, self.beta, self.mobility, tau, V)
        # Large grids are bound by memory, so the next step begins while a block is in the cache.
        go_on = stencil == self.repeating and self._source is None
        next_fields = self._rotations[1].fields
        self.pairs += 1

        def on_columns(i: int, member: int) -> Sums:
            interaction = loops.solve(*views.modes[i], *step, *constants)
            if i == 0 and mean is not None and blocks.holds_mean:
                views.new_columns[0][0, 0] = mean * math.sqrt(self.grid.size)
            blocks.along_x(views.new_columns[i], self._team.work[i], False)
            return (interaction,)

        def on_rows(i: int, member: int) -> Sums:
            self._team.stages[member][i].inverse(views.new_rows[i])
            sums = loops.measure(views.fields[i][-1], self._constants)
            return sums + self._forward_rows(i, member, next_fields[i], stencil) if go_on else sums

        # Backwards, since the blocks that `probe` took last may still be in the cache.
        return self._measure(on_rows, *self._team.gather(on_columns, self._team.columns[::-1], sum))

    def solve_coupled(
        self, stencil: Stencil, tau: float, choose: Callable[[Response], float], mean: float | None
    ) -> tuple[Measures, float]:
        with untimed():
            compiled = self._compiler and self._compiler.compiled_respond(*self._variant)
        loop: Any = compiled or respond
        step = (stencil.extrapolation, stencil.lag, self.epsilon2, self.beta, self.mobility, tau)
        modes, team = self._views.modes, self._team
        sums = team.gather(lambda i, _: loop(*modes[i], *step), team.columns, *[sum] * 6)
        free, per_V, star, pp, pq, qq = (self.grid.cell_volume * each for each in sums)
        V = choose(Response(free, per_V, star / 2))
        return self.solve(stencil, tau, V, mean), (pp - 2 * V * pq + V * V * qq) / 2

    def _measure(self, on_rows: Callable[[int, int], Sums], interaction: float) -> Measures:
        sums = self._team.gather(on_rows, self._team.rows, sum, sum, min, max, sum, max)
        (bulk, mass, low, high), self._head_start = sums[:4], sums[4:]
        volume = self.grid.cell_volume
        return Measures(volume * (bulk + self.epsilon2 / 2 * interaction), volume * mass, low, high)

    def _make_newton(self) -> SpectralNewton:
        loops = self._compiler and self._compiler.compiled_newton_loops
        with untimed():
            compiled = loops and loops(self.problem.potential, *self._variant)
        return SpectralNewton(self.problem, self._team, compiled)

    def newton(
        self, stencil: Stencil, tau: float, source: Array | None, mean: float | None, goal: float
    ) -> tuple[Probe, Measures]:
        views, root = self._views, math.sqrt(self.grid.size)
        system = self._newton = self._newton or self._make_newton()
        self._set_source(source)
        means = self.grid.ranks.everyone([image[0, 0] / root for image in self._images])[0]
        extrapolated = sum(w * m for w, m in zip(stencil.extrapolation, means, strict=True))
        shift = 0.0 if mean is None else mean - extrapolated
        residual, softness, power = system.begin(views, stencil, tau, float(shift))
        outcome = krylov.solve(system, residual, goal, softness, self.rounding)
        system.finish(views, None if mean is None else mean * root)
        self.pairs += outcome.iterations + 1
        # Histories that are extrapolated in both spaces would drift apart, so transform afresh.
        measures = self._take_up()._replace(
            iterations=outcome.iterations, converged=outcome.converged
        )
        return Probe(measures.energy, 0.0, self.grid.cell_volume * power, 0.0), measures

    def can_grow(self, time: float) -> bool:
        system = self._newton or SpectralNewton(self.problem, self._team, None)
        noise = system.disturb(self._views, self.latest_alone(), time, self.growth_margin())
        outcome = krylov.probe(system, noise)
        self.pairs += outcome.iterations + 1
        self._head_start = ()
        self.discard()
        return not outcome.definite

    def last_change(self) -> tuple[float, float, float]:
        modes, motion = self._views.modes, self._loops.motion

        def on_columns(i: int, _: int) -> Sums:
            history, G, copies = modes[i][0], *modes[i][-2:]
            return motion(history[0], history[1], G, copies)

        cost, *squares = self._team.gather(on_columns, self._team.columns, sum, sum, sum)
        change, spread = (math.sqrt(square / self.grid.size) for square in squares)
        return cost * self.grid.cell_volume / self.mobility, change, spread

    def sizes(self, a: Weights, b: Weights, mean: float) -> list[float]:
        fields, square_sums = self._views.fields, self._loops.square_sums
        sums = self._team.gather(
            lambda i, _: square_sums(fields[i], a, b, mean), self._team.rows, sum, sum, sum
        )
        return [math.sqrt(total / self.grid.size) for total in sums]
