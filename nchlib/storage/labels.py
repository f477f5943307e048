"""Coordinates as a person would type them, so that `sel(x=0.3)` finds 0.30000000000000004.

Only labels are rounded, by a few units of their last bit. Nothing is computed from them.
"""

from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from nchlib.case.model import Case, written_keys
from nchlib.case.values import as_typed, is_list
from nchlib.model.grid import Array, Grid


@lru_cache(maxsize=16)
def node_labels(grid: Grid) -> dict[str, Array]:
    """In exact arithmetic on the ends as they are written."""
    labels = {}
    for axis, name in enumerate(grid.axes):
        low, high = (Fraction(repr(float(as_typed(end)))) for end in grid.domain[axis])
        half_cell = (high - low) / (2 * grid.counts[axis])
        # As integers, which is far quicker than a fraction for each node.
        scale = low.denominator * half_cell.denominator
        start, stride = int(low * scale), int(half_cell * scale)
        halves = range(grid.boundaries[axis] == "no_flux", 2 * grid.shape[axis], 2)
        labels[name] = np.array([(start + count * stride) / scale for count in halves])
    return labels


def time_labels(case: Case, times: Any) -> Array:
    """A time that was given as a number stays that number, by which its giver will select it."""
    return np.where(np.isin(times, given_times(case)), times, as_typed(times))


def given_times(case: Case) -> list[float]:
    written = written_keys(case)
    snapshots: Any = written.get("snapshots")
    given = [written["t_end"], *(snapshots if is_list(snapshots) else [snapshots])]
    return [time for time in given if isinstance(time, float)]
