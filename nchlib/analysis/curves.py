"""Long series cut down to what a figure can show."""

import numpy as np

from nchlib.model.grid import Array

BUCKETS = 300


def outline(values: Array) -> Array:
    """The indices of each bucket's extremes, so that oscillations and spikes survive.

    Buckets are spaced both evenly and geometrically, to suit linear and logarithmic axes alike.
    """
    if len(values) <= 4 * BUCKETS:
        return np.arange(len(values))
    spaced = [space(1, len(values), BUCKETS) for space in (np.linspace, np.geomspace)]
    edges = np.unique(np.r_[0, np.concatenate(spaced).round().astype(int)])
    buckets = zip(edges, np.split(values, edges[1:-1]), strict=False)
    picks = [start + pick(bucket) for start, bucket in buckets for pick in (np.argmin, np.argmax)]
    return np.unique([0, *picks, len(values) - 1])


def common_times(t_end: float) -> Array:
    spaced = np.r_[np.linspace(0, 1, BUCKETS), np.geomspace(1e-7, 1, BUCKETS)]
    return t_end * np.unique(spaced)
