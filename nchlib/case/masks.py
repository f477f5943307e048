"""A `region` that is given as a mask: a file, or in Python an array.

The key itself is text: the file's path, or a placeholder for an array. That text is a `MaskKey`,
which also leads to the mask, so a geometry can be made from the keys of a case alone. Once a run
begins, its key holds the mask that was read. All its checks and its file then use that very mask,
whatever becomes of the mask's file.
"""

import os
from pathlib import PurePath
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, ValidationInfo

from nchlib.case.array_input import ARRAY, ArrayInput, given_in_python
from nchlib.case.initial_keys import file_or_formula, is_field_file
from nchlib.clock import late_import
from nchlib.errors import InputError
from nchlib.grid import LAYOUTS, Array, Grid

MASK_VARIABLE = "region_mask"  # the variable of the run file that holds the mask
TIE = 1e-9  # a node within this many cells of the wall between two cells lies on that wall


class Mask:
    """Which cells of the box are inside a region, at the resolution at which that was given.

    `inside` is indexed [x, y, z]. `boundaries` names, for each axis, the boundary condition on
    whose nodes its entries lie. `sha256` is the checksum of the file or array that it came from.
    """

    def __init__(self, inside: Array, boundaries: tuple[str, ...], sha256: str) -> None:
        self._inside, self.boundaries, self.sha256 = inside, boundaries, sha256

    @property
    def inside(self) -> Array:
        """Whether each cell is inside."""
        return self._inside

    def on(self, grid: Grid) -> Array:
        """Whether each node of a grid is inside, by the cell of the mask in which it lies."""
        return nearest_cells(self.inside, self.boundaries, grid.shape, grid.boundaries)


def nearest_cells(
    values: Array, boundaries: tuple[str, ...], shape: tuple[int, ...], targets: tuple[str, ...]
) -> Array:
    """Values on the nodes of `boundaries`, taken to `shape` nodes of `targets` in the same box."""
    indices = []
    for length, boundary, size, target in zip(
        values.shape, boundaries, shape, targets, strict=True
    ):
        old, new = LAYOUTS[boundary], LAYOUTS[target]
        places = (np.arange(size) + new.offset) / max(size - new.has_wall_nodes, 1)
        places = places * (length - old.has_wall_nodes) - old.offset
        # Ties go the way by which twice as many nodes repeat each entry twice.
        index = np.floor(places + 0.5 + (TIE if old.offset else -TIE)).astype(int)
        indices.append(index % length if old.is_periodic else index.clip(0, length - 1))
    return values[np.ix_(*indices)]


class MaskKey(str):
    """The value of `region` that names a mask.

    `held` is the mask, if it has been read for a run. `array` is an array that is not yet read. A
    key with neither stands for its file as that is at present.
    """

    held: Mask | None
    array: ArrayInput | None
    _last_read: tuple[Any, Mask] | None = None  # the state of the file, and its mask

    def __new__(cls, name: str, held: Mask | None = None, array: ArrayInput | None = None) -> Self:
        """Make the key from its text."""
        key = super().__new__(cls, name)
        key.held, key.array = held, array
        return key

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MaskKey):
            return str(self) == other
        ours, theirs = ((str(k), k.array, k.held and k.held.sha256) for k in (self, other))
        return ours == theirs

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    def read(self, grid: Grid, resample: bool) -> Mask:
        """Read the mask anew. Without `resample`, it must lie on the nodes of the grid."""
        # The readers are slow to import, and are needed only here.
        return late_import("nchlib.initial.region_masks").read_mask(self, grid, resample)

    def mask(self, grid: Grid) -> Mask:
        """The mask, for any grid of the case's box. A file is read again only if it has changed."""
        if self.held:
            return self.held
        state = None if self.array else _state_of(self)
        if self._last_read is None or self._last_read[0] != state:
            self._last_read = state, self.read(grid, resample=True)
        return self._last_read[1]


def _state_of(path: str) -> list[tuple[int, ...]]:
    """Numbers that change whenever a file, or any file in a folder, does."""
    try:
        found = [each.stat() for each in os.scandir(path)] if os.path.isdir(path) else []
        return [(s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in (os.stat(path), *found)]
    except OSError:  # its reader reports the cause
        return []


def is_mask(region: Any) -> bool:
    """Whether a value of `region`, which may be plain text from a run file, names a mask."""
    return region == ARRAY or is_field_file(region)


def carried_mask(region: Any) -> MaskKey | None:
    """The key for a `region` that is more than text: an array, or a mask that has been read."""
    if isinstance(region, MaskKey):
        return region if region.held or region.array else None
    if callable(region):
        raise InputError("region: is a function; give a formula, or its values as an array")
    array = given_in_python(region, "region")
    return MaskKey(ARRAY, array=array) if array else None


def _region(value: Any, info: ValidationInfo) -> str:
    """Validate `region`, which may be a placeholder, a path or a formula."""
    if not isinstance(value, PurePath) and value == ARRAY:
        return ARRAY
    return file_or_formula(value, info, "a formula")


Region = Annotated[str, BeforeValidator(_region)]
