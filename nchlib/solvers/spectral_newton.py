"""The system of an implicit step, in modes. An iteration takes one transform pair."""

import math
from typing import Any, NamedTuple

from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.loops.newton import NewtonLoops, numpy_loops
from nchlib.loops.step import History
from nchlib.solvers.krylov import Residual
from nchlib.solvers.stencil import Stencil
from nchlib.transforms.threads import Sums, Team


class Views(NamedTuple):
    """For one rotation of the levels, what each block works on. Made once, to keep steps lean."""

    fields: list[History]
    modes: list[tuple[Any, ...]]  # the leading arguments of the loops over modes
    new_rows: list[Array]
    new_columns: list[Array]


class SpectralNewton:
    """The solution builds up in the image of the last level."""

    def __init__(self, equation: Equation, team: Team, loops: NewtonLoops | None) -> None:
        self._equation, self._team, blocks = equation, team, team.blocks
        self._loops = loops or numpy_loops(equation.potential)
        self._z, self._p, self._weight = (blocks.new_modes() for _ in range(3))
        self._p_columns = list(blocks.as_columns(self._p))
        self._field = blocks.new_field()
        self._curvature = [block.ravel() for block in blocks.row_blocks(self._field)]
        self._own = list(zip(self._z, self._p, blocks.work, self._weight, strict=True))

    def begin(
        self, views: Views, stencil: Stencil, tau: float, shift: float
    ) -> tuple[Residual, float, float]:
        """The residual of phi*, the softness of its motion, and the sum of source times mu*."""
        team, loops, equation = self._team, self._loops, self._equation
        constants, weights = self._equation.potential.parameters, stencil.extrapolation

        def on_rows(i: int, member: int) -> Sums:
            stage, curvature = team.stages[member][i], self._curvature[i]
            sums = loops.linearise(
                views.fields[i], weights, shift, constants, stage.flat, curvature
            )
            stage.forward(stage.values)
            return sums

        def on_columns(i: int, member: int) -> Sums:
            team.blocks.along_x(team.work[i], team.work[i], True)
            z, _, _, weight = self._own[i]
            numbers = (
                equation.epsilon2,
                constant,
                self._equation.flux.typical_mobility,
                tau,
                convexity,
            )
            return loops.begin(*views.modes[i], z, weight, weights, stencil.lag, *numbers)

        self._modes = views.modes
        convexity, total = stencil.convexity, team.gather(on_rows, team.rows, sum)[0]
        constant = max(0.0, total / self._equation.geometry.size + convexity)
        self._constant = constant - convexity
        *sums, power, stiff, soft = team.gather(on_columns, team.columns, *[sum] * 5)
        return self._residual(*sums), soft / stiff if stiff > 0 else 1.0, power

    def disturb(self, views: Views, stencil: Stencil, tau: float, margin: float) -> Residual:
        """Begin from noise, with F'' raised by the margin."""
        self.begin(views, stencil, tau, 0.0)
        self._constant -= margin
        noise = self._equation.geometry.uniform_noise(0, 0, 1).astype(self._field.dtype, copy=False)
        self._team.transform(noise, self._z)
        self._z *= self._weight > 0
        self._p.fill(0)
        return self.step_along(0.0)

    def _residual(self, product: float, square: float) -> Residual:
        self._product = product
        return Residual(product, math.sqrt(square / self._equation.geometry.size))

    def update_direction(self, kept: float) -> float:
        team, loops = self._team, self._loops

        def on_columns(i: int, member: int) -> Sums:
            z, p, _, _ = self._own[i]
            if kept:
                loops.update_direction(p, z, kept)
            else:
                p[:] = z
            team.blocks.along_x(self._p_columns[i], team.work[i], False)
            return ()

        def on_rows(i: int, member: int) -> Sums:
            stage = team.stages[member][i]
            stage.inverse(stage.values)
            sums = loops.scale(stage.flat, self._curvature[i], self._constant)
            stage.forward(stage.values)
            return sums

        team.gather(on_columns, team.columns[::-1])
        # (p, P p) needs no pass of its own, as the residual is orthogonal to the last direction.
        self._under_P: float = self._product + (kept * kept * self._under_P if kept else 0.0)
        return self._under_P + team.gather(on_rows, team.rows, sum)[0]

    def step_along(self, length: float) -> Residual:
        team, loop = self._team, self._loops.step_along

        def on_columns(i: int, member: int) -> Sums:
            team.blocks.along_x(team.work[i], team.work[i], True)
            return loop(self._modes[i][0][-1], *self._own[i], self._modes[i][-1], length)

        return self._residual(*team.gather(on_columns, team.columns, sum, sum))

    def finish(self, views: Views, first_mode: float | None) -> None:
        """Add z, which is the best guess at what is left, and make the new field."""
        team = self._team

        def on_columns(i: int, member: int) -> Sums:
            views.modes[i][0][-1][:] += self._z[i]
            if i == 0 and first_mode is not None and team.blocks.holds_mean:
                views.new_columns[0][0, 0] = first_mode
            team.blocks.along_x(views.new_columns[i], team.work[i], False)
            return ()

        team.gather(on_columns, team.columns[::-1])
        team.map(lambda i, member: team.stages[member][i].inverse(views.new_rows[i]), team.rows)
