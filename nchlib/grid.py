"""Nodes and quadrature weights of a rectangular box.

With h = (b - a)/n on each axis:

    periodic    a + i h,          i < n     weight h
    no_flux     a + (i + 1/2) h,  i < n     weight h
    truncated   a + i h,          i <= n    trapezoid weights

Fields are indexed [x, y, z], and have the shape of the `share`. Sums are over all ranks.
"""

import dataclasses
import math
from functools import cached_property, reduce
from typing import Any

import numpy as np

from nchlib.parallel.partition import Array as Array
from nchlib.parallel.partition import Cuts, Share, cut
from nchlib.parallel.ranks import ALONE, Ranks

AXES = ("x", "y", "z")


@dataclasses.dataclass(frozen=True)
class Grid:
    domain: tuple[tuple[float, float], ...]
    counts: tuple[int, ...]
    boundary: str | tuple[str, ...]
    itemsize: int = dataclasses.field(default=8, compare=False)  # of a run's numbers; for the cuts
    ranks: Ranks = dataclasses.field(default=ALONE, compare=False)

    @cached_property
    def boundaries(self) -> tuple[str, ...]:
        """Of each axis."""
        return (self.boundary,) * self.ndim if isinstance(self.boundary, str) else self.boundary

    @cached_property
    def halved_axis(self) -> int | None:
        """The axis of the real FFT, which keeps half its modes. x is one only on its own."""
        axes = range(self.ndim > 1, self.ndim)
        return max((axis for axis in axes if self.boundaries[axis] == "periodic"), default=None)

    @property
    def ndim(self) -> int:
        return len(self.counts)

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: self.ndim]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(n + (self.boundary == "truncated") for n in self.counts)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def mode_shape(self) -> tuple[int, ...]:
        sizes = enumerate(self.shape)
        return tuple(size // 2 + 1 if axis == self.halved_axis else size for axis, size in sizes)

    @cached_property
    def cuts(self) -> Cuts:
        columns = math.prod(self.mode_shape[self.ndim > 1 :])
        if self.boundary == "truncated":
            return Cuts([slice(0, self.shape[0])], [slice(0, columns)])
        parts = 2 if "periodic" in self.boundaries else 1
        return cut(self.shape, columns, self.itemsize, parts * self.itemsize)

    @cached_property
    def share(self) -> Share:
        return Share(self.shape, self.cuts, self.ranks)

    @cached_property
    def scratch(self) -> dict[str, Any]:
        """For memory that the operators on this grid use by turns."""
        return {}

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        return tuple(b - a for a, b in self.domain)

    @cached_property
    def spacings(self) -> tuple[float, ...]:
        return tuple(length / n for length, n in zip(self.lengths, self.counts, strict=True))

    @cached_property
    def volume(self) -> float:
        return math.prod(self.lengths)

    @cached_property
    def cell_volume(self) -> float:
        return math.prod(self.spacings)

    @cached_property
    def nodes(self) -> tuple[Array, ...]:
        """The coordinates along each axis."""
        along = zip(self.domain, self.shape, self.spacings, self.boundaries, strict=True)
        return tuple(
            a + (np.arange(size) + 0.5 * (boundary == "no_flux")) * h
            for (a, _), size, h, boundary in along
        )

    @cached_property
    def held_nodes(self) -> tuple[Array, ...]:
        return self.nodes[0][self.share.rows], *self.nodes[1:]

    @cached_property
    def mesh(self) -> dict[str, Array]:
        """The coordinates by name, shaped to broadcast against a field."""
        return dict(zip(self.axes, np.ix_(*self.held_nodes), strict=True))

    @cached_property
    def axis_weights(self) -> tuple[Array, ...]:
        weights = tuple(np.full(size, h) for size, h in zip(self.shape, self.spacings, strict=True))
        if self.boundary == "truncated":
            for along in weights:
                along[[0, -1]] /= 2
        return weights

    @cached_property
    def weights(self) -> Array:
        """The weight of every node. Equal weights take no memory."""
        if self.boundary == "truncated":
            return reduce(np.multiply.outer, self.axis_weights)
        return np.broadcast_to(self.cell_volume, self.share.shape)

    def integrate(self, field: Array) -> float:
        if self.boundary == "truncated":
            return float(np.sum(self.weights * field))
        return self.cell_volume * self.share.sum(lambda i: np.sum(field[i], dtype=np.float64))

    def dot(self, a: Array, b: Array) -> float:
        """With no weights. Unlike BLAS, einsum gives the same last bit on any number of cores."""
        return self.share.sum(lambda i: np.einsum("i,i->", a[i].ravel(), b[i].ravel()))

    def extremes(self, field: Array) -> tuple[float, float]:
        lows, highs = np.transpose(self.ranks.everyone((field.min(), field.max())))
        return float(lows.min()), float(highs.max())

    def spread(self, field: Array, about: Array | None = None) -> float:
        """The root mean square of a field less another, or less its mean, in little memory."""
        centre = self.integrate(field) / self.volume if about is None else about
        centre, squares = np.broadcast_to(centre, self.share.shape), []
        for piece in self.share.pieces():
            gap = np.subtract(field[piece], centre[piece], dtype=np.float64)
            squares.append(float((self.weights[piece] * gap * gap).sum()))
        return math.sqrt(sum(self.share.gathered(squares)) / self.volume)

    def norm(self, field: Array) -> float:
        """The weighted L2 norm."""
        return math.sqrt(self.integrate(field * field))
