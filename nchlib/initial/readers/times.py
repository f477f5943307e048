"""`initial_time`: one of the times that a file stores."""

import numpy as np

from nchlib.grid import Array
from nchlib.initial.readers.source import UnusableError, listed

TIME_TOLERANCE = 1e-6  # relative; lets single precision, and the times in messages, match


def place_of_time(times: Array, wanted: float) -> int:
    matches = np.flatnonzero(np.isclose(times, wanted, rtol=TIME_TOLERANCE, atol=0))
    if matches.size == 0:
        raise UnusableError(
            f"has no snapshot at initial_time {wanted:.8g}; "
            f"choose from {listed(f'{time:.8g}' for time in times)}"
        )
    return int(matches[np.abs(times[matches] - wanted).argmin()])
