"""A varying mobility on the tuned loops, which get (M G - G_M) mu* as a source."""

from typing import Any

import numpy as np

from nchlib.clock import untimed
from nchlib.model.grid import Array
from nchlib.model.problem import Problem
from nchlib.model.symbols import held, wavenumbers
from nchlib.spaces.loops import Weights, combine, dot, potential_modes
from nchlib.spaces.mobile import Mobile
from nchlib.spaces.space import Probe, Stencil
from nchlib.spaces.spectral import SpectralSpace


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
