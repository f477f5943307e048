"""From a path to a field: pick the format's reader, then hold its answer against the grid."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nchlib import registry
from nchlib.case.initial_keys import FOLDER
from nchlib.errors import InputError, excerpt
from nchlib.grid import Array, Grid
from nchlib.initial.mapping import mapped
from nchlib.initial.readers.deferred import rows_of
from nchlib.initial.readers.source import Format, Request, Source, UnusableError
from nchlib.initial.resampling import Resampling
from nchlib.initial.scattered import interpolated
from nchlib.initial.shapes import (
    check_is_no_list,
    margin_doubts,
    stretch_doubts,
    with_axes_of_grid,
    wrong_shape,
)
from nchlib.locks import HELD, is_held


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
    """The file's field as a finite, C-contiguous float64 array of this rank's rows, as [x, y, z].

    The options are the case's `initial_variable`, `initial_time`, `initial_index`, `initial_map`
    and `resample`. Whatever is wrong or ambiguous raises `InputError`.
    """
    request = Request(path, grid, variable, time, resample, index, mapping)
    try:
        kind = _format_of(path)
        with _damage_reported(kind, path):
            field, doubts = fit(_load(kind, request), request)
    except UnusableError as error:
        raise InputError(f"{path}{error}") from None
    return Reading(field, [*kind.doubts(path), *request.doubts, *doubts])


def fit(source: Source, request: Request) -> Reading:
    """Lay values on the grid, wherever they came from."""
    grid, doubts = request.grid, [*source.doubts]
    values = source.values if source.points else with_axes_of_grid(source, request)
    if not source.points and values.shape != grid.shape:
        if source.is_bare:
            _require_reals(values)
            check_is_no_list(values, grid)
            doubts += stretch_doubts(values.shape, grid) + margin_doubts(values, grid)
        if not request.resample:
            raise UnusableError(wrong_shape(values, source, grid))
    if source.misplaced and not request.resample:
        raise UnusableError(
            f"{source.misplaced}; match the case's domain and boundary to the file, "
            "or set resample: true to lay the field over this box"
        )
    rows = np.arange(values.shape[0])
    if not source.points:
        boundaries = source.boundaries if request.resample else None
        resample = Resampling(values.shape, grid, boundaries, source.pixels)
        values = rows_of(values, rows := resample.rows)
    values = finite_reals(values, rows)
    if request.mapping or not source.pixels:  # an image's reader judges its own levels
        values, more = mapped(values, request.mapping, grid)
        doubts += more
    if source.points:
        values = interpolated(values, source.points, grid)[grid.local.rows]
    else:
        values = resample(values)
    return Reading(np.array(values, dtype=np.float64, order="C"), doubts)


def _format_of(path: Path) -> Format:
    try:
        suffix = FOLDER if path.is_dir() else path.suffix.lower()
        if suffix not in registry.readers:
            path.stat()
    except (OSError, ValueError) as error:
        raise UnusableError(f"{getattr(error, 'strerror', error)}; check the path") from None
    if suffix not in registry.readers:
        known = " ".join(each for each in registry.readers if each != FOLDER)
        raise UnusableError(f"unknown kind of file; save it as one of {known}")
    return registry.readers[suffix]


def _load(kind: Format, request: Request) -> Source:
    keys = {"variable": request.variable, "time": request.time, "index": request.index}
    for name, value in keys.items():
        if value is not None and f"initial_{name}" not in kind.keys:
            raise UnusableError(f"initial_{name} does not apply to {kind.name}; remove that key")
    if not request.path.is_dir():
        _check_readable(request.path)
    return kind.read(request)


@contextmanager
def _damage_reported(kind: Format, path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (UnusableError, InputError):
        raise
    except Exception as error:  # on damaged files, the libraries raise almost anything
        if path.is_file() and is_held(path):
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


def _require_reals(values: Array) -> None:
    if values.dtype.kind == "c" or values.dtype.names == ("real", "imag"):
        raise UnusableError(
            "the values are complex; save the real field, after an inverse transform if these "
            "are its Fourier coefficients"
        )
    if values.dtype.kind not in "biuf":
        raise UnusableError(f"the values are {values.dtype}, not numbers; save a numeric array")


def finite_reals(values: Array, rows: Array) -> Array:
    """`rows` are the numbers of these in the whole array."""
    _require_reals(values)
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.ma.filled(values.astype(np.float64, copy=False), np.nan)
    holes = ~np.isfinite(values)
    if holes.any():
        first = [int(index) for index in np.unravel_index(holes.argmax(), holes.shape)]
        first[0] = int(rows[first[0]])
        raise UnusableError(
            f"has a hole (a missing, NaN or infinite value) at index {first}, "
            f"{holes.sum()} in all; give every node a finite value"
        )
    return values
