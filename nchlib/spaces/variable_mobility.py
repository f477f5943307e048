"""Spaces for a mobility that depends on phi.

A step takes all of G_M mu* explicitly, and its small change from phi* implicitly with the field's
largest mobility. That keeps the order of the scheme, and its diagonal solve.
"""

import math
from typing import Any

import numpy as np

from nchlib.clock import untimed
from nchlib.equation.equation import Problem
from nchlib.grid import Array
from nchlib.kernels.symbols import held, wavenumbers
from nchlib.loops.step import Weights, combine, dot, potential_modes
from nchlib.solvers.krylov import CURVATURE_STEP, LEAST_REDUCTION, bicgstab
from nchlib.spaces.nodal import NodalSpace
from nchlib.spaces.space import Measures, Probe, Space, Stencil
from nchlib.spaces.spectral import SpectralSpace
from nchlib.transforms.multipliers import Operator, multiplier

RUNGS_AN_OCTAVE = 4  # of the largest mobility, so that what depends on it is seldom made anew
SMALLEST_SHARE = 1e-30
MOST_REDUCTION = 1e-11


class Mobile(Space):
    def bound_by(self, mobility: Array) -> None:
        """Make `mobility` of the implicit part no less than any of these."""
        typical = self.problem.typical_mobility
        if math.isfinite(share := self.extremes(mobility)[1] / typical):
            rung = math.ceil(RUNGS_AN_OCTAVE * math.log2(max(share, SMALLEST_SHARE)) - 1e-9)
            self.mobility = typical * 2 ** min(rung / RUNGS_AN_OCTAVE, 1000)

    def transport(self, phi: Array) -> Operator:
        """G_M at this field, whose M becomes the bound."""
        problem = self.problem
        self.bound_by(mobility := problem.mobility_at(phi))
        apply = problem.transport(mobility)

        def counted(mu: Array) -> Array:
            self.pairs += problem.transport_pairs
            return apply(mu)

        return counted

    def newton(
        self, stencil: Stencil, tau: float, source: Array | None, mean: float | None, goal: float
    ) -> tuple[Probe, Measures]:
        """G_M may be singular, so the system cannot be made symmetric: BiCGSTAB solves it."""
        phi, lag = self.with_mean(self.blend(stencil.extrapolation), mean), self.blend(stencil.lag)
        potential, convexity = self.problem.potential, stencil.convexity
        # A convex splitting holds M at the latest field, so that each iteration lowers one energy.
        flow = self.transport(self.field() if convexity else phi)
        slope = potential(phi)[1]
        curvature = (potential(phi + CURVATURE_STEP)[1] - slope) / CURVATURE_STEP + convexity
        mu = self.interaction(phi) + slope - convexity * lag
        residual = lag - tau * flow(mu) + (0 if source is None else tau * source)
        if mean is not None:
            residual = self.with_mean(residual, 0.0)
        change, iterations, converged = self._solve(
            lambda x: x + tau * flow(self.interaction(x) + curvature * x),
            self._preconditioner(tau, max(0.0, self.integral(curvature) / self.grid.volume)),
            residual,
            goal,
        )
        measures = self.load(self.with_mean(phi + change, mean))
        power = 0.0 if source is None else self.integral(source * mu)
        probe = Probe(measures.energy, 0.0, power, 0.0)
        return probe, measures._replace(iterations=iterations, converged=converged)

    _symbols: tuple[Array, Array] | None = None

    def _preconditioner(self, tau: float, curvature: float) -> Operator:
        L, G = self._symbols = self._symbols or self.problem.symbols()
        stiffness = np.maximum(self.epsilon2 * L + curvature, 0)
        return multiplier(self.grid, 1 / (1 + tau * self.mobility * G * stiffness))

    def _solve(
        self, apply: Operator, precondition: Operator, residual: Array, goal: float
    ) -> tuple[Array, int, bool]:
        scale = math.sqrt(self.grid.dot(residual, residual) / self.grid.size)
        if not self.rounding / 100 < scale < math.inf:
            return residual, 0, math.isfinite(scale)
        reduction = min(max(max(goal, self.rounding) / scale, MOST_REDUCTION), LEAST_REDUCTION)
        found, iterations, converged = bicgstab(
            apply, precondition, self.grid.dot, residual / scale, reduction
        )
        self.pairs += iterations
        return scale * found, iterations, converged


class MobileNodal(Mobile, NodalSpace):
    def _flux(self, phi: Array, mu: Array) -> Array:
        return self.transport(phi)(mu) / self.mobility


# MERGED
# A varying mobility on the tuned loops, which get (M G - G_M) mu* as a source.


