"""Polynomials through the stored levels, for steps of any lengths."""

from collections.abc import Sequence

from nchlib.loops.step import Weights


def lagrange(distances: Sequence[float]) -> list[float]:
    """The weights that carry values lying these distances in the past to the present."""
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
    return (*weights, *[0.0] * (depth - len(weights)))
