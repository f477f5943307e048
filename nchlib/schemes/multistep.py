"""What schemes built on backward differences share, for steps of any lengths."""

from collections.abc import Sequence
from typing import ClassVar

from nchlib.schemes.polynomials import lagrange, padded
from nchlib.schemes.scheme import AdaptiveScheme, Scheme, Trial
from nchlib.solvers.stencil import Stencil
from nchlib.spaces.space import Forcing


def distances(dt: float, gaps: Sequence[float], count: int) -> list[float]:
    """How far the last `count` levels lie behind the end of a step, in units of dt."""
    result = [1.0]
    for gap in gaps[: count - 1]:
        result.append(result[-1] + gap / dt)
    return result


def bdf(order: int, dt: float, gaps: Sequence[float], depth: int) -> Stencil:
    """`gaps` are the earlier steps, latest first, and `depth` is the number of stored levels."""
    behind = distances(dt, gaps, order)
    extrapolation = lagrange(behind)
    alpha = sum([1 / distance for distance in behind])
    lag = [e / (d * alpha) - e for e, d in zip(extrapolation, behind, strict=True)]
    return Stencil(order, 1 / alpha, padded(extrapolation, depth), padded(lag, depth))


class Backward(Scheme):
    takes_terms = takes_mobility = True

    def forcing(self, stencil: Stencil, t: float, dt: float) -> Forcing:
        """The equation's terms at the extrapolated field, and the mean that the step must give.

        Where the flux conserves mass, the mean changes by the terms alone, so it follows from the
        stencil applied to the earlier means. Setting it keeps rounding errors out of the mass.
        """
        equation, last = self.equation, self.means[0]
        source = self.space.source(t + (dt / 2 if stencil.midpoint else dt), stencil.extrapolation)
        if not equation.flux.conserves_mass:
            return Forcing(source, None)
        if equation.conserves_mass:
            return Forcing(source, last)
        assert source is not None
        gain = dt * self.space.integral(source) / equation.geometry.volume
        if stencil.midpoint:
            return Forcing(source, last + gain)
        levels = zip(stencil.extrapolation, stencil.lag, self.means, strict=True)
        history = sum((e + lag) * (mean - last) for e, lag, mean in levels)
        return Forcing(source, last + history + stencil.fraction * gain)


class Multistep(Backward, AdaptiveScheme):
    # Variable-step BDF stays zero-stable while steps grow no faster than this.
    most_growth: ClassVar[dict[int, float]] = {1: 2.0, 2: 2.0, 3: 1.4, 4: 1.2}

    def departures(self, trial: Trial, order: int) -> tuple[float, float, float, float]:
        """The truncation error, the distance from phi*, the spread, and alpha, at this order."""
        behind, depth = distances(trial.dt, self.gaps, order + 1), self.space.depth
        a, b = [(*padded(lagrange(points), depth - 1), -1.0) for points in (behind, behind[:-1])]
        from_predictor, from_extrapolation, spread = self.space.sizes(a, b, trial.mean)
        alpha = sum([1 / distance for distance in behind[:-1]])
        return from_predictor / (alpha * behind[-1]), from_extrapolation, spread, alpha

    def first_attempt(self, t: float, dt: float) -> tuple[Trial, Sequence[float]]:
        """With no history to predict from, a half step shows how the path bends."""
        space = self.space
        self.attempt(t, dt / 2, 1)
        halfway = space.field(-1).copy()
        trial = self.attempt(t, dt, 1)
        space.field(-2)[...] = halfway
        bend = (*padded([2.0], space.depth - 2), -4.0, 2.0)
        size, _, spread = space.sizes(bend, bend, trial.mean)
        space.field(-2).fill(0)
        return trial, (size, spread)
