"""The stages of an exponential Runge-Kutta step, in the modes of a spectral space.

    phi_t = c phi + N(phi, t),    c = -M G (epsilon^2 L + beta),    N = source - M G g(phi)

A stage is a sum of products of stored modes with functions of z = dt c, and one transform pair.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nchlib.clock import untimed
from nchlib.grid import Array
from nchlib.loops import stages
from nchlib.loops.step import dot, extrapolate
from nchlib.spaces.space import Measures, Prediction
from nchlib.spaces.spectral import SpectralSpace
from nchlib.spaces.variable_mobility import VariableMobilitySpace
from nchlib.transforms.modes import WholeTransform
from nchlib.transforms.threads import Sums

ALONE = (1.0,)
FOURTH_DIFFERENCE = (1, -4, 6, -4, 1)


class Stage(NamedTuple):
    """exp(time z) phi[n] + dt (sum of weights[j] N[j]), where N[0] is that of phi[n]."""

    time: float
    weights: dict[int, Array]


Tableau = Callable[[Array], Sequence[Stage]]  # of z. Its last stage is the new field.


class Stages:
    """Stages go through the spare level. Unless N is `whole`, the modes of g stand for it, with
    -M G in their weights."""

    def __init__(self, space: SpectralSpace, tableau: Tableau) -> None:
        self._space, self._tableau, blocks = space, tableau, space.blocks
        self._whole = space.source_modes is not None
        self._count = len(tableau(np.zeros(1)))
        self._rates = [blocks.new_modes() for _ in range(self._count + 1)]
        self._multiplicity = blocks.multiplicity()
        # Many modes share their symbols, so functions of z are worked out once for each pair.
        both = np.asarray(space.L, complex) + 1j * space.G
        distinct, self._index = np.unique(both.ravel(), return_inverse=True)
        self._A, self._G = space.epsilon2 * distinct.real + space.beta, distinct.imag
        self._views: dict[int, Array] = {}
        self._made_for: tuple[float, float] | None = None
        self._factors: Any = None
        self._begun_at: Array | None = None  # the fields that the first and last rates belong to
        self._ended_at: Array | None = None
        self._compiler: Any = False
        # A grid of one block saves a fifth by taking all axes in one call of the transform.
        self._one_block = space.geometry.local.is_one_block and blocks.count == 1
        self._transform, self._shape = WholeTransform(space.geometry), space.geometry.mode_shape

    def _choose_loops(self) -> None:
        space, bulk = self._space, self._space.equation.potential
        self._compiler, self._begun_at, self._ended_at = space.compiler, None, None
        self._blends: Any = defaultdict(lambda: stages.blend)
        self._square, self._slope = stages.weighted_square, partial(extrapolate, bulk.function)
        if self._compiler:
            with untimed():
                variant = bulk, space.blocks.dtype, self._count + 1
                self._blends, self._square, slope = self._compiler.compiled_stage_loops(*variant)
            self._slope = slope or self._slope

    def prepare(self, dt: float) -> None:
        space = self._space
        if self._made_for == (dt, space.mobility):
            return
        self._made_for, flux = (dt, space.mobility), space.mobility * self._G
        z, scale = -dt * flux * self._A, dt if self._whole else -dt * flux
        stages = self._tableau(z)
        decays = {time: np.exp(time * z) for time in {stage.time for stage in stages}}
        tables = [*decays.values(), *[scale * w for s in stages for w in s.weights.values()]]
        if self._factors is None:
            self._factors = [space.blocks.new_modes() for _ in tables]
            weights = iter(self._factors[len(decays) :])
            self._stages = [
                (
                    time,
                    (*used,),
                    [self._factors[[*decays].index(time)], *[next(weights) for _ in used]],
                )
                for time, used in stages
            ]
        for table, factor in zip(tables, self._factors, strict=True):
            table.astype(factor.dtype, copy=False).take(
                self._index, out=factor.reshape(-1), mode="clip"
            )

    def step(self, t: float, dt: float, level: int = 0) -> tuple[Prediction, Measures]:
        """From this level, which holds time t, into the last."""
        space = self._space
        if self._compiler is not space.compiler:
            self._choose_loops()
        self._power = 0.0
        self._begin(level, t)
        self.prepare(dt)
        evaluate = self._evaluate_at_once if self._one_block else self._evaluate
        for number, (time, used, factors) in enumerate(self._stages, 1):
            modes = [space.transformed[level], *[self._rates[j] for j in used]]
            sums = evaluate(factors, modes, self._rates[number], number == self._count)
            if self._whole and number < self._count:
                self._complete(-1, self._rates[number], t + time * dt)
        self._ended_at, space.pairs = space.fields[-1], space.pairs + self._count
        newest = space.transformed[-1]
        interaction = self._summed(self._square, newest, space.L, self._multiplicity)
        bulk, mass, low, high = sums
        volume = space.geometry.cell_volume
        energy = volume * (bulk + space.epsilon2 / 2 * interaction)
        return Prediction(energy, 0.0, self._power, 0.0), Measures(energy, volume * mass, low, high)

    def _summed(self, of_block: Callable[..., float], *modes: Array) -> float:
        team = self._space.team
        return team.gather(lambda i, _: (of_block(*[m[i] for m in modes]),), team.columns, sum)[0]

    def _begin(self, level: int, t: float) -> None:
        """The last step ended by finding g of its new field, which is this one's first."""
        rates, start = self._rates, self._space.fields[level]
        if self._ended_at is start:
            rates[0], rates[-1] = rates[-1], rates[0]
        elif self._begun_at is not start or self._whole:
            self._modes_of_g(start, rates[0])
        self._begun_at, self._ended_at = start, None
        if self._whole:
            self._complete(level, rates[0], t, renew=True)

    def _modes_of_g(self, field: Array, rate: Array) -> None:
        space = self._space
        if self._one_block:
            g = space.team.stages[0][0].flat
            self._slope((field.ravel(),), ALONE, space.beta, space.constants, g)
            self._transform.forward(g.reshape(field.shape), self._natural(rate))
            return
        rows = space.blocks.row_blocks(field)
        space.team.map(lambda i, member: self._g_of(rows[i], i, member), space.team.rows)
        self._along_x(rate)

    def _natural(self, modes: Array) -> Array:
        if (view := self._views.get(id(modes))) is None:
            view = self._views[id(modes)] = self._space.blocks.as_columns(modes).reshape(
                self._shape
            )
        return view

    def _evaluate_at_once(
        self, factors: list[Array], modes: list[Array], rate: Array, last: bool
    ) -> Sums:
        space, work = self._space, self._space.blocks.work
        field, out = space.fields[-1], space.transformed[-1] if last or self._whole else work
        self._blends[len(modes)](
            out[0], tuple([f[0] for f in factors]), tuple([m[0] for m in modes])
        )
        if out is not work:
            work[...] = out
        self._transform.inverse(self._natural(work), field)
        self._modes_of_g(field, rate)
        return space.loops.measure(field.ravel(), space.constants) if last else ()

    def _g_of(self, rows: Array, i: int, member: int) -> None:
        stage, space = self._space.team.stages[member][i], self._space
        self._slope((rows.ravel(),), ALONE, space.beta, space.constants, stage.flat)
        stage.forward(stage.values)

    def _along_x(self, rate: Array) -> None:
        blocks, team = self._space.blocks, self._space.team
        columns = blocks.as_columns(rate)
        team.map(lambda i, _: blocks.along_x(team.work[i], columns[i], True), team.columns)

    def _evaluate(self, factors: list[Array], modes: list[Array], rate: Array, last: bool) -> Sums:
        """Make a stage, and the modes of its g. Of the last, return what `measure` does."""
        space, team, views = self._space, self._space.team, self._space.views
        blend, transformed, along_x = (
            self._blends[len(modes)],
            space.transformed[-1],
            space.blocks.along_x,
        )

        def on_columns(i: int, member: int) -> None:
            blend(
                transformed[i],
                tuple([each[i] for each in factors]),
                tuple([each[i] for each in modes]),
            )
            along_x(views.new_columns[i], team.work[i], False)

        def on_rows(i: int, member: int) -> Sums:
            team.stages[member][i].inverse(views.new_rows[i])
            self._g_of(views.new_rows[i], i, member)
            return space.loops.measure(views.fields[i][-1], space.constants) if last else ()

        team.map(on_columns, team.columns[::-1])
        sums = team.gather(on_rows, team.rows, sum, sum, min, max)
        self._along_x(rate)
        return sums

    def _complete(self, level: int, rate: Array, t: float, renew: bool = False) -> None:
        """Turn the modes of a level's g into those of N."""
        space, alone = self._space, self._space.only(level)
        source, transformed = space.source(t, alone), space.transformed[level]
        assert space.source_modes is not None
        if isinstance(space, VariableMobilitySpace):
            self._power = space.correct_source(alone, rate, source, renew)[1]
        else:
            space.set_source(source)
            mu = (space.epsilon2 * space.L + space.beta) * transformed + rate
            power = self._summed(
                lambda mu, multiplicity, s: dot(multiplicity * mu, s),
                mu,
                self._multiplicity,
                space.source_modes,
            )
            self._power = space.geometry.cell_volume * power
        rate *= -space.mobility * space.G
        rate += space.source_modes

    def error(self, t: float, dt: float) -> float:
        """Of the step just made from t: how far it would move if its last stage were its result.

        That stage and the result share their time, so the error in a source's integral is added.
        """
        space, (*_, last, new) = self._space, self._rates
        if self._whole:
            self._ended_at = None
            self._complete(-1, new, t + dt)
        weight = self._stages[-1][2][-1]
        gaps: list[Any] = [new - last]
        if space.equation.depends_on_time:
            terms: Any = (
                (space.source(t + j / 4 * dt, space.only(-1)), w)
                for j, w in enumerate(FOURTH_DIFFERENCE)
            )
            space.set_source(np.asarray(sum(weight * source for source, weight in terms)))
            gaps.append(space.source_modes)
        squares = [
            self._summed(self._square, each, weight * weight, self._multiplicity) for each in gaps
        ]
        return sum(math.sqrt(square / space.geometry.size) for square in squares)
