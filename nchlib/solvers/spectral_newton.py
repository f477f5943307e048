"""The linear system of a Newton step, with modes as its vectors.

`loops/newton.py` states the system A change = r and its preconditioner P. P is diagonal in the
modes and A - P on the nodes, so an iteration of CG takes one inverse and one forward transform.
"""

import math
from typing import Any, NamedTuple

from nchlib.equation.equation import Equation
from nchlib.equation.potentials import Parameters
from nchlib.grid import Array
from nchlib.loops.newton import NewtonLoops, numpy_loops
from nchlib.loops.step import History
from nchlib.solvers.krylov import Residual
from nchlib.solvers.stencil import Stencil
from nchlib.transforms.threads import Sums, Team


class Views(NamedTuple):
    """The arrays that the loops take, block by block, for one order of the time levels.

    Making such views takes time, so a space makes them once for each order that can occur.
    """

    fields: list[History]  # for each block of rows, all levels at the nodes, flat
    # For each block of columns, the first arguments of the loops over modes:
    # (history, nonlinear, source, L, G, multiplicity). `nonlinear` is the transform's `work`.
    modes: list[tuple[Any, ...]]
    new_rows: list[Array]  # the last level, which a step writes, at the nodes
    new_columns: list[Array]  # the same level's modes


class SpectralNewton:
    """The system as a `krylov.System`: call `begin`, run CG on it, and call `finish`.

    The new field builds up in the modes of the last level, which start as those of phi*.
    """

    def __init__(
        self, equation: Equation, team: Team, loops: NewtonLoops | None, constants: list[Parameters]
    ) -> None:
        """`constants` has the potential's parameters by block. The space keeps it up to date."""
        self._constants = constants
        self._equation, self._team, blocks = equation, team, team.blocks
        self._loops = loops or numpy_loops(equation.potential)
        self._z, self._p, self._inverse_P = (blocks.new_modes() for _ in range(3))
        self._p_columns = list(blocks.as_columns(self._p))
        self._field = blocks.new_field()
        self._curvature = [block.ravel() for block in blocks.row_blocks(self._field)]
        # For each block of columns: z, p, the modes of (A - P) p, and 1/P.
        self._vectors = list(zip(self._z, self._p, blocks.work, self._inverse_P, strict=True))

    def begin(
        self, views: Views, stencil: Stencil, tau: float, shift: float
    ) -> tuple[Residual, float, float]:
        """Linearise F' about phi* + shift, where `shift` corrects the mean, and set up CG.

        Returns the first residual; the `softness` that `krylov.solve_newton_system` takes, as
        estimated along the lag; and the sum over the nodes of the source times mu*.
        """
        team, loops, equation = self._team, self._loops, self._equation
        weights, step = stencil.extrapolation, equation.potential.forward_step
        softened = equation.potential.softened

        def on_rows(i: int, thread: int) -> Sums:
            stage, curvature = team.stages[thread][i], self._curvature[i]
            constants = softened or self._constants[i]
            sums = loops.linearise(
                views.fields[i], weights, shift, constants, step, stage.flat, curvature
            )
            stage.forward(stage.values)
            return sums

        def on_columns(i: int, thread: int) -> Sums:
            team.blocks.along_x(team.work[i], team.work[i], True)
            z, _, _, inverse_P = self._vectors[i]
            numbers = (
                equation.epsilon2,
                constant,
                self._equation.flux.typical_mobility,
                tau,
                convexity,
            )
            return loops.begin(*views.modes[i], z, inverse_P, weights, stencil.lag, *numbers)

        self._modes = views.modes
        convexity, total = stencil.convexity, team.reduce(on_rows, team.rows, sum)[0]
        # P has the mean of F'' + convexity, or more if it would not be positive definite.
        constant = max(equation.deficit, total / self._equation.geometry.size + convexity)
        self._constant = constant - convexity  # A - P is F'' minus this
        *sums, power, stiff, soft = team.reduce(on_columns, team.columns, *[sum] * 5)
        return self._residual(*sums), soft / stiff if stiff > 0 else 1.0, power

    def begin_from_noise(
        self, views: Views, stencil: Stencil, tau: float, margin: float
    ) -> Residual:
        """Set up `krylov.definiteness_test`, with a random z and with F'' raised by `margin`."""
        self.begin(views, stencil, tau, 0.0)
        self._constant -= margin
        noise = self._equation.geometry.uniform_noise(0, 0, 1).astype(self._field.dtype, copy=False)
        self._team.transform(noise, self._z)
        self._z *= self._inverse_P > 0
        self._p.fill(0)
        return self.step_along(0.0)  # a step of no length only measures z

    def _residual(self, product: float, square: float) -> Residual:
        """The residual's measures, from (z, P z) and (z, z). The first is kept for (p, P p)."""
        self._product = product
        return Residual(product, math.sqrt(square / self._equation.geometry.size))

    def update_direction(self, kept: float) -> float:
        """Set p = z + kept p, and return (p, A p). This leaves (A - P) p half transformed."""
        team, loops = self._team, self._loops

        def on_columns(i: int, thread: int) -> Sums:
            z, p, _, _ = self._vectors[i]
            if kept:
                loops.update_direction(p, z, kept)
            else:
                p[:] = z
            team.blocks.along_x(self._p_columns[i], team.work[i], False)
            return ()

        def on_rows(i: int, thread: int) -> Sums:
            stage = team.stages[thread][i]
            stage.inverse(stage.values)
            sums = loops.apply_remainder(stage.flat, self._curvature[i], self._constant)
            stage.forward(stage.values)
            return sums

        team.reduce(on_columns, team.columns[::-1])
        # The residual P z is orthogonal to the previous p, so (p, P p) follows by this recurrence
        # and needs no pass of its own.
        self._p_P_p: float = self._product + (kept * kept * self._p_P_p if kept else 0.0)
        return self._p_P_p + team.reduce(on_rows, team.rows, sum)[0]

    def step_along(self, length: float) -> Residual:
        """Finish the transform of (A - P) p, add length times p to the field, and update z."""
        team, loop = self._team, self._loops.step_along

        def on_columns(i: int, thread: int) -> Sums:
            team.blocks.along_x(team.work[i], team.work[i], True)
            return loop(self._modes[i][0][-1], *self._vectors[i], self._modes[i][-1], length)

        return self._residual(*team.reduce(on_columns, team.columns, sum, sum))

    def finish(self, views: Views, first_mode: float | None) -> None:
        """Add z, which estimates the remaining error, and transform the new field to the nodes.

        `first_mode`, if given, is the value that the constant mode must have to keep the mass.
        """
        team = self._team

        def on_columns(i: int, thread: int) -> Sums:
            views.modes[i][0][-1][:] += self._z[i]
            if i == 0 and first_mode is not None and team.blocks.holds_mean:
                views.new_columns[0][0, 0] = first_mode
            team.blocks.along_x(views.new_columns[i], team.work[i], False)
            return ()

        team.reduce(on_columns, team.columns[::-1])
        team.map(lambda i, thread: team.stages[thread][i].inverse(views.new_rows[i]), team.rows)
