"""Where the mixture lies on a grid, and so what an integral and a kernel's operator are.

`Geometry` itself is the whole box, continued periodically or by mirror images beyond its walls.
Any other geometry is a subclass in a file of its own in this folder, as `truncated.py` shows.
"""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np

from nchlib import registry
from nchlib.case.keys import Keys
from nchlib.geometry.derivatives import derivatives
from nchlib.grid import Array, Grid
from nchlib.kernels.builtin import Kernel
from nchlib.parallel.ranks import ALONE, Ranks
from nchlib.transforms.multipliers import Operator, multiplier


@registry.geometries.add("box")
class Geometry(Grid):
    """A grid whose nodes have quadrature weights. All sums are over all ranks."""

    solvers: ClassVar[tuple[str, ...]] = ("fft", "cg", "direct")  # `auto` takes the first
    # Whether the grid's transform diagonalises L. If not, its symbol serves as a preconditioner.
    is_diagonal: ClassVar[bool] = True
    named_by: ClassVar[str] = "boundary"  # the key that chooses this geometry, for messages

    @classmethod
    def applies_to(cls, keys: Mapping[str, Any]) -> bool:
        """Whether a case with these keys has this geometry. The box serves if no other applies."""
        return False

    @classmethod
    def conflicts(cls, case: Keys) -> Iterator[str]:
        """What this geometry does not go with, each in the form `key: cause; cure`."""
        return iter(())

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any], ranks: Ranks) -> "Geometry":
        """Make it from the resolved keys of a case, which may have come from a run file."""
        domain, n, boundary = tuple(map(tuple, keys["domain"])), keys["n"], keys["boundary"]
        assert n != "auto", "a case with `n: auto` must first be put on one of its grids"
        counts = (n,) * len(domain) if isinstance(n, int) else tuple(n)
        boundary = boundary if isinstance(boundary, str) else tuple(boundary)
        return cls(domain, counts, boundary, np.dtype(keys["precision"]).itemsize, ranks)

    @property
    def box(self) -> "Geometry":
        """The geometry of the whole box on the same grid."""
        return self

    @property
    def inside(self) -> Array | None:
        """Whether each node holds the mixture, or None if all do."""
        return None

    def restricted(self, field: Array, outside: float = np.nan) -> Array:
        """The field with the value `outside` at any nodes that do not hold the mixture."""
        return field

    @cached_property
    def volume(self) -> float:
        """The sum of the weights."""
        return math.prod(self.lengths)

    @cached_property
    def weights(self) -> Array:
        """The quadrature weight of each node. Equal weights take no memory."""
        return np.broadcast_to(self.cell_volume, self.local.shape)

    def integrate(self, field: Array) -> float:
        """The integral of a field over the mixture."""
        return self.cell_volume * self.local.sum(lambda i: np.sum(field[i], dtype=np.float64))

    def mean(self, field: Array) -> float:
        """The integral of a field, divided by the volume."""
        return self.integrate(field) / self.volume

    def norm(self, field: Array) -> float:
        """The L2 norm of a field."""
        return math.sqrt(self.integrate(field * field))

    def spread(self, field: Array, about: Array | None = None) -> float:
        """The root mean square of a field minus another one, or minus its own mean."""
        centre = self.mean(field) if about is None else about
        centre, squares = np.broadcast_to(centre, self.local.shape), []
        for piece in self.local.pieces():  # so that no temporary array is as large as a field
            gap = np.subtract(field[piece], centre[piece], dtype=np.float64)
            squares.append(float((self.weights[piece] * gap * gap).sum()))
        return math.sqrt(sum(self.local.gathered(squares)) / self.volume)

    def gradient(self, field: Array) -> list[Array]:
        """The derivative of a field along each axis."""
        return [along.of_scalar(field) for along in derivatives(self)]

    def divergence(self, vectors: Sequence[Array]) -> Array:
        """The divergence of a vector field, of which nothing crosses a wall.

        `vectors` has a field for each axis. This is minus the adjoint of `gradient`.
        """
        parts = (along.of_component(v) for along, v in zip(derivatives(self), vectors, strict=True))
        return reduce(operator.iadd, parts)

    def symbol_operator(self, symbol: Array) -> Operator:
        """The operator that has this symbol on the box. In a region, it is a preconditioner."""
        return multiplier(self, symbol)

    def kernel_operator(
        self, kernel: Kernel | None, symbol: Array, is_convolution: bool = False
    ) -> Operator:
        """The operator (J*1) u - J*u, or -J*u if `is_convolution`, with this symbol on the box."""
        return multiplier(self, symbol)


def geometry_of(case: Keys | Mapping[str, Any], ranks: Ranks = ALONE) -> Geometry:
    """The geometry of a case, or of the keys that a run file stores."""
    keys = case if isinstance(case, Mapping) else vars(case)
    return registry.geometry_kind(keys).from_keys(keys, ranks)
