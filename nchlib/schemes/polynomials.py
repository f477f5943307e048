"""Interpolation and extrapolation in time, by the polynomial through unevenly spaced levels."""

from collections.abc import Sequence

from nchlib.loops.step import Weights


def lagrange(distances: Sequence[float]) -> list[float]:
    """The Lagrange weights that give a value at time t from values at the times t - distances[j].

    A negative distance lies after t, so the weights can interpolate as well as extrapolate.
    """
    weights = []
    for j, own in enumerate(distances):
        above = below = 1.0
        for m, other in enumerate(distances):
            if m != j:
                above *= other
                below *= other - own
        weights.append(above / below)
    return weights


def padded(weights: Sequence[float], depth: int) -> Weights:
    """The weights, followed by zeros so that each of `depth` levels has one."""
    return (*weights, *[0.0] * (depth - len(weights)))
