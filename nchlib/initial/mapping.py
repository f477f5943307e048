"""Apply `initial_map`, and notice where it is missing or has missed."""

from collections.abc import Callable

import numpy as np

from nchlib.grid import Array, Grid
from nchlib.initial.readers.labels import cure, spelled_levels, whole_levels
from nchlib.initial.readers.source import UnusableError


def mapped(
    values: Array, mapping: Callable[[Array], Array] | None, grid: Grid
) -> tuple[Array, list[str]]:
    if mapping is None:
        levels = _levels(values, grid)
        if levels is None or np.isin(levels, (-1, 1)).all():
            return values, []
        return values, [
            f"holds only {spelled_levels(levels)}, taken as phi itself; "
            f"{cure(levels)}, or `initial_map: value` if that is meant"
        ]
    with np.errstate(all="ignore"):
        result = np.broadcast_to(np.asarray(mapping(values), dtype=np.float64), values.shape)
    if not (finite := np.isfinite(result)).all():
        raise UnusableError(
            f"initial_map is not finite where value = {values.flat[finite.argmin()]:g}; "
            f"make it finite for the values here, from {values.min():g} to {values.max():g}"
        )
    (low, high), made = grid.extremes(values), grid.extremes(result)
    if made[0] < made[1] or low == high:
        return result, []
    levels = _levels(values, grid)
    held = f"{low:g} to {high:g}" if levels is None else spelled_levels(levels)
    return result, [
        f"holds {held}, all of which `initial_map` turns into {result.flat[0]:g}; "
        "write the map for these values"
    ]


def _levels(values: Array, grid: Grid) -> Array | None:
    found = grid.ranks.allgather(whole_levels(values))
    known = [levels for levels in found if levels is not None]
    return np.unique(np.concatenate(known)) if len(known) == len(found) else None
