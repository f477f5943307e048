"""The space of `solver: fft` for a mobility that depends on phi, on the place or on the time.

G_M is then not diagonal. So a step takes G_M mu* explicitly, and treats only the small change from
phi* implicitly, with a constant M that is no less than the field's largest mobility. That keeps the
order of the scheme, and its diagonal solve. It amounts to a step with that constant mobility and
with (M G - G_M) mu* added to the source, so the loops of `SpectralSpace` serve as they are.
"""

from typing import Any

import numpy as np

from nchlib.clock import untimed
from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.kernels.symbols import on_local_modes, wavenumbers
from nchlib.loops.step import Weights, combine, dot, mu_modes
from nchlib.solvers.stencil import Stencil
from nchlib.spaces.space import Prediction
from nchlib.spaces.spectral import SpectralSpace


class VariableMobilitySpace(SpectralSpace):
    """A spectral space that works out G_M mu* before each solve."""

    def __init__(self, equation: Equation, depth: int) -> None:
        super().__init__(equation, depth)
        blocks = self.blocks
        self._M = np.empty(self.geometry.local.shape, blocks.dtype)  # the mobility at the nodes
        self._M_rows = blocks.row_blocks(self._M)
        # The modes of mu*, of g(phi*) and of G_M mu*.
        self._mu, self._saved_g, self._G_mu = (blocks.new_modes() for _ in range(3))
        self._multiplicity = blocks.multiplicity().astype(blocks.dtype)
        self._derivatives: list[Array] = []
        flux = equation.flux
        if flux.is_laplacian and not flux.is_stencil and self.geometry.boundary == "periodic":
            self._prepare_derivatives()

    def _prepare_derivatives(self) -> None:
        """Make the symbol i k of the derivative along each axis, for a periodic grid.

        The derivative of the Nyquist mode, the shortest wave along an axis, vanishes at every node.
        Its symbol is 0, and its k^2 is kept apart for `_flux_by_gradients`.
        """
        blocks, along = self.blocks, on_local_modes(self.geometry, wavenumbers(self.geometry))
        shape = np.broadcast_shapes(*[k.shape for k in along])
        nyquist_k2 = np.zeros(shape)
        for k, h in zip(along, self.geometry.spacings, strict=True):
            is_nyquist = np.isclose(k * h, np.pi, rtol=1e-12, atol=0)
            nyquist_k2 += is_nyquist * k**2
            pairs = np.stack([np.zeros(shape), np.broadcast_to(~is_nyquist * k, shape)], axis=-1)
            self._derivatives.append(blocks.as_columns(blocks.pack(pairs, blocks.new_modes())))
        self._nyquist_k2 = blocks.pack(nyquist_k2, blocks.new_modes())

    def predict(self, stencil: Stencil, source: Array | None) -> Prediction:
        """As for a constant mobility, but with the source corrected for the one that varies."""
        found, work = super().predict(stencil, None), self.blocks.work
        self._saved_g[...] = work  # `solve` needs these modes of g, which transforms overwrite
        dissipation, power = self.correct_source(stencil.extrapolation, work, source, renew=True)
        work[...] = self._saved_g
        return found._replace(dissipation=dissipation, power=power)

    def correct_source(
        self, weights: Weights, g: Array, source: Array | None, renew: bool
    ) -> tuple[float, float]:
        """Set `source_modes` to source + (M G - G_M) mu. Return (G_M mu, mu) and (source, mu).

        mu and G_M are those of the combination of levels with these `weights`, and `g` holds the
        modes of its g(phi). With `renew`, the constant M is first chosen anew for that field.
        """
        assert self.source_modes is not None
        mean = self._find_M_and_mu(weights, g)
        if renew:
            self._bound_mobility(self._M)
        if self._derivatives:
            self._flux_by_gradients(mean)
        else:
            self._flux_on_nodes()
        if source is not None:
            self.set_source(source)

        def on_columns(i: int, _: int) -> tuple[float, float]:
            mu, G_mu, out = self._mu[i], self._G_mu[i], self.source_modes[i]  # type: ignore[index]
            counted = self._multiplicity[i] * mu
            sums = dot(counted, G_mu), 0.0 if source is None else dot(counted, out)
            mu *= self.G[i]
            mu *= self.mobility
            if source is not None:
                mu += out
            np.subtract(mu, G_mu, out=out)
            return sums

        dissipation, power = self.team.reduce(on_columns, self.team.columns, sum, sum)
        return self.geometry.cell_volume * dissipation, self.geometry.cell_volume * power

    def _find_M_and_mu(self, weights: Weights, g: Array) -> float:
        """Store the mobility at the nodes and the modes of mu. Return the mean mobility."""
        equation, team, views = self.equation, self.team, self.views
        store_M: Any = None
        store_mu: Any = mu_modes
        if self.compiler:
            with untimed():
                variant = equation.flux.mobility_formula, self.depth, self.blocks.dtype
                store_M, store_mu = self.compiler.compiled_mobility_loops(*variant)

        found = equation.mobility_coefficients
        coefficients = self.by_rows(found.at(self.t) if found else ())

        def on_rows(i: int, _: int) -> tuple[float, ...]:
            out = self._M_rows[i].ravel()
            if store_M:
                return store_M(views.fields[i], weights, 0.0, coefficients[i], out)[:1]
            phi = combine(views.fields[i], weights)
            out[:] = values = equation.flux.mobility_at(phi, coefficients[i])
            return (float(values.sum()),)

        constants = weights, self.epsilon2, self.beta
        team.map(
            lambda i, _: store_mu(views.modes[i][0], g[i], self.L[i], *constants, self._mu[i]),
            team.columns,
        )
        return team.reduce(on_rows, team.rows, sum)[0] / self.geometry.size

    def _flux_on_nodes(self) -> None:
        """Store the modes of G_M mu for any flux, by applying the equation's G_M at the nodes."""
        self.team.inverse_transform(self._mu, mu := np.empty_like(self._M))
        G_mu = self.equation.flux_with(self._M.astype(float, copy=False))(
            mu.astype(float, copy=False)
        )
        self.team.transform(G_mu.astype(mu.dtype, copy=False), self._G_mu)
        self.pairs += 1 + self.equation.flux.pairs

    def _flux_by_gradients(self, mean: float) -> None:
        """Store the modes of G_M mu = -div(M grad mu), for a periodic grid.

        This is the operator of `Flux`, in which Nyquist modes get the `mean` mobility. Going from
        modes to modes takes only one transform pair for each axis.
        """
        team, blocks = self.team, self.blocks
        mu, G_mu = blocks.as_columns(self._mu), blocks.as_columns(self._G_mu)

        def to_nodes(i: int, _: int) -> None:
            blocks.along_x(np.multiply(derivative[i], mu[i], out=team.work[i]), team.work[i], False)

        def on_rows(i: int, thread: int) -> None:
            stage = team.stages[thread][i]
            stage.inverse(stage.values)
            stage.values *= self._M_rows[i]
            stage.forward(stage.values)

        def to_modes(i: int, _: int) -> None:
            blocks.along_x(team.work[i], team.work[i], True)
            G_mu[i] -= np.multiply(derivative[i], team.work[i], out=team.work[i])

        np.multiply(self._nyquist_k2, self._mu, out=self._G_mu)
        self._G_mu *= mean
        for derivative in self._derivatives:  # noqa: B007 (the passes above read it)
            team.map(to_nodes, team.columns)
            team.map(on_rows, team.rows)
            team.map(to_modes, team.columns)
        self.pairs += len(self._derivatives)
