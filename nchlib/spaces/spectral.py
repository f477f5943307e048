"""The space of `solver: fft`, in which L and G are diagonal and a step takes one transform pair.

The `transformed` form of a level is its modes, so inner products follow from Parseval's identity.

The work is done in passes over blocks, as `transforms/blocks.py` explains. A function `on_rows`
handles one block at the nodes, and `on_columns` one block of modes. A semi-implicit step is:

    predict  on rows     extrapolate to phi*, evaluate g(phi*), and transform it along y and z
             on columns  transform it along x, and sum the energy and the dissipation
    solve    on columns  solve for the new modes, and transform them back along x
             on rows     transform back along y and z, and measure the new field
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from nchlib.clock import untimed
from nchlib.equation.equation import Equation
from nchlib.equation.potentials import Parameters
from nchlib.grid import Array
from nchlib.loops.step import History, Weights, numpy_loops, response_sums
from nchlib.solvers import krylov
from nchlib.solvers.spectral_newton import SpectralNewton, Views
from nchlib.solvers.stencil import Stencil
from nchlib.spaces.compiled_terms import CompiledTerms
from nchlib.spaces.compiling import Compiling
from nchlib.spaces.space import Forcing, Measures, Prediction, Response, Space
from nchlib.transforms.blocks import BlockTransform
from nchlib.transforms.threads import Sums, Team


class SpectralSpace(Space):
    """Time levels that are kept both at the nodes and as Fourier or cosine modes.

    `L` and `G` are the symbols of the operators, and `source_modes` holds the modes of the terms if
    there are any. All three are in the layout of `blocks`. The loops start as NumPy's. If
    `expect_steps` replaces them with compiled ones, `compiler` becomes the module `loops.compiled`.
    """

    def __init__(self, equation: Equation, depth: int) -> None:
        super().__init__(equation, depth)
        grid, case = self.geometry, equation.case
        self.blocks = blocks = BlockTransform(grid, np.dtype(case.precision))
        self.team = Team(blocks, case.threads or 1)
        self.loops = numpy_loops(equation.potential)
        self.constants = self.by_rows(self.potential.parameters)  # for each block of rows
        # The constant mode of a field that equals `origin`, on the rank that holds it.
        self._centre_mode = self.origin * math.sqrt(grid.size) * blocks.holds_mean
        # The results of the next `predict`'s pass over the rows, if `solve` has made it already.
        self._next_row_sums: Sums = ()
        self._compiling = Compiling(grid.size)
        has_source = bool(equation.terms) or equation.flux.mobility_varies
        self._variant = (depth, blocks.dtype, has_source)
        self._newton: SpectralNewton | None = None
        self._last_level = self.weights_of_level(-1)
        self.compiler: Any = None
        self._compiled_terms: CompiledTerms | None = None
        self.backend = f"{blocks.fft.name}, numpy"

        L, G = equation.symbols()
        same = G is L
        L = blocks.pack(L, blocks.new_modes())
        G = L if same else blocks.pack(G, blocks.new_modes())
        self.L, self.G = L, G
        self.source_modes = blocks.new_modes() if has_source else None
        source = [None] * len(L) if self.source_modes is None else self.source_modes
        shared = (blocks.work, source, L, G, blocks.multiplicity())

        self.fields = [blocks.new_field() for _ in range(depth)]
        self.transformed = [blocks.new_modes() for _ in range(depth)]
        self._rotations: list[Views] = []  # for the present order of the levels, the next, ...
        for _ in range(depth):
            self._rotations.append(self._make_views(shared))
            super().rotate()
        self.views = self._rotations[0]

    def _make_views(self, shared: tuple[Any, ...]) -> Views:
        """Cut each time level into a view for each block, in the levels' present order.

        `shared` holds further arrays of modes, such as the symbols, already cut into blocks. The
        modes of each block are listed together with that block's part of each of those.
        """
        rows = [self.blocks.row_blocks(field) for field in self.fields]
        return Views(
            fields=[tuple(block.ravel() for block in same) for same in zip(*rows, strict=True)],
            modes=list(zip(zip(*self.transformed, strict=True), *shared, strict=True)),
            new_rows=rows[-1],
            new_columns=list(self.blocks.as_columns(self.transformed[-1])),
        )

    def by_rows(self, parameters: Parameters) -> list[Parameters]:
        """A formula's parameters for each block of rows, with any field cut into flat views."""
        if not any(map(np.ndim, parameters)):
            return [parameters] * len(self.team.rows)
        cut = [self.blocks.row_blocks(p) if np.ndim(p) else None for p in parameters]
        return [
            tuple([rows[i].ravel() if rows else p for p, rows in zip(parameters, cut, strict=True)])
            for i in self.team.rows
        ]

    def set_time(self, t: float) -> None:
        """Take the potential and the mobility at time t from now on, in the loops too."""
        if t != self.t:
            super().set_time(t)
            if self.equation.potential_does_work:
                self.constants[:] = self.by_rows(self.potential.parameters)

    def bulk_energy(self, weights: Weights, t: float) -> float:
        """The integral of F at any time t, for this combination of the levels."""
        constants, team = self.by_rows(self.equation.potential_at(t).parameters), self.team

        def on_rows(i: int, thread: int) -> Sums:
            scratch = team.stages[thread][i].flat
            return self.loops.extrapolate(self.views.fields[i], weights, 0.0, constants[i], scratch)

        return self.geometry.cell_volume * team.reduce(on_rows, team.rows, sum, max)[0]

    def expect_steps(self, steps: float) -> None:
        """Switch to compiled loops, if numba is there and a run of so many steps repays it."""
        if compiler := self._compiling.compiler_for(steps):
            with untimed():
                self.compiler, self._newton = compiler, None
                self.loops = self.compiler.compiled_loops(self.equation.potential, *self._variant)
                self._compiled_terms = CompiledTerms.of(
                    self.equation, self.team, self.depth, compiler
                )
            self.backend = f"{self.blocks.fft.name}, numba"

    def rotate(self) -> None:
        """Accept the step in the last level, and switch to the views for the new order."""
        super().rotate()
        self._rotations.append(self._rotations.pop(0))
        self.views = self._rotations[0]

    def close(self) -> None:
        """End the threads."""
        self.team.close()

    def drop_lookahead(self) -> None:
        """Forget the pass that `solve` made for the next step, whose data `saved` overwrites."""
        self._next_row_sums = ()

    def saved(self, level: int) -> tuple[Array, Array]:
        """A level's field, and its modes in a form that does not depend on the blocks."""
        return self.fields[level], self.team.by_rows(self.transformed[level])

    def restore(self, level: int, field: Array, transformed: Array) -> None:
        """Put back a level that `saved` gave."""
        self.fields[level][...] = field
        self.team.from_rows(transformed, self.transformed[level])

    def load(self, field: Array) -> Measures:
        """Write a given field over the last level, with its modes, and measure it."""
        self.fields[-1][...] = field
        return self._transform_and_measure()

    def _transform_and_measure(self) -> Measures:
        """Transform and measure the field in the last level."""
        loops, views = self.loops, self.views
        self.pairs += 0.5
        self.team.transform(self.fields[-1], self.transformed[-1])
        last = self._last_level
        interaction = self.team.reduce(
            lambda i, _: loops.predict(*views.modes[i], last, 0.0, 0.0), self.team.columns, sum
        )[0]
        return self._measure(
            lambda i, _: loops.measure(views.fields[i][-1], self.constants[i]), interaction
        )

    def apply_symbol(self, factors: Array, field: Array) -> Array:
        """A new field, whose modes are those of `field` times `factors`, laid out as `L` is."""
        self.pairs += 1
        dtype = self.blocks.dtype
        modes, result = self.blocks.new_modes(), np.empty(field.shape, dtype)
        self.team.transform(np.ascontiguousarray(field, dtype), modes)
        modes *= factors
        self.team.inverse_transform(modes, result)
        return result

    def _forward_rows(self, i: int, thread: int, fields: History, stencil: Stencil) -> Sums:
        """On block i of the rows, evaluate g(phi*) and begin its transform.

        Returns the block's sum of F(phi*) and its largest |phi*|.
        """
        stage, weights = self.team.stages[thread][i], stencil.extrapolation
        sums = self.loops.extrapolate(fields, weights, self.beta, self.constants[i], stage.flat)
        stage.forward(stage.values)
        return sums

    def _sum_of_terms(self, t: float, at: Weights) -> Array | None:
        if self._compiled_terms is None:
            return super()._sum_of_terms(t, at)
        return self._compiled_terms.rate(self.equation, (*self.fields,), self.views.fields, at, t)

    def set_source(self, source: Array | None) -> None:
        """Transform the sum of the equation's terms into `source_modes`, if there is one."""
        if source is not None and self.source_modes is not None:
            self.pairs += 0.5
            self.team.transform(source.astype(self.blocks.dtype, copy=False), self.source_modes)

    def predict(self, stencil: Stencil, source: Array | None) -> Prediction:
        """Extrapolate to phi*, and leave the modes of g(phi*) in `blocks.work` for `solve`."""
        blocks, loops, views, work = self.blocks, self.loops, self.views, self.team.work
        self.set_source(source)

        def on_rows(i: int, thread: int) -> Sums:
            return self._forward_rows(i, thread, views.fields[i], stencil)

        def on_columns(i: int, thread: int) -> Sums:
            blocks.along_x(work[i], work[i], True)
            return loops.predict(*views.modes[i], stencil.extrapolation, self.epsilon2, self.beta)

        begun = self._next_row_sums if stencil == self.next_stencil else None
        bulk, peak = begun or self.team.reduce(on_rows, self.team.rows, sum, max)
        interaction, dissipation, power = self.team.reduce(
            on_columns, self.team.columns, sum, sum, sum
        )
        volume = self.geometry.cell_volume
        energy = volume * (bulk + self.epsilon2 / 2 * interaction)
        return Prediction(energy, volume * self.mobility * dissipation, volume * power, peak)

    def solve(self, stencil: Stencil, tau: float, V: float, mean: float | None) -> Measures:
        """Solve for each mode of the new field, transform it to the nodes, and measure it."""
        blocks, loops, views = self.blocks, self.loops, self.views
        step = (stencil.extrapolation, stencil.lag, stencil.midpoint)
        constants = (self.epsilon2, self.beta, self.mobility, tau, V)
        # On a large grid, reading memory takes most of the time. So if the next step is known to
        # have the same stencil, its first pass is made here, while each block is in the cache.
        begin_next = stencil == self.next_stencil and self.source_modes is None
        begin_next &= not self.equation.potential_does_work
        next_fields = self._rotations[1].fields
        self.pairs += 1

        def on_columns(i: int, thread: int) -> Sums:
            interaction = loops.solve(*views.modes[i], *step, *constants)
            if i == 0 and mean is not None and blocks.holds_mean:
                views.new_columns[0][0, 0] = mean * math.sqrt(self.geometry.size)
            elif i == 0 and self._centre_mode:
                # The loop's g lacks beta times the centre, a constant that V should scale too.
                rate = tau * self.mobility * self.G[0, 0] * self.beta
                shift = (V - 1) * rate / (1 + rate) * self._centre_mode
                views.new_columns[0][0, 0] -= 2 * shift if stencil.midpoint else shift
            blocks.along_x(views.new_columns[i], self.team.work[i], False)
            return (interaction,)

        def on_rows(i: int, thread: int) -> Sums:
            self.team.stages[thread][i].inverse(views.new_rows[i])
            sums = loops.measure(views.fields[i][-1], self.constants[i])
            return (
                sums + self._forward_rows(i, thread, next_fields[i], stencil)
                if begin_next
                else sums
            )

        # The columns go backwards, since those that `predict` took last may still be in the cache.
        return self._measure(on_rows, *self.team.reduce(on_columns, self.team.columns[::-1], sum))

    def solve_coupled(
        self, stencil: Stencil, tau: float, choose: Callable[[Response], float], mean: float | None
    ) -> tuple[Measures, float]:
        """As `solve`, with the V that `choose` gives. Also returns (A phi, phi) / 2.

        One further pass over the modes shows how the new field depends on V, so this takes no more
        transforms than `solve`.
        """
        with untimed():
            compiled = self.compiler and self.compiler.compiled_response_sums(*self._variant)
        loop: Any = compiled or response_sums
        step = (stencil.extrapolation, stencil.lag, self.epsilon2, self.beta, self.mobility, tau)
        modes, team = self.views.modes, self.team
        with self._about_centre():
            sums = team.reduce(lambda i, _: loop(*modes[i], *step), team.columns, *[sum] * 6)
        free, per_V, star, pp, pq, qq = (self.geometry.cell_volume * each for each in sums)
        V = choose(Response(free, per_V, star / 2))
        return self.solve(stencil, tau, V, mean), (pp - 2 * V * pq + V * V * qq) / 2

    @contextmanager
    def _about_centre(self) -> Iterator[None]:
        """Meanwhile, let the modes of the levels and of g have phi measured from the centre."""
        if not self._centre_mode:
            yield
            return
        arrays = [*self.transformed, self.blocks.work]
        kept = [array[0, 0] for array in arrays]
        for level in self.transformed:
            level[0, 0] -= self._centre_mode
        self.blocks.work[0, 0] += self.beta * self._centre_mode
        try:
            yield
        finally:
            for array, value in zip(arrays, kept, strict=True):
                array[0, 0] = value

    def _measure(self, on_rows: Callable[[int, int], Sums], interaction: float) -> Measures:
        """Run a pass that measures the new field at the nodes. `interaction` sums phi L phi.

        The pass returns the four results of `loops.measure`, and may add the two of `_forward_rows`
        for the next step.
        """
        sums = self.team.reduce(on_rows, self.team.rows, sum, sum, min, max, sum, max)
        (bulk, mass, low, high), self._next_row_sums = sums[:4], sums[4:]
        volume = self.geometry.cell_volume
        return Measures(volume * (bulk + self.epsilon2 / 2 * interaction), volume * mass, low, high)

    def _make_newton(self) -> SpectralNewton:
        loops = self.compiler and self.compiler.compiled_newton_loops
        with untimed():
            compiled = loops and loops(self.equation.potential, *self._variant)
        return SpectralNewton(self.equation, self.team, compiled, self.constants)

    def _symmetric_newton(
        self, stencil: Stencil, tau: float, forcing: Forcing, goal: float
    ) -> tuple[Prediction, Measures]:
        source, mean, _ = forcing
        views, root = self.views, math.sqrt(self.geometry.size)
        system = self._newton = self._newton or self._make_newton()
        self.set_source(source)
        # The constant mode is the mean times the root of the number of nodes. Rank 0 holds it.
        means = self.geometry.ranks.allgather(
            [transformed[0, 0] / root for transformed in self.transformed]
        )[0]
        extrapolated = sum(w * m for w, m in zip(stencil.extrapolation, means, strict=True))
        shift = 0.0 if mean is None else mean - extrapolated
        residual, softness, power = system.begin(views, stencil, tau, float(shift))
        outcome = krylov.solve_newton_system(system, residual, goal, softness, self.field_rounding)
        system.finish(views, None if mean is None else mean * root)
        self.pairs += outcome.iterations + 1
        # The levels are extrapolated both at the nodes and as modes, which would let rounding
        # errors between the two forms grow. So the modes are made anew from the field.
        measures = self._transform_and_measure()._replace(
            iterations=outcome.iterations, converged=outcome.converged
        )
        return Prediction(measures.energy, 0.0, self.geometry.cell_volume * power, 0.0), measures

    def can_grow(self, time: float) -> bool:
        """Whether some small disturbance of the latest field grows e-fold within this time.

        It does if the system of a backward Euler step of that length is not positive definite.
        """
        system = self._newton or SpectralNewton(self.equation, self.team, None, self.constants)
        latest = Stencil(1, 1.0, self.weights_of_level(0), (0.0,) * self.depth)
        noise = system.begin_from_noise(self.views, latest, time, self._growth_margin())
        outcome = krylov.definiteness_test(system, noise)
        self.pairs += outcome.iterations + 1
        self._next_row_sums = ()
        self.discard()
        return not outcome.definite

    def last_change(self) -> tuple[float, float, float]:
        """(v, (M G)^-1 v) and the root mean square of the last change v, and the field's spread."""
        modes, change_sums = self.views.modes, self.loops.change_sums

        def on_columns(i: int, _: int) -> Sums:
            history, G, multiplicity = modes[i][0], *modes[i][-2:]
            return change_sums(history[0], history[1], G, multiplicity)

        with self._about_centre():
            cost, *squares = self.team.reduce(on_columns, self.team.columns, sum, sum, sum)
        change, spread = (math.sqrt(square / self.geometry.size) for square in squares)
        return cost * self.geometry.cell_volume / self.mobility, change, spread

    def rms_norms(self, a: Weights, b: Weights, mean: float) -> list[float]:
        """The root mean squares of two combinations of levels, and the last level's `spread`."""
        fields, square_sums = self.views.fields, self.loops.square_sums
        sums = self.team.reduce(
            lambda i, _: square_sums(fields[i], a, b, mean), self.team.rows, sum, sum, sum
        )
        return [math.sqrt(total / self.geometry.size) for total in sums]
