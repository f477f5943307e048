"""Recognising masks and integer labels, and suggesting the `initial_map` that makes them phases."""

import numpy as np

from nchlib.grid import Array
from nchlib.initial.readers.source import MAX_LISTED, format_list
from nchlib.parallel.partition import slabs


def integer_levels(values: Array) -> Array | None:
    """The distinct values in ascending order if all are integers, and otherwise None."""
    found = []
    for slab in slabs(values.shape):
        if (values[slab] != np.round(values[slab])).any():
            return None
        found.append(np.unique(values[slab]))
    return np.unique(np.concatenate(found)).astype(np.float64) + 0.0  # adding 0 turns -0 into 0


def describe_levels(levels: Array) -> str:
    """The levels for a message, as in "the values 0, 1, 2", or their range if there are many."""
    if len(levels) > MAX_LISTED:
        return f"whole numbers from {levels[0]:.16g} to {levels[-1]:.16g}"
    return f"the value{'s' * (len(levels) > 1)} {format_list(f'{level:.16g}' for level in levels)}"


def suggest_map(levels: Array) -> str:
    """Advice for a message: an `initial_map` that takes these ascending levels into [-1, 1]."""
    low, high = levels[0], levels[-1]
    if {*levels} <= {0, 1}:
        return "set `initial_map: 2*value - 1` to make 0 and 1 the phases -1 and +1"
    pick = f"`initial_map: where(value == {high:.16g}, 1, -1)`"
    pick += f" to make {high:.16g} the phase +1 and the rest -1"
    if len(levels) <= MAX_LISTED:
        return f"set {pick}"
    shifted = f"(value {'-' if low > 0 else '+'} {abs(low):.16g})" if low else "value"
    spread = f"`initial_map: 2*{shifted}/{high - low:.16g} - 1`"
    return f"set {spread} to spread them from -1 to 1, or {pick}"
