"""NumPy's .npy and .npz files. Headers are checked before any data, and nothing is unpickled."""

import math
from typing import IO

import numpy as np
from numpy.lib import format as npy

from nchlib.grid import Array, Grid
from nchlib.initial.readers.axes import select_by_shape, selected_shape
from nchlib.initial.readers.source import (
    Request,
    Shape,
    Source,
    UnusableError,
    check_size,
    choose_array,
    reader,
)

NUMERIC_KINDS = "biufc"
MORE_FOLLOWS = "more data follows the first array; save one array in a new file"


@reader("a NumPy array", ".npy", "initial_index")
def read_npy(request: Request) -> Source:
    """Read the array, or map it into memory if only a part of it is needed."""
    with request.path.open("rb") as file:
        shape, dtype = _header(file)
        if (
            request.index is None and request.grid.ranks.size == 1
        ) or dtype.kind not in NUMERIC_KINDS:
            file.seek(0)
            return Source(_array(file, request.grid))
        if file.tell() + math.prod(shape) * dtype.itemsize < request.path.stat().st_size:
            raise UnusableError(MORE_FOLLOWS)
    # The limit applies only to the entry that is taken, and each rank reads only its own rows.
    taken = select_by_shape(shape, request)
    check_size(selected_shape(shape, taken), request.grid)
    return Source(np.asarray(np.load(request.path, mmap_mode="r"))[taken], indexed=True)


@reader("a NumPy archive", ".npz", "initial_variable", "initial_index")
def read_npz(request: Request) -> Source:
    """Read one numeric array of the archive, which is chosen from the headers alone."""
    from zipfile import ZipFile

    with ZipFile(request.path) as archive:
        shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _header(file)
                if dtype.kind in NUMERIC_KINDS:
                    shapes[member.removesuffix(".npy")] = shape
        with archive.open(choose_array(shapes, request) + ".npy") as file:
            return Source(_array(file, request.grid))


def _header(file: IO[bytes]) -> tuple[Shape, np.dtype]:
    major, _ = npy.read_magic(file)
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _array(file: IO[bytes], grid: Grid) -> Array:
    """Read a whole .npy stream, once its header has shown that it is numeric and not too large."""
    shape, dtype = _header(file)
    if dtype.kind not in NUMERIC_KINDS:
        content = "Python objects, which are never unpickled" if dtype.hasobject else dtype
        raise UnusableError(f"holds {content}; save a plain numeric array with rows of one length")
    check_size(shape, grid)
    file.seek(0)
    values = npy.read_array(file, allow_pickle=False)
    if file.read(1):
        raise UnusableError(MORE_FOLLOWS)
    return values
