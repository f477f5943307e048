"""An initial field that is given in Python, for which a case's text holds only a word."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nchlib.errors import InputError

ARRAY, FUNCTION = WORDS = "<array>", "<function>"
STORED_AS = "phi_initial"  # in the run file


@dataclass(frozen=True, eq=False)
class ArrayInput:
    values: Any = None  # an array or a DataArray; of a function, once it has met the grid
    function: Callable[..., Any] | None = None
    word: str = ARRAY
    doubts: tuple[str, ...] | None = None  # about the values, once they lie on the grid

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ArrayInput) or self.function != other.function:
            return False
        ours, theirs = self.values, other.values
        if type(ours) is not type(theirs) or ours is None:
            return ours is theirs
        return ours.equals(theirs) if hasattr(ours, "dims") else np.array_equal(ours, theirs)

    def checksum(self) -> int:
        return 0 if self.values is None else zlib.crc32(np.asarray(self.values).tobytes())

    def __hash__(self) -> int:
        return hash(self.word)


def given_in_python(initial: Any) -> ArrayInput | None:
    """Arrays are copied, so that the case stays as it is."""
    if isinstance(initial, ArrayInput):
        return initial
    if hasattr(initial, "data_vars"):
        raise InputError("initial: is a Dataset; give one of its variables, as in run.phi[-1]")
    if hasattr(initial, "columns"):
        raise InputError(
            "initial: is a DataFrame; give a matrix as frame.to_numpy(), and a table of points as "
            'frame.set_index(["x", "y"]).phi.to_xarray()'
        )
    if callable(initial):
        return ArrayInput(function=initial, word=FUNCTION)
    if not hasattr(initial, "__array__") or np.ndim(initial) == 0:
        return None
    if hasattr(initial, "dims"):
        return ArrayInput(initial.compute().copy(deep=True))
    return ArrayInput(np.ma.copy(initial) if np.ma.isMaskedArray(initial) else np.array(initial))
