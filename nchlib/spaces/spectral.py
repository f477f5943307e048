"""The `fft` solver: L and G are diagonal, and a step takes one transform pair.

The transformed of a level is its modes, so all inner products follow from Parseval's identity.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nchlib.clock import untimed
from nchlib.equation.equation import Equation
from nchlib.extras import optional
from nchlib.grid import Array
from nchlib.loops.step import History, Weights, numpy_loops, respond
from nchlib.solvers import krylov
from nchlib.solvers.spectral_newton import SpectralNewton, Views
from nchlib.solvers.stencil import Stencil
from nchlib.spaces.space import Forcing, Measures, Prediction, Response, Space
from nchlib.transforms.blocks import BlockTransform
from nchlib.transforms.fft import requested_backend
from nchlib.transforms.threads import Sums, Team

# Loading numba and its cache takes about as long as the NumPy loops lose over this many nodes.
NODE_STEPS_WORTH_COMPILING = 4e7
NUMPY_OVERHEAD_IN_NODES = 4000


class SpectralSpace(Space):
    def __init__(self, equation: Equation, depth: int) -> None:
        super().__init__(equation, depth)
        grid, case = self.geometry, equation.case
        self.blocks = blocks = BlockTransform(grid, np.dtype(case.precision))
        self.team = Team(blocks, case.threads or 1)
        self.loops = numpy_loops(equation.potential)
        self.constants = equation.potential.parameters
        self._head_start: Sums = ()  # the next step's pass over the rows, if that is done
        self._compile_from = self._steps_worth_compiling()
        forced = bool(equation.terms) or equation.flux.mobility_varies
        self._variant = (depth, blocks.dtype, forced)
        self._newton: SpectralNewton | None = None
        self._last_level = self.only(-1)
        self.compiler: Any = None
        self.backend = f"{blocks.fft.name}, numpy"

        L, G = equation.symbols()
        same = G is L
        L = blocks.pack(L, blocks.new_modes())
        G = L if same else blocks.pack(G, blocks.new_modes())
        self.L, self.G = L, G
        self.source_modes = blocks.new_modes() if forced else None
        source = [None] * len(L) if self.source_modes is None else self.source_modes
        shared = (blocks.work, source, L, G, blocks.multiplicity())

        self.fields = [blocks.new_field() for _ in range(depth)]
        self.transformed = [blocks.new_modes() for _ in range(depth)]
        self._rotations: list[Views] = []
        for _ in range(depth):
            self._rotations.append(self._make_views(shared))
            super().rotate()
        self.views = self._rotations[0]

    def _make_views(self, shared: tuple[Any, ...]) -> Views:
        rows = [self.blocks.row_blocks(field) for field in self.fields]
        return Views(
            fields=[tuple(block.ravel() for block in same) for same in zip(*rows, strict=True)],
            modes=list(zip(zip(*self.transformed, strict=True), *shared, strict=True)),
            new_rows=rows[-1],
            new_columns=list(self.blocks.as_columns(self.transformed[-1])),
        )

    def _steps_worth_compiling(self) -> float:
        backend = requested_backend()
        if backend == "numpy":
            return math.inf
        if backend == "compiled":
            return 0
        return NODE_STEPS_WORTH_COMPILING / (self.geometry.size + NUMPY_OVERHEAD_IN_NODES)

    def expect(self, steps: float) -> None:
        if steps >= self._compile_from:
            self._compile_from = math.inf
            compiler = optional("numba", "nchlib.loops.compiled")
            if compiler is None or compiler.is_switched_off():
                return
            with untimed():
                self.compiler, self._newton = compiler, None
                self.loops = self.compiler.compiled_loops(self.equation.potential, *self._variant)
            self.backend = f"{self.blocks.fft.name}, numba"

    def rotate(self) -> None:
        super().rotate()
        self._rotations.append(self._rotations.pop(0))
        self.views = self._rotations[0]

    def close(self) -> None:
        self.team.close()

    def pause(self) -> None:
        self._head_start = ()

    def saved(self, level: int) -> tuple[Array, Array]:
        return self.fields[level], self.team.by_rows(self.transformed[level])

    def restore(self, level: int, field: Array, transformed: Array) -> None:
        self.fields[level][...] = field
        self.team.from_rows(transformed, self.transformed[level])

    def load(self, field: Array) -> Measures:
        self.fields[-1][...] = field
        return self._take_up()

    def _take_up(self) -> Measures:
        """Transform and measure the field in the last level."""
        loops, views = self.loops, self.views
        self.pairs += 0.5
        self.team.transform(self.fields[-1], self.transformed[-1])
        last = self._last_level
        interaction = self.team.gather(
            lambda i, _: loops.predict(*views.modes[i], last, 0.0, 0.0), self.team.columns, sum
        )[0]
        return self._measure(
            lambda i, _: loops.measure(views.fields[i][-1], self.constants), interaction
        )

    def by_modes(self, factors: Array, field: Array) -> Array:
        self.pairs += 1
        dtype = self.blocks.dtype
        modes, result = self.blocks.new_modes(), np.empty(field.shape, dtype)
        self.team.transform(np.ascontiguousarray(field, dtype), modes)
        modes *= factors
        self.team.restore(modes, result)
        return result

    def _forward_rows(self, i: int, member: int, fields: History, stencil: Stencil) -> Sums:
        stage, weights = self.team.stages[member][i], stencil.extrapolation
        sums = self.loops.extrapolate(fields, weights, self.beta, self.constants, stage.flat)
        stage.forward(stage.values)
        return sums

    def set_source(self, source: Array | None) -> None:
        if source is not None and self.source_modes is not None:
            self.pairs += 0.5
            self.team.transform(source.astype(self.blocks.dtype, copy=False), self.source_modes)

    def predict(self, stencil: Stencil, source: Array | None) -> Prediction:
        blocks, loops, views, work = self.blocks, self.loops, self.views, self.team.work
        self.set_source(source)

        def on_rows(i: int, member: int) -> Sums:
            return self._forward_rows(i, member, views.fields[i], stencil)

        def on_columns(i: int, member: int) -> Sums:
            blocks.along_x(work[i], work[i], True)
            return loops.predict(*views.modes[i], stencil.extrapolation, self.epsilon2, self.beta)

        begun = self._head_start if stencil == self.repeating else None
        bulk, peak = begun or self.team.gather(on_rows, self.team.rows, sum, max)
        interaction, dissipation, power = self.team.gather(
            on_columns, self.team.columns, sum, sum, sum
        )
        volume = self.geometry.cell_volume
        energy = volume * (bulk + self.epsilon2 / 2 * interaction)
        return Prediction(energy, volume * self.mobility * dissipation, volume * power, peak)

    def solve(self, stencil: Stencil, tau: float, V: float, mean: float | None) -> Measures:
        blocks, loops, views = self.blocks, self.loops, self.views
        step = (stencil.extrapolation, stencil.lag, stencil.midpoint)
        constants = (self.epsilon2, self.beta, self.mobility, tau, V)
        # Large grids are bound by memory, so the next step begins while a block is in the cache.
        go_on = stencil == self.repeating and self.source_modes is None
        next_fields = self._rotations[1].fields
        self.pairs += 1

        def on_columns(i: int, member: int) -> Sums:
            interaction = loops.solve(*views.modes[i], *step, *constants)
            if i == 0 and mean is not None and blocks.holds_mean:
                views.new_columns[0][0, 0] = mean * math.sqrt(self.geometry.size)
            blocks.along_x(views.new_columns[i], self.team.work[i], False)
            return (interaction,)

        def on_rows(i: int, member: int) -> Sums:
            self.team.stages[member][i].inverse(views.new_rows[i])
            sums = loops.measure(views.fields[i][-1], self.constants)
            return sums + self._forward_rows(i, member, next_fields[i], stencil) if go_on else sums

        # Backwards, since the blocks that `predict` took last may still be in the cache.
        return self._measure(on_rows, *self.team.gather(on_columns, self.team.columns[::-1], sum))

    def solve_coupled(
        self, stencil: Stencil, tau: float, choose: Callable[[Response], float], mean: float | None
    ) -> tuple[Measures, float]:
        with untimed():
            compiled = self.compiler and self.compiler.compiled_respond(*self._variant)
        loop: Any = compiled or respond
        step = (stencil.extrapolation, stencil.lag, self.epsilon2, self.beta, self.mobility, tau)
        modes, team = self.views.modes, self.team
        sums = team.gather(lambda i, _: loop(*modes[i], *step), team.columns, *[sum] * 6)
        free, per_V, star, pp, pq, qq = (self.geometry.cell_volume * each for each in sums)
        V = choose(Response(free, per_V, star / 2))
        return self.solve(stencil, tau, V, mean), (pp - 2 * V * pq + V * V * qq) / 2

    def _measure(self, on_rows: Callable[[int, int], Sums], interaction: float) -> Measures:
        sums = self.team.gather(on_rows, self.team.rows, sum, sum, min, max, sum, max)
        (bulk, mass, low, high), self._head_start = sums[:4], sums[4:]
        volume = self.geometry.cell_volume
        return Measures(volume * (bulk + self.epsilon2 / 2 * interaction), volume * mass, low, high)

    def _make_newton(self) -> SpectralNewton:
        loops = self.compiler and self.compiler.compiled_newton_loops
        with untimed():
            compiled = loops and loops(self.equation.potential, *self._variant)
        return SpectralNewton(self.equation, self.team, compiled)

    def _symmetric_newton(
        self, stencil: Stencil, tau: float, forcing: Forcing, goal: float
    ) -> tuple[Prediction, Measures]:
        source, mean, _ = forcing
        views, root = self.views, math.sqrt(self.geometry.size)
        system = self._newton = self._newton or self._make_newton()
        self.set_source(source)
        means = self.geometry.ranks.allgather(
            [transformed[0, 0] / root for transformed in self.transformed]
        )[0]
        extrapolated = sum(w * m for w, m in zip(stencil.extrapolation, means, strict=True))
        shift = 0.0 if mean is None else mean - extrapolated
        residual, softness, power = system.begin(views, stencil, tau, float(shift))
        outcome = krylov.solve_newton_system(system, residual, goal, softness, self.rounding)
        system.finish(views, None if mean is None else mean * root)
        self.pairs += outcome.iterations + 1
        # Histories that are extrapolated in both spaces would drift apart, so transform afresh.
        measures = self._take_up()._replace(
            iterations=outcome.iterations, converged=outcome.converged
        )
        return Prediction(measures.energy, 0.0, self.geometry.cell_volume * power, 0.0), measures

    def can_grow(self, time: float) -> bool:
        system = self._newton or SpectralNewton(self.equation, self.team, None)
        latest = Stencil(1, 1.0, self.only(0), (0.0,) * self.depth)
        noise = system.disturb(self.views, latest, time, self._growth_margin())
        outcome = krylov.definiteness_test(system, noise)
        self.pairs += outcome.iterations + 1
        self._head_start = ()
        self.discard()
        return not outcome.definite

    def last_change(self) -> tuple[float, float, float]:
        modes, motion = self.views.modes, self.loops.motion

        def on_columns(i: int, _: int) -> Sums:
            history, G, multiplicity = modes[i][0], *modes[i][-2:]
            return motion(history[0], history[1], G, multiplicity)

        cost, *squares = self.team.gather(on_columns, self.team.columns, sum, sum, sum)
        change, spread = (math.sqrt(square / self.geometry.size) for square in squares)
        return cost * self.geometry.cell_volume / self.mobility, change, spread

    def sizes(self, a: Weights, b: Weights, mean: float) -> list[float]:
        fields, square_sums = self.views.fields, self.loops.square_sums
        sums = self.team.gather(
            lambda i, _: square_sums(fields[i], a, b, mean), self.team.rows, sum, sum, sum
        )
        return [math.sqrt(total / self.geometry.size) for total in sums]
