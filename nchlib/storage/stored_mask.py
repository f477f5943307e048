"""The mask of a region in a run file, which then needs the mask's own file no more.

It is stored at its own resolution, since the checks of an extended run put it on finer grids.
"""

from functools import cached_property
from typing import Any

import netCDF4

from nchlib.case.masks import MASK_VARIABLE, Mask
from nchlib.errors import InputError
from nchlib.grid import AXES, Array

CHECKSUM = "region_sha256"  # the attribute of a run that holds the checksum of its mask


def mask_variable(mask: Mask) -> tuple[tuple[str, ...], Array, dict[str, str]]:
    """Return the dimensions, the values and the attributes of the variable that stores a mask."""
    dimensions = tuple(f"region_{axis}" for axis in AXES[: mask.inside.ndim])
    return dimensions, mask.inside.astype("i1"), {"boundary": " ".join(mask.boundaries)}


def write_mask(file: Any, mask: Mask, long_name: str) -> None:
    """Add a mask to an open NetCDF file."""
    dimensions, values, attributes = mask_variable(mask)
    for name, size in zip(dimensions, values.shape, strict=True):
        file.createDimension(name, size)
    variable = file.createVariable(MASK_VARIABLE, values.dtype, dimensions, zlib=True)
    variable.setncatts(attributes | {"long_name": long_name})
    variable[:] = values


class StoredMask(Mask):
    """The mask in an open run file. Its cells are read only if they are needed."""

    def __init__(self, file: Any) -> None:
        self._path = file.filepath()
        self.boundaries = tuple(file[MASK_VARIABLE].boundary.split())
        self.sha256 = file.getncattr(CHECKSUM)

    @cached_property
    def inside(self) -> Array:
        """Whether each cell is inside."""
        with netCDF4.Dataset(self._path) as file:
            if getattr(file, CHECKSUM, None) != self.sha256:
                raise InputError(f"{self._path}: was replaced while it was in use; open it again")
            file.set_auto_maskandscale(False)
            return file[MASK_VARIABLE][:] == 1
