"""The times over which coarsening laws are fitted."""

from collections.abc import Sequence

FEWEST_FITTED_SNAPSHOTS = 3


def fitting_window(t_end: float, window: Sequence[float] | None) -> tuple[float, float]:
    """The last decade by default, widened a little so that rounding drops no snapshot."""
    low, high = window or (t_end / 10, t_end)
    return low * (1 - 1e-9), high * (1 + 1e-9)
