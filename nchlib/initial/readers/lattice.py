"""Find the planes on which the points of a table lie."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nchlib.grid import Array

NOISE = 1e-6  # of an axis's extent: coordinates that are closer differ by rounding alone
MOSTLY = 0.6  # of a lattice; staggered and hexagonal meshes fill half of theirs


class Lattice(NamedTuple):
    planes: list[Array]  # the distinct coordinates on each axis
    places: Array  # of each point, a number that only the same point shares
    distinct: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.planes))

    @property
    def missing(self) -> int:
        return math.prod(self.shape) - self.distinct

    @property
    def is_mostly_filled(self) -> bool:
        return self.distinct >= MOSTLY * math.prod(self.shape)


def lattice_of(coordinates: Iterable[Array]) -> Lattice:
    planes, places = [], np.zeros(1, np.int64)
    for along in coordinates:
        values, inverse = np.unique(along, return_inverse=True)
        is_new = np.r_[True, np.diff(values) > NOISE * (values[-1] - values[0])]
        planes.append(values[is_new])
        places = places * len(planes[-1]) + (np.cumsum(is_new) - 1)[inverse]
    return Lattice(planes, places, len(np.unique(places)))


def starts_with_lattice(rows: Array, ndim: int) -> bool:
    """Whether the first columns run through a lattice, as those of a field would not."""
    if len(rows) < rows.shape[1] or not np.isfinite(rows[:, :ndim]).all():
        return False
    lattice = lattice_of(rows.T[:ndim].astype(float))
    is_filled = lattice.is_mostly_filled and lattice.distinct == len(rows) >= 2**ndim
    return is_filled and min(lattice.shape) > 1