class MobileSpectral(Mobile, SpectralSpace):
    def __init__(self, problem: Problem, depth: int) -> None:
        super().__init__(problem, depth)
        blocks = self._blocks
        self._M = np.empty(self.grid.share.shape, blocks.dtype)
        self._M_rows = blocks.row_blocks(self._M)
        self._mu, self._kept, self._flow = (blocks.new_modes() for _ in range(3))
        self._copies = blocks.copies().astype(blocks.dtype)
        self._slopes: list[Array] = []
        if problem.flux_is_laplacian and self.grid.boundary == "periodic":
            self._prepare_slopes()

    def _prepare_slopes(self) -> None:
        """i k along each axis, and k^2 of the shortest waves, which have none."""
        blocks, along = self._blocks, held(self.grid, wavenumbers(self.grid))
        shape = np.broadcast_shapes(*[k.shape for k in along])
        shortest = np.zeros(shape)
        for k, h in zip(along, self.grid.spacings, strict=True):
            flat = np.isclose(k * h, np.pi, rtol=1e-12, atol=0)
            shortest += flat * k**2
            pairs = np.stack([np.zeros(shape), np.broadcast_to(~flat * k, shape)], axis=-1)
            self._slopes.append(blocks.as_columns(blocks.pack(pairs, blocks.new_modes())))
        self._shortest = blocks.pack(shortest, blocks.new_modes())

    def probe(self, stencil: Stencil, source: Array | None) -> Probe:
        found, work = super().probe(stencil, None), self._blocks.work
        self._kept[...] = work
        dissipation, power = self.correct_source(stencil.extrapolation, work, source, renew=True)
        work[...] = self._kept
        return found._replace(dissipation=dissipation, power=power)

    def correct_source(
        self, weights: Weights, g: Array, source: Array | None, renew: bool
    ) -> tuple[float, float]:
        """For this combination of levels, whose g has these modes, return (G_M mu, mu) and
        (source, mu). With `renew`, its M becomes the bound."""
        assert self._source is not None
        mean = self._find_M_and_mu(weights, g)
        if renew:
            self.bound_by(self._M)
        self._by_slopes(mean) if self._slopes else self._on_nodes()
        if source is not None:
            self._set_source(source)

        def on_columns(i: int, _: int) -> tuple[float, float]:
            mu, flow, out = self._mu[i], self._flow[i], self._source[i]  # type: ignore[index]
            counted = self._copies[i] * mu
            sums = dot(counted, flow), 0.0 if source is None else dot(counted, out)
            mu *= self._G[i]
            mu *= self.mobility
            if source is not None:
                mu += out
            np.subtract(mu, flow, out=out)
            return sums

        dissipation, power = self._team.gather(on_columns, self._team.columns, sum, sum)
        return self.grid.cell_volume * dissipation, self.grid.cell_volume * power

    def _find_M_and_mu(self, weights: Weights, g: Array) -> float:
        """Returns the mean of M."""
        problem, team, views = self.problem, self._team, self._views
        store_M: Any = None
        store_mu: Any = potential_modes
        if self._compiler:
            with untimed():
                variant = problem.mobility_formula, self.depth, self._blocks.dtype
                store_M, store_mu = self._compiler.compiled_mobility_loops(*variant)

        def on_rows(i: int, _: int) -> tuple[float, ...]:
            out = self._M_rows[i].ravel()
            if store_M:
                return store_M(views.fields[i], weights, 0.0, (), out)[:1]
            out[:] = values = problem.mobility_at(combine(views.fields[i], weights))
            return (float(values.sum()),)

        constants = weights, self.epsilon2, self.beta
        team.map(
            lambda i, _: store_mu(views.modes[i][0], g[i], self._L[i], *constants, self._mu[i]),
            team.columns,
        )
        return team.gather(on_rows, team.rows, sum)[0] / self.grid.size

    def _on_nodes(self) -> None:
        self._team.restore(self._mu, mu := np.empty_like(self._M))
        flow = self.problem.transport(self._M.astype(float, copy=False))(
            mu.astype(float, copy=False)
        )
        self._team.transform(flow.astype(mu.dtype, copy=False), self._flow)
        self.pairs += 1 + self.problem.transport_pairs

    def _by_slopes(self, mean: float) -> None:
        """As `transport.by_gradients`, but from modes to modes: one pair for each axis."""
        team, blocks = self._team, self._blocks
        mu, flow = blocks.as_columns(self._mu), blocks.as_columns(self._flow)

        def to_nodes(i: int, _: int) -> None:
            blocks.along_x(np.multiply(slope[i], mu[i], out=team.work[i]), team.work[i], False)

        def on_rows(i: int, member: int) -> None:
            stage = team.stages[member][i]
            stage.inverse(stage.values)
            stage.values *= self._M_rows[i]
            stage.forward(stage.values)

        def to_modes(i: int, _: int) -> None:
            blocks.along_x(team.work[i], team.work[i], True)
            flow[i] -= np.multiply(slope[i], team.work[i], out=team.work[i])

        np.multiply(self._shortest, self._mu, out=self._flow)
        self._flow *= mean
        for slope in self._slopes:  # noqa: B007
            team.map(to_nodes, team.columns)
            team.map(on_rows, team.rows)
            team.map(to_modes, team.columns)
        self.pairs += len(self._slopes)
