"""The `fft` solver for a mobility that depends on phi.

A step takes all of G_M mu* explicitly, and its small change from phi* implicitly with the field's
largest mobility. That keeps the order of the scheme, and its diagonal solve. The fused loops for a
constant mobility then serve as they are, with (M G - G_M) mu* added to their source.
"""

from typing import Any

import numpy as np

from nchlib.clock import untimed
from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.kernels.symbols import on_local_modes, wavenumbers
from nchlib.loops.step import Weights, combine, dot, potential_modes
from nchlib.solvers.stencil import Stencil
from nchlib.spaces.space import Prediction
from nchlib.spaces.spectral import SpectralSpace


class VariableMobilitySpace(SpectralSpace):
    """A spectral space that works out G_M mu* before each solve."""

    def __init__(self, equation: Equation, depth: int) -> None:
        super().__init__(equation, depth)
        blocks = self.blocks
        self._M = np.empty(self.geometry.local.shape, blocks.dtype)
        self._M_rows = blocks.row_blocks(self._M)
        self._mu, self._kept, self._flow = (blocks.new_modes() for _ in range(3))
        self._multiplicity = blocks.multiplicity().astype(blocks.dtype)
        self._slopes: list[Array] = []
        if equation.flux.is_laplacian and self.geometry.boundary == "periodic":
            self._prepare_slopes()

    def _prepare_slopes(self) -> None:
        """i k along each axis, and k^2 of the shortest waves, which have none."""
        blocks, along = self.blocks, on_local_modes(self.geometry, wavenumbers(self.geometry))
        shape = np.broadcast_shapes(*[k.shape for k in along])
        shortest = np.zeros(shape)
        for k, h in zip(along, self.geometry.spacings, strict=True):
            flat = np.isclose(k * h, np.pi, rtol=1e-12, atol=0)
            shortest += flat * k**2
            pairs = np.stack([np.zeros(shape), np.broadcast_to(~flat * k, shape)], axis=-1)
            self._slopes.append(blocks.as_columns(blocks.pack(pairs, blocks.new_modes())))
        self._shortest = blocks.pack(shortest, blocks.new_modes())

    def predict(self, stencil: Stencil, source: Array | None) -> Prediction:
        found, work = super().predict(stencil, None), self.blocks.work
        self._kept[...] = work
        dissipation, power = self.correct_source(stencil.extrapolation, work, source, renew=True)
        work[...] = self._kept
        return found._replace(dissipation=dissipation, power=power)

    def correct_source(
        self, weights: Weights, g: Array, source: Array | None, renew: bool
    ) -> tuple[float, float]:
        """For this combination of levels, whose g has these modes, return (G_M mu, mu) and
        (source, mu). With `renew`, its M becomes the bound."""
        assert self.source_modes is not None
        mean = self._find_M_and_mu(weights, g)
        if renew:
            self._bound_mobility(self._M)
        self._by_slopes(mean) if self._slopes else self._on_nodes()
        if source is not None:
            self.set_source(source)

        def on_columns(i: int, _: int) -> tuple[float, float]:
            mu, flow, out = self._mu[i], self._flow[i], self.source_modes[i]  # type: ignore[index]
            counted = self._multiplicity[i] * mu
            sums = dot(counted, flow), 0.0 if source is None else dot(counted, out)
            mu *= self.G[i]
            mu *= self.mobility
            if source is not None:
                mu += out
            np.subtract(mu, flow, out=out)
            return sums

        dissipation, power = self.team.gather(on_columns, self.team.columns, sum, sum)
        return self.geometry.cell_volume * dissipation, self.geometry.cell_volume * power

    def _find_M_and_mu(self, weights: Weights, g: Array) -> float:
        """Returns the mean of M."""
        equation, team, views = self.equation, self.team, self.views
        store_M: Any = None
        store_mu: Any = potential_modes
        if self.compiler:
            with untimed():
                variant = equation.flux.mobility_formula, self.depth, self.blocks.dtype
                store_M, store_mu = self.compiler.compiled_mobility_loops(*variant)

        def on_rows(i: int, _: int) -> tuple[float, ...]:
            out = self._M_rows[i].ravel()
            if store_M:
                return store_M(views.fields[i], weights, 0.0, (), out)[:1]
            out[:] = values = equation.flux.mobility_at(combine(views.fields[i], weights))
            return (float(values.sum()),)

        constants = weights, self.epsilon2, self.beta
        team.map(
            lambda i, _: store_mu(views.modes[i][0], g[i], self.L[i], *constants, self._mu[i]),
            team.columns,
        )
        return team.gather(on_rows, team.rows, sum)[0] / self.geometry.size

    def _on_nodes(self) -> None:
        self.team.restore(self._mu, mu := np.empty_like(self._M))
        flow = self.equation.flux_with(self._M.astype(float, copy=False))(
            mu.astype(float, copy=False)
        )
        self.team.transform(flow.astype(mu.dtype, copy=False), self._flow)
        self.pairs += 1 + self.equation.flux.pairs

    def _by_slopes(self, mean: float) -> None:
        """-div(M grad mu) as `Flux` has it, but from modes to modes: one pair for each axis."""
        team, blocks = self.team, self.blocks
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
