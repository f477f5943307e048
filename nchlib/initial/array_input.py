"""Arrays, DataArrays and functions from Python, laid on the grid."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nchlib.case.array_input import STORED_AS, ArrayInput
from nchlib.errors import InputError
from nchlib.grid import Array, Grid
from nchlib.initial.files import Reading, finite_reals, fit
from nchlib.initial.readers.coordinates import placed
from nchlib.initial.readers.netcdf import ROLES
from nchlib.initial.readers.source import Request, Source, UnusableError, listed, spelled


def read_given(
    given: ArrayInput | None,
    grid: Grid,
    *,
    index: int | None,
    mapping: Callable[[Array], Array] | None,
    resample: bool,
) -> Reading:
    if given is None:
        raise InputError(
            f"the field was given in Python, and is not part of this text; give `run.{STORED_AS}` "
            "of its run, or take the case from `nch info RUN.nc --case`"
        )
    values = given.values
    if given.doubts is not None and values.shape == grid.local.shape:  # laid out already
        return Reading(values.copy(), [])
    try:
        if given.function:
            return Reading(_made_by(given.function, grid), [])
        source = _labelled(values, grid, index) if hasattr(values, "dims") else Source(values)
        index = None if hasattr(values, "dims") else index
        return fit(source, Request(Path(), grid, None, None, resample, index, mapping))
    except UnusableError as error:
        raise InputError(f"the {given.word.strip('<>')}{error}") from None


def _made_by(function: Callable[..., Any], grid: Grid) -> Array:
    """It may take a mean, or draw noise, so the leader calls it once, for the whole grid."""
    rows = np.arange(grid.shape[0])
    whole = finite_reals(_called(function, grid), rows) if grid.ranks.is_root else np.empty(0)
    return grid.local.fill(np.empty(grid.local.shape), whole.__getitem__)


def _called(function: Callable[..., Any], grid: Grid) -> Array:
    """With whole arrays of its own, so that it may index them or write into them."""
    mesh = dict(zip(grid.axes, np.meshgrid(*grid.nodes, indexing="ij"), strict=True))
    try:
        signature = inspect.signature(function)
    except ValueError:  # a built-in
        signature = inspect.signature(lambda *_: None)
    by_name = mesh.keys() <= {
        name for name, each in signature.parameters.items() if each.kind != each.POSITIONAL_ONLY
    }
    positional, named = ((), mesh) if by_name else (tuple(mesh.values()), {})
    try:
        bound = signature.bind(*positional, **named).arguments
    except TypeError:
        bound = {}
    # A parameter with a default is meant for something else.
    if not bound or any(
        each.default is not each.empty and name in bound.keys() - mesh.keys()
        for name, each in signature.parameters.items()
    ):
        axes = listed(grid.axes)
        raise InputError(f"the function must take the {grid.ndim}D grid's ({axes})")
    values = np.asanyarray(function(*positional, **named))
    shape = grid.shape
    if values.dtype == object or values.shape not in ((), shape):
        found = "no numbers" if values.dtype == object else f"{spelled(values.shape)} values"
        raise InputError(
            f"the function returns {found}; return one for each of the {spelled(shape)} nodes"
        )
    return values if values.ndim else np.full(shape, values)


def _labelled(array: Any, grid: Grid, index: int | None) -> Source:
    """Its dimensions count by their names, as those of a NetCDF file do."""
    by_role = {ROLES.get(str(name).lower()): name for name in array.dims}
    axes = [by_role.get(axis) for axis in grid.axes]
    others = [name for name in array.dims if name not in axes]
    long = [name for name in others if array.sizes[name] > 1]
    bare = any(str(name).startswith("dim_") for name in array.dims)
    if None in axes or len(long) > 1 or (long and bare):
        raise UnusableError(
            f"has the dimensions ({listed(map(str, array.dims))}), but the grid needs "
            f"({listed(grid.axes)}); rename them, or select from the others"
        )
    if long and (index is None or not -array.sizes[long[0]] <= index < array.sizes[long[0]]):
        raise UnusableError(
            f"has {array.sizes[long[0]]} entries along {long[0]}; take one, as in "
            f".isel({long[0]}=-1) or by initial_index"
        )
    if index is not None and not others:
        raise UnusableError("has no extra dimension; remove initial_index")
    array = array.isel({name: index if name in long else 0 for name in others}).transpose(*axes)
    coordinates = [array[name].values if name in array.coords else None for name in axes]
    if any(along is not None and along.dtype.kind not in "iuf" for along in coordinates):
        raise UnusableError("has coordinates that are not numbers; drop them")
    numbers = [along if along is None else along.astype(float) for along in coordinates]
    return placed(array.values, numbers, "", grid)
