"""An array in a file, of which a rank reads only the rows that it needs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nchlib.grid import Array


class Deferred:
    """It can be sliced and flipped. `read` takes a rising slice for each axis."""

    def __init__(self, along: list[range], read: Callable[[list[slice]], Array]) -> None:
        self._along, self._read = along, read
        self.shape, self.ndim = tuple(map(len, along)), len(along)
        self.size = int(np.prod(self.shape))

    def __getitem__(self, key: Any) -> "Deferred":
        parts = [*(key if isinstance(key, tuple) else [key]), *[slice(None)] * self.ndim]
        return Deferred([a[part] for a, part in zip(self._along, parts, strict=False)], self._read)

    def load(self) -> Array:
        values = self._read([slice(min(each), max(each) + 1) for each in self._along])
        return values[tuple(slice(None, None, each.step) for each in self._along)]


def rows_of(values: Any, rows: Array) -> Array:
    """`rows` rise, and come in one run or, across a periodic end, in a few."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    parts = [values[run[0] : run[-1] + 1] for run in runs]
    parts = [part.load() if isinstance(part, Deferred) else part for part in parts]
    return parts[0] if len(parts) == 1 else np.ma.concatenate(parts)
