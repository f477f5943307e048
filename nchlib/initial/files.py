"""From a path to a field: pick the format's reader, then hold its answer against the grid."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nchlib.case import registry
from nchlib.errors import InputError, excerpt
from nchlib.initial.readers.source import Request, Source, UnusableError, spelled, squeezed
from nchlib.initial.resampling import resampled
from nchlib.locks import HELD, is_held
from nchlib.model.grid import Array, Grid


class Reading(NamedTuple):
    field: Array
    doubts: list[str]  # each to follow the file's name in a warning


def read_field(
    path: Path,
    grid: Grid,
    *,
    variable: str | None = None,
    time: float | None = None,
    index: int | None = None,
    mapping: Callable[[Array], Array] | None = None,
    resample: bool = False,
) -> Reading:
    """The file's field as a finite, C-contiguous float64 array of `grid.shape`, indexed [x, y, z].

    The options are the case's `initial_variable`, `initial_time` and `resample`.
    Whatever is wrong or ambiguous raises `InputError`.
    """
    request = Request(path, grid, variable, time, resample, index, mapping)
    try:
        field, doubts = fit(_load(request), request)
    except UnusableError as error:
        raise InputError(f"{path}{error}") from None
    return Reading(field, [*registry.readers[path.suffix.lower()].doubts(path), *doubts])


def fit(source: Source, request: Request) -> Reading:
    """Lay values on the grid, wherever they came from."""
    return Reading(np.array(_on_grid(source, request), dtype=np.float64, order="C"), [])


def _load(request: Request) -> Source:
    kind = registry.readers.get(request.path.suffix.lower())
    if kind is None:
        raise UnusableError(f"unknown kind of file; use one of {' '.join(registry.readers)}")
    for key, value in (("initial_variable", request.variable), ("initial_time", request.time)):
        if value is not None and key not in kind.keys:
            raise UnusableError(f"{key} does not apply to {kind.name}; remove that key")
    _check_readable(request.path)
    try:
        with warnings.catch_warnings(action="ignore"):
            return kind.read(request)
    except (UnusableError, InputError):
        raise
    except Exception as error:  # on damaged files, the libraries raise almost anything
        if is_held(request.path):
            raise UnusableError(HELD) from None
        cause = excerpt(getattr(error, "strerror", None) or str(error) or type(error).__name__, 120)
        raise UnusableError(
            f"cannot be read as {kind.name} ({cause}); it is damaged, cut short or of another "
            "format, so save or copy it again"
        ) from None


def _check_readable(path: Path) -> None:
    try:
        if path.exists() and not path.is_file():  # opening a pipe would wait for ever
            raise UnusableError("is not a regular file; check the path")
        with path.open("rb") as file:
            if not file.read(1):
                raise UnusableError("is empty; save or copy it again")
    except (OSError, ValueError) as error:
        raise UnusableError(f"{getattr(error, 'strerror', error)}; check the path") from None


def _on_grid(source: Source, request: Request) -> Array:
    grid = request.grid
    values = _finite_reals(_with_axes_of(grid, source.values))
    if request.mapping:
        values = request.mapping(values)
    if request.resample:
        return resampled(values, grid, source.boundaries, pixels=source.pixels)
    if values.shape != grid.shape:
        raise UnusableError(_wrong_shape(values.shape, grid, source.pixels))
    if source.misplaced:
        raise UnusableError(
            f"{source.misplaced}; match the case's domain and boundary to the file, "
            "or set resample: true to lay the field over this box"
        )
    return values


def _with_axes_of(grid: Grid, values: Array) -> Array:
    if values.size == 0:
        raise UnusableError("the array is empty; save the field again")
    if values.ndim == grid.ndim:
        return values
    if len(squeezed(values.shape)) == grid.ndim:
        return values.squeeze()
    raise UnusableError(
        f"holds {spelled(values.shape)} values, but the grid is {grid.ndim}D with "
        f"{spelled(grid.shape)} nodes; give a field with as many axes as the domain"
    )


def _finite_reals(values: Array) -> Array:
    if values.dtype.kind == "c" or values.dtype.names == ("real", "imag"):
        raise UnusableError("the values are complex; save their real part")
    if values.dtype.kind not in "biuf":
        raise UnusableError(f"the values are {values.dtype}, not numbers; save a numeric array")
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.ma.filled(values.astype(np.float64, copy=False), np.nan)
    holes = ~np.isfinite(values)
    if holes.any():
        first = [int(index) for index in np.unravel_index(holes.argmax(), holes.shape)]
        raise UnusableError(
            f"has a hole (a missing, NaN or infinite value) at index {first}, "
            f"{holes.sum()} in all; give every node a finite value"
        )
    return values


def _wrong_shape(shape: tuple[int, ...], grid: Grid, pixels: bool) -> str:
    unit = "pixels (width x height)" if pixels else "values"
    message = f"holds {spelled(shape)} {unit}, but the grid has {spelled(grid.shape)} nodes"
    if shape[::-1] == grid.shape:
        return f"{message}; its transpose would fit: fields are indexed [x, y, z], so transpose it"
    if grid.boundary == "truncated" or shape == tuple(n + 1 for n in grid.counts):
        message += " (boundary: truncated has n + 1 nodes on each axis, the others n)"
    return f"{message}; change n, or set resample: true"
