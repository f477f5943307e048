"""HDF5. A dataset is indexed [x, y, z] as h5py shows it, unless its dimensions are named."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from nchlib.errors import excerpt
from nchlib.grid import AXES, Array
from nchlib.initial.readers.axes import (
    Selection,
    in_grid_order,
    select_by_name,
    select_by_shape,
    selected_shape,
)
from nchlib.initial.readers.coordinates import with_coordinates
from nchlib.initial.readers.source import (
    Request,
    Source,
    UnusableError,
    check_size,
    choose_array,
    reader,
)

MAX_ITEMS = 2**16


@reader("an HDF5 file", ".h5 .hdf5", "initial_variable", "initial_index")
def read_hdf5(request: Request) -> Source:
    """Read one numeric dataset. Of an extra axis, only the entry at `initial_index` is read."""
    import h5py

    with request.path.open("rb") as raw:
        if raw.read(6) == b"MATLAB":
            raise UnusableError("is a MATLAB file, whose axes are reversed; rename it to .mat")
    with h5py.File(request.path, "r") as file:
        shapes = {
            name: item.shape
            for name, item in items_in_file(file).items()
            if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biufc"
        }
        variable = request.variable and request.variable.strip("/")
        if variable is None:  # on a line, the coordinates have the field's shape
            shapes = {name: shape for name, shape in shapes.items() if not file[name].is_scale}
        name = choose_array(shapes, replace(request, variable=variable))
        dataset = file[name]
        check_is_stored_in_file(dataset)
        if {"scale_factor", "add_offset"} & {*dataset.attrs}:
            raise UnusableError(
                f"{excerpt(name)} is packed by scale_factor or add_offset; save its true values, "
                "or rename the file to .nc if it is NetCDF"
            )
        names = _axis_names(dataset)
        if not {*names} & {*AXES}:
            return Source(
                _read(dataset, select_by_shape(dataset.shape, request), request), indexed=True
            )
        taken, axes = select_by_name(names, dataset.shape, request, subject=excerpt(name))
        values = in_grid_order(_read(dataset, taken, request), axes)
        scales = [dataset.dims[place] for place in axes]
        coordinates = list(map(_coordinate, scales, values.shape))
        return replace(with_coordinates(values, coordinates, request.grid), indexed=True)


def items_in_file(file: Any) -> dict[str, Any]:
    """Every group and dataset by its path. Links are not followed, as they may leave the file."""
    items: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        if len(items) == MAX_ITEMS:
            raise UnusableError(f"has more than the limit of {MAX_ITEMS:,} items; save fewer")
        items[name] = item

    file.visititems(note)
    return items


def check_is_stored_in_file(dataset: Any) -> None:
    """Refuse a virtual or external dataset, whose values the file's checksum would not cover."""
    if dataset.is_virtual or dataset.external:
        raise UnusableError(
            f"{excerpt(dataset.name)} keeps its values in other files, which are not followed; "
            "save the values themselves"
        )


def _axis_names(dataset: Any) -> list[str]:
    """Each dimension's label, or else the name of its dimension scale, in lower case; or ""."""
    # `dataset.dims` crashes if the attributes behind it are damaged. Reading them directly raises
    # an exception instead, so that is done first.
    labels = dataset.attrs.get("DIMENSION_LABELS", [""] * dataset.ndim)
    dataset.attrs.get("DIMENSION_LIST")
    names = []
    for label, dimension in zip(labels, dataset.dims, strict=True):
        label = label.decode(errors="replace") if isinstance(label, bytes) else label
        scale = dimension[0].name if len(dimension) else ""
        names.append((label or scale or "").rpartition("/")[2].lower())
    return names


def _coordinate(dimension: Any, size: int) -> Array | None:
    """The values of a dimension's scale, or None if it has no scale with `size` stored values."""
    if (
        not len(dimension)
        or dimension[0].shape != (size,)
        or not dimension[0].id.get_storage_size()
    ):
        return None
    check_is_stored_in_file(dimension[0])
    return np.asarray(dimension[0], dtype=np.float64)


def _read(dataset: Any, taken: Selection, request: Request) -> Array:
    """The selected part of a dataset, with its fill values masked."""
    check_size(selected_shape(dataset.shape, taken), request.grid)
    check_size(dataset.chunks or (), request.grid)
    if not _is_written(dataset, taken):
        raise UnusableError(
            f"part of {excerpt(dataset.name)} was never written, and would read as zeros; "
            "write all of it, or take an entry that is complete"
        )
    values = dataset[taken]
    fill = dataset.attrs.get("_FillValue")
    return values if fill is None else np.ma.masked_equal(values, np.ravel(fill)[0])


def _is_written(dataset: Any, taken: Selection) -> bool:
    """Whether every chunk of the selected part is stored. HDF5 reads a missing one as zeros."""
    if dataset.chunks is None:
        return dataset.id.get_storage_size() > 0
    starts = [
        range(0, size, step) if isinstance(part, slice) else [part - part % step]
        for size, step, part in zip(dataset.shape, dataset.chunks, taken, strict=True)
    ]
    written = dataset.id.get_num_chunks()
    if written == math.prod(map(math.ceil, np.divide(dataset.shape, dataset.chunks))):
        return True
    return written >= math.prod(map(len, starts)) and all(
        dataset.id.get_chunk_info_by_coord(start).size for start in itertools.product(*starts)
    )
