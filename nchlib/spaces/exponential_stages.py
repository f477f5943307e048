"""The stages of an exponential Runge-Kutta step, in the modes of a spectral space.

The equation is split into a linear part, which is diagonal and is solved exactly, and the rest:

    phi_t = c phi + N(phi, t),    c = -M G (epsilon^2 L + beta),    N = source - M G g(phi)

Here g(phi) = F'(phi) - beta phi. A stage is a sum of stored modes, each times a function of
z = dt c. Evaluating its N then takes one transform pair.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property, partial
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

ONE_LEVEL = (1.0,)  # the weights that make `extrapolate` evaluate g of a single field
FOURTH_DIFFERENCE = (1, -4, 6, -4, 1)


class Stage(NamedTuple):
    """The field exp(time z) phi[n] + dt (sum of weights[j] N[j]), at the time t + time dt.

    N[0] is the N of phi[n], and N[j] is that of stage j, counted from 1.
    """

    time: float
    weights: dict[int, Array]


# A scheme's stages for given values of z. The last stage is the new field.
Tableau = Callable[[Array], Sequence[Stage]]


class Stages:
    """Takes the steps of one tableau in a spectral space.

    Each stage is written over the spare level, so the last one is left there as the new field.

    `_rates[j]` holds the modes of N[j] if the equation has terms or a mobility that varies.
    Otherwise N is just -M G g. Then `_rates[j]` holds the modes of g, and the factor -M G is put
    into the weights, which saves a pass.
    """

    def __init__(self, space: SpectralSpace, tableau: Tableau) -> None:
        self._space, self._tableau, blocks = space, tableau, space.blocks
        self._stores_N = space.source_modes is not None
        self._count = len(tableau(np.zeros(1)))
        self._rates = [blocks.new_modes() for _ in range(self._count + 1)]
        self._multiplicity = blocks.multiplicity()
        # Many modes have the same L and G, so the functions of z are evaluated only once for each
        # distinct pair. Written as complex numbers, the pairs can be sorted by `unique`.
        both = np.asarray(space.L, complex) + 1j * space.G
        distinct, self._index = np.unique(both.ravel(), return_inverse=True)
        self._A, self._G = space.epsilon2 * distinct.real + space.beta, distinct.imag
        self._views: dict[int, Array] = {}
        self._prepared_for: tuple[float, float] | None = None  # the dt and M of `_factors`
        self._factors: Any = None
        # The fields to which the first and the last of `_rates` belong, so that they can be reused.
        self._begun_at: Array | None = None
        self._ended_at: Array | None = None
        self._compiler: Any = False  # never the space's, so the first step chooses the loops
        # On a grid of one block, transforming all axes in one call saves a fifth of the time.
        self._one_block = space.geometry.local.is_one_block and blocks.count == 1
        self._transform, self._shape = WholeTransform(space.geometry), space.geometry.mode_shape

    def _choose_loops(self) -> None:
        """Use compiled loops if the space does, and otherwise NumPy's."""
        space, bulk = self._space, self._space.equation.potential
        self._compiler, self._begun_at, self._ended_at = space.compiler, None, None
        self._sums_of_products: Any = defaultdict(lambda: stages.sum_of_products)
        self._square, self._evaluate_g = stages.weighted_square, partial(extrapolate, bulk.function)
        if self._compiler:
            with untimed():
                variant = bulk, space.blocks.dtype, self._count + 1
                self._sums_of_products, self._square, evaluate_g = (
                    self._compiler.compiled_stage_loops(*variant)
                )
            self._evaluate_g = evaluate_g or self._evaluate_g

    def prepare(self, dt: float) -> None:
        """Work out every stage's factors for steps of this length, unless that is done already."""
        space = self._space
        if self._prepared_for == (dt, space.mobility):
            return
        self._prepared_for, flux = (dt, space.mobility), space.mobility * self._G
        z, scale = -dt * flux * self._A, dt if self._stores_N else -dt * flux
        stages = self._tableau(z)
        decays = {time: np.exp(time * z) for time in {stage.time for stage in stages}}
        tables = [*decays.values(), *[scale * w for s in stages for w in s.weights.values()]]
        if self._factors is None:
            self._factors = [space.blocks.new_modes() for _ in tables]
            weights = iter(self._factors[len(decays) :])
            # For each stage: its time, the j of each N[j] that it uses, and the factors of phi[n]
            # and of those N[j].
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
        """Step by dt from `level`, which holds the field at time t, into the last level."""
        space = self._space
        if self._compiler is not space.compiler:
            self._choose_loops()
        self._power = 0.0
        self._begin(level, t, dt)
        self.prepare(dt)
        evaluate = self._evaluate_at_once if self._one_block else self._evaluate
        for number, (time, used, factors) in enumerate(self._stages, 1):
            space.set_time(t + time * dt)
            modes = [space.transformed[level], *[self._rates[j] for j in used]]
            sums = evaluate(factors, modes, self._rates[number], number == self._count)
            if self._stores_N and number < self._count:
                self._g_to_N(-1, self._rates[number], t + time * dt)
        self._ended_at, space.pairs = space.fields[-1], space.pairs + self._count
        newest = space.transformed[-1]
        interaction = self._summed(self._square, newest, space.L, self._multiplicity)
        bulk, mass, low, high = sums
        volume = space.geometry.cell_volume
        energy = volume * (bulk + space.epsilon2 / 2 * interaction)
        return Prediction(energy, 0.0, self._power, 0.0), Measures(energy, volume * mass, low, high)

    def _summed(self, of_block: Callable[..., float], *modes: Array) -> float:
        """The sum over all blocks of columns of a function of these arrays' blocks."""
        team = self._space.team
        return team.reduce(lambda i, _: (of_block(*[m[i] for m in modes]),), team.columns, sum)[0]

    def _begin(self, level: int, t: float, dt: float) -> None:
        """Make the first of `_rates`, for the field in this level.

        Its g is usually known. An accepted step ended by evaluating g of its new field, and a
        rejected one began at the same field as this.
        """
        rates, start = self._rates, self._space.fields[level]
        self._space.set_time(t)
        in_time = self._space.equation.keys_in_time
        if "mobility" in in_time:  # its bound must last for the whole step
            self._space.bound_mobility_over(start, (t, t + dt / 2, t + dt))
        if "potential" in in_time:  # the last step may have ended on the other side of a jump
            self._modes_of_g(start, rates[0])
        elif self._ended_at is start:
            rates[0], rates[-1] = rates[-1], rates[0]
        elif self._begun_at is not start or self._stores_N:
            self._modes_of_g(start, rates[0])
        self._begun_at, self._ended_at = start, None
        if self._stores_N:
            self._g_to_N(level, rates[0], t, renew="mobility" not in in_time)

    def _modes_of_g(self, field: Array, rate: Array) -> None:
        """Write the modes of g(field) into `rate`."""
        space = self._space
        if self._one_block:
            g = space.team.stages[0][0].flat
            self._evaluate_g((field.ravel(),), ONE_LEVEL, space.beta, space.constants[0], g)
            self._transform.forward(g.reshape(field.shape), self._in_mode_shape(rate))
            return
        rows = space.blocks.row_blocks(field)
        space.team.map(lambda i, thread: self._g_on_rows(rows[i], i, thread), space.team.rows)
        self._along_x(rate)

    def _in_mode_shape(self, modes: Array) -> Array:
        """A view of the modes of a grid of one block, in the shape that `WholeTransform` takes."""
        if (view := self._views.get(id(modes))) is None:
            view = self._views[id(modes)] = self._space.blocks.as_columns(modes).reshape(
                self._shape
            )
        return view

    def _evaluate_at_once(
        self, factors: list[Array], modes: list[Array], rate: Array, last: bool
    ) -> Sums:
        """`_evaluate` for a grid of one block. It keeps a stage's modes only if they are needed."""
        space, work = self._space, self._space.blocks.work
        field, out = space.fields[-1], space.transformed[-1] if last or self._stores_N else work
        self._sums_of_products[len(modes)](
            out[0], tuple([f[0] for f in factors]), tuple([m[0] for m in modes])
        )
        if out is not work:
            work[...] = out
        self._transform.inverse(self._in_mode_shape(work), field)
        self._modes_of_g(field, rate)
        return space.loops.measure(field.ravel(), space.constants[0]) if last else ()

    def _g_on_rows(self, rows: Array, i: int, thread: int) -> None:
        """Evaluate g on block i of the rows, and transform it along y and z."""
        stage, space = self._space.team.stages[thread][i], self._space
        self._evaluate_g((rows.ravel(),), ONE_LEVEL, space.beta, space.constants[i], stage.flat)
        stage.forward(stage.values)

    def _along_x(self, rate: Array) -> None:
        """Finish the transform that `_g_on_rows` began, into `rate`."""
        blocks, team = self._space.blocks, self._space.team
        columns = blocks.as_columns(rate)
        team.map(lambda i, _: blocks.along_x(team.work[i], columns[i], True), team.columns)

    def _evaluate(self, factors: list[Array], modes: list[Array], rate: Array, last: bool) -> Sums:
        """Write a stage over the last level, and the modes of its g into `rate`.

        The stage is the sum of `factors` times `modes`. If it is the `last`, this returns the
        results of `loops.measure` for it.
        """
        space, team, views = self._space, self._space.team, self._space.views
        sum_of_products, transformed, along_x = (
            self._sums_of_products[len(modes)],
            space.transformed[-1],
            space.blocks.along_x,
        )

        def on_columns(i: int, thread: int) -> None:
            sum_of_products(
                transformed[i],
                tuple([each[i] for each in factors]),
                tuple([each[i] for each in modes]),
            )
            along_x(views.new_columns[i], team.work[i], False)

        def on_rows(i: int, thread: int) -> Sums:
            team.stages[thread][i].inverse(views.new_rows[i])
            self._g_on_rows(views.new_rows[i], i, thread)
            return space.loops.measure(views.fields[i][-1], space.constants[i]) if last else ()

        team.map(on_columns, team.columns[::-1])
        sums = team.reduce(on_rows, team.rows, sum, sum, min, max)
        self._along_x(rate)
        return sums

    def _g_to_N(self, level: int, rate: Array, t: float, renew: bool = False) -> None:
        """Turn `rate` from the modes of a level's g into those of its N at time t.

        This also records the power (source, mu). With `renew`, a varying mobility's bound is chosen
        anew, which may happen only at the start of a step.
        """
        space, weights = self._space, self._space.weights_of_level(level)
        source, transformed = space.source(t, weights), space.transformed[level]
        assert space.source_modes is not None
        if isinstance(space, VariableMobilitySpace):
            self._power = space.correct_source(weights, rate, source, renew)[1]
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
        """Estimate the root mean square error of the step just taken from t.

        The estimate is how far the new field would move if its own N replaced that of the stage
        before it. Those two lie at the same time, so their difference misses the error of
        integrating a source in time. A fourth difference of the source over the step adds that.
        """
        space, (*_, last, new) = self._space, self._rates
        if self._stores_N:
            self._ended_at = None
            self._g_to_N(-1, new, t + dt)
        weight = self._stages[-1][2][-1]
        gaps: list[Any] = [new - last]
        if space.equation.keys_in_time:
            gaps.append(self._fourth_difference(t, dt))
        elif space.equation.depends_on_time:
            terms: Any = (
                (space.source(t + j / 4 * dt, space.weights_of_level(-1)), w)
                for j, w in enumerate(FOURTH_DIFFERENCE)
            )
            space.set_source(np.asarray(sum(weight * source for source, weight in terms)))
            gaps.append(space.source_modes)
        squares = [
            self._summed(self._square, each, weight * weight, self._multiplicity) for each in gaps
        ]
        return sum(math.sqrt(square / space.geometry.size) for square in squares)

    def _fourth_difference(self, t: float, dt: float) -> Array:
        """That of the new field's rate over the step, where F or M changes in time as well."""
        space = self._space
        total, rate = space.blocks.new_modes(), self._spare_rate
        for j, weight in enumerate(FOURTH_DIFFERENCE):
            space.set_time(t + j / 4 * dt)
            self._modes_of_g(space.fields[-1], rate)
            if self._stores_N:
                self._g_to_N(-1, rate, space.t)
            total += weight * rate
        space.pairs += len(FOURTH_DIFFERENCE) / 2
        return total

    @cached_property
    def _spare_rate(self) -> Array:
        return self._space.blocks.new_modes()
