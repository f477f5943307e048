"""The nodes of a rectangular box.

With the spacing h = (b - a)/n along an axis from a to b, each `boundary` places them thus:

    periodic    a + i h,          i < n
    no_flux     a + (i + 1/2) h,  i < n     the centres of the cells
    truncated   a + i h,          i <= n    with a node on each wall

A field is an array indexed [x, y, z]. Where several MPI ranks share a run, each holds only its own
rows of x, so a field has the shape `grid.local.shape`.
"""

import dataclasses
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nchlib.clock import late_import
from nchlib.parallel.partition import Array as Array
from nchlib.parallel.partition import LocalPart, Partition, cut
from nchlib.parallel.ranks import ALONE, Ranks

AXES = ("x", "y", "z")


class AxisLayout(NamedTuple):
    """What a boundary condition means for the nodes along one axis."""

    is_periodic: bool
    offset: float  # from the lower wall to the first node, in spacings
    has_wall_nodes: bool  # one on each wall, so that there are n + 1 in all
    has_images: bool  # a kernel reaches past the walls, into periodic or mirrored copies of the box


WALL_TO_WALL = "truncated"  # the boundary that has a node on each wall
LAYOUTS = {
    "periodic": AxisLayout(is_periodic=True, offset=0.0, has_wall_nodes=False, has_images=True),
    "no_flux": AxisLayout(is_periodic=False, offset=0.5, has_wall_nodes=False, has_images=True),
    WALL_TO_WALL: AxisLayout(is_periodic=False, offset=0.0, has_wall_nodes=True, has_images=False),
}


@dataclasses.dataclass(frozen=True)
class Grid:
    """A box with `counts` cells along its axes. A `Geometry` adds the weights of its nodes."""

    domain: tuple[tuple[float, float], ...]
    counts: tuple[int, ...]
    boundary: str | tuple[str, ...]
    # The bytes of one number in a field, on which the size of the blocks depends.
    itemsize: int = dataclasses.field(default=8, compare=False)
    ranks: Ranks = dataclasses.field(default=ALONE, compare=False)

    @cached_property
    def boundaries(self) -> tuple[str, ...]:
        """The boundary condition of each axis."""
        return (self.boundary,) * self.ndim if isinstance(self.boundary, str) else self.boundary

    @cached_property
    def layouts(self) -> tuple[AxisLayout, ...]:
        """How the nodes lie along each axis."""
        return tuple(LAYOUTS[boundary] for boundary in self.boundaries)

    @cached_property
    def has_wall_nodes(self) -> bool:
        """Whether nodes lie on the walls. That holds for all axes or for none."""
        return self.layouts[0].has_wall_nodes

    @cached_property
    def halved_axis(self) -> int | None:
        """The axis along which the real FFT keeps only half of the modes, if there is one.

        It is the last periodic axis. It can be x only on a line, as x is transformed separately.
        """
        axes = range(self.ndim > 1, self.ndim)
        return max((axis for axis in axes if self.layouts[axis].is_periodic), default=None)

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.counts)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes."""
        return AXES[: self.ndim]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis of the whole grid."""
        return tuple(n + self.has_wall_nodes for n in self.counts)

    @cached_property
    def size(self) -> int:
        """The number of nodes of the whole grid."""
        return math.prod(self.shape)

    @cached_property
    def mode_shape(self) -> tuple[int, ...]:
        """The number of modes that the grid's transform stores along each axis."""
        sizes = enumerate(self.shape)
        return tuple(size // 2 + 1 if axis == self.halved_axis else size for axis, size in sizes)

    @cached_property
    def partition(self) -> Partition:
        """The blocks of nodes and of modes that threads and ranks work on."""
        columns = math.prod(self.mode_shape[self.ndim > 1 :])
        if self.has_wall_nodes:  # the transform by blocks does not serve these
            return Partition([slice(0, self.shape[0])], [slice(0, columns)])
        parts = 2 if "periodic" in self.boundaries else 1
        return cut(self.shape, columns, self.itemsize, parts * self.itemsize)

    @cached_property
    def local(self) -> LocalPart:
        """The part of the grid that this rank holds. A single process holds all of it."""
        return LocalPart(self.shape, self.partition, self.ranks)

    @cached_property
    def scratch(self) -> dict[str, Any]:
        """A place for work arrays, which all operators on this grid use in turn."""
        return {}

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        """The length of the box along each axis."""
        return tuple(b - a for a, b in self.domain)

    @cached_property
    def spacings(self) -> tuple[float, ...]:
        """The distance h between neighbouring nodes along each axis."""
        return tuple(length / n for length, n in zip(self.lengths, self.counts, strict=True))

    @cached_property
    def cell_volume(self) -> float:
        """The product of the spacings."""
        return math.prod(self.spacings)

    @cached_property
    def nodes(self) -> tuple[Array, ...]:
        """The coordinates of the nodes along each axis of the whole grid."""
        along = zip(self.domain, self.shape, self.spacings, self.layouts, strict=True)
        return tuple(a + (np.arange(size) + layout.offset) * h for (a, _), size, h, layout in along)

    @cached_property
    def local_nodes(self) -> tuple[Array, ...]:
        """The same coordinates, for this rank's rows alone."""
        return self.nodes[0][self.local.rows], *self.nodes[1:]

    @cached_property
    def mesh(self) -> dict[str, Array]:
        """This rank's coordinates by name, shaped to broadcast against a field."""
        return dict(zip(self.axes, np.ix_(*self.local_nodes), strict=True))

    def mesh_at(self, nodes: Array) -> dict[str, Array]:
        """The coordinates, by name, of some nodes of the whole grid, numbered as by `ravel`."""
        places = zip(self.axes, self.nodes, np.unravel_index(nodes, self.shape), strict=True)
        return {name: axis[index] for name, axis, index in places}

    @cached_property
    def cell_widths(self) -> tuple[Array, ...]:
        """Along each axis, the width of the cell around each node. A wall cuts a cell in half."""
        widths = tuple(np.full(size, h) for size, h in zip(self.shape, self.spacings, strict=True))
        if self.has_wall_nodes:
            for along in widths:
                along[[0, -1]] /= 2
        return widths

    def dot(self, a: Array, b: Array) -> float:
        """The plain sum of a times b over the nodes of all ranks, with no weights."""
        # Unlike BLAS, einsum gives the same last bit on any number of cores.
        return self.local.sum(lambda i: np.einsum("i,i->", a[i].ravel(), b[i].ravel()))

    def extremes(self, field: Array) -> tuple[float, float]:
        """The least and the greatest value of a field over all ranks."""
        lows, highs = np.transpose(self.ranks.allgather((field.min(), field.max())))
        return float(lows.min()), float(highs.max())

    def uniform_noise(self, seed: int, low: float, high: float) -> Array:
        """This rank's rows of a random field, which is the same on any number of ranks."""
        generator = late_import("numpy.random").default_rng(seed)
        generator.bit_generator.advance(self.local.rows.start * self.size // self.shape[0])
        return generator.uniform(low, high, self.local.shape)
