"""Users' kernels, from a formula or a Python function, and the choice of a case's kernel."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from nchlib import registry
from nchlib.case.case import Case
from nchlib.case.key_types import KERNEL_VARIABLES
from nchlib.errors import InputError
from nchlib.formulas.formula import Formula, bound, evaluate, variables_in
from nchlib.grid import AXES, Array
from nchlib.kernels.builtin import SPHERE_AREA, Kernel

LONGEST_REACH = 1000.0  # in units of delta
NEGLIGIBLE_TAIL = 1e-14  # the fraction of the second moment that may lie beyond a kernel's extent
ANGLES = {2: 256, 3: 48}  # in a mean over directions, the angles per half turn, by dimension
PANELS, PANEL_POINTS = 160, 6  # of the Gauss-Legendre rule along the radius


class UserKernel(Kernel):
    """A radial kernel from a function `profile(r, delta)`.

    The profile is sampled over 13 decades of r, to find its extent. An `InputError` is raised
    unless it is finite, is integrable at r = 0, and decays fast enough. With `as_written`, J is the
    profile itself, and is not scaled to a second moment of 2d.
    """

    radii_per_decade = 2000

    def __init__(
        self, profile: registry.Profile, delta: float, ndim: int, as_written: bool = False
    ) -> None:
        super().__init__(delta, ndim)
        self.profile = profile
        s = np.geomspace(1e-8, 100 * LONGEST_REACH, 13 * self.radii_per_decade + 1)
        sampled = self._sampled(s)
        sizes = np.abs(sampled).max(axis=1)
        self._check_conditions(s, sizes)
        self.extent = self._find_extent(s, sizes)
        self.changes_sign = bool((sampled[s < self.extent] < 0).any())
        if as_written:
            # This value makes the amplitude 1.
            self._scaling_moment = 2 * ndim / (SPHERE_AREA[ndim] * delta ** (ndim + 2))

    def _sampled(self, s: Array) -> Array:
        """The unscaled kernel as [radius, direction]. One direction is enough if it is radial."""
        return self.shape(s)[:, None]

    def shape(self, s: Array) -> Array:
        """The user's profile at r = s delta."""
        with np.errstate(all="ignore"):
            values = self.profile(s * self.delta, self.delta)
        return np.broadcast_to(np.asarray(values, dtype=float), s.shape)

    def _check_conditions(self, s: Array, sampled: Array) -> None:
        """Refuse a kernel that is not finite, is zero everywhere, or is not integrable at 0."""
        if (broken := ~np.isfinite(sampled)).any():
            raise InputError(
                f"kernel: must be finite, but is {sampled[broken][0]:.3g} at r = "
                f"{s[broken][0] * self.delta:.3g}; cut it off, as in where(r < delta, ..., 0)"
            )
        if not sampled.any():
            raise InputError("kernel: is zero everywhere; check the formula")
        mass_per_decade = sampled * s**self.ndim
        if mass_per_decade[0] > 0.5 * mass_per_decade[np.searchsorted(s, 10 * s[0])]:
            raise InputError(
                f"kernel: must be integrable, but grows too fast at r = 0 for {self.ndim} "
                "dimension(s); weaken the singularity"
            )

    def _find_extent(self, s: Array, sampled: Array) -> float:
        """The s beyond which the kernel adds only a negligible part to its second moment."""
        tail = np.cumsum((sampled * s ** (self.ndim + 2))[::-1])[::-1]
        last = int(np.count_nonzero(tail > NEGLIGIBLE_TAIL * tail[0])) - 1
        if not 0 <= last < np.searchsorted(s, LONGEST_REACH):
            raise InputError(
                f"kernel: its second moment does not settle within {LONGEST_REACH:g} delta; "
                "make it fade faster, or cut it off, as in where(r < 5*delta, ..., 0)"
            )
        inside, outside = s[last], s[last + 1]
        # Bisection finds the edge of a compact kernel exactly, which accurate quadrature needs.
        for _ in range(60):
            middle = (inside + outside) / 2
            if self._sampled(np.array([middle])).any():
                inside = middle
            else:
                outside = middle
        return float(outside)


class AnisotropicKernel(UserKernel):
    """A kernel from a formula in the offsets x, y and z. Its `shape` is its mean over directions.

    `known` has the formula's constants, and `walls` says which axes are not periodic. The kernel
    must be even, and also even in each of those axes alone, so that it equals its mirror image.
    """

    radii_per_decade = 50

    def __init__(
        self, formula: Formula, known: dict[str, float], walls: Sequence[bool], as_written: bool
    ) -> None:
        self._formula, self._known = formula, known
        self._directions, self._shares = _half_sphere(len(walls))
        super().__init__(self._mean_profile, known["delta"], len(walls), as_written)
        self._require_even([-1] * self.ndim, "even, so that J(-x) = J(x)")
        for axis in np.flatnonzero(walls):
            signs = [-1 if each == axis else 1 for each in range(self.ndim)]
            self._require_even(signs, f"even in {AXES[axis]} alone, as that axis is not periodic")

    def _unscaled(self, offsets: Sequence[Array]) -> Array:
        """The formula's values at these offsets, which are one array for each axis."""
        r = np.sqrt(sum(offset**2 for offset in offsets))
        values = self._known | dict(zip(AXES, offsets, strict=False)) | {"r": r}
        return np.broadcast_to(evaluate(self._formula, values), r.shape)

    def at(self, offsets: Sequence[Array]) -> Array:
        """J at these offsets, which are one array for each axis."""
        return self._amplitude * self._unscaled(offsets)

    def _sampled(self, s: Array, signs: Sequence[int] = (1, 1, 1)) -> Array:
        """The formula as [radius, direction], mirrored along each axis whose sign is -1."""
        r = s[..., None] * self.delta
        along = zip(signs, self._directions, strict=False)
        return self._unscaled([sign * r * direction for sign, direction in along])

    def _mean_profile(self, r: Array, delta: float) -> Array:
        return (self._sampled(r / delta) * self._shares).sum(axis=-1)

    def _require_even(self, signs: Sequence[int], what: str) -> None:
        """Refuse a kernel that changes when it is mirrored by these signs."""
        s = self.extent * np.geomspace(1e-3, 1, 97)
        ours, mirrored = self._sampled(s), self._sampled(s, signs)
        if not np.abs(ours - mirrored).max() <= 1e-10 * np.abs(ours).max():
            raise InputError(f"kernel: must be {what}; correct the formula")

    @cached_property
    def _quadrature_rule(self) -> tuple[Array, Array]:
        """The points s of a composite Gauss rule, and their weights times `shape`.

        The rule is fixed. A kernel may have a corner or a jump at another radius in each direction,
        and an adaptive rule would refine about every one of them.
        """
        near = np.geomspace(1e-6, 1, 40)[:-1] / PANELS
        ends = self.extent * np.r_[0, near, np.arange(1, PANELS + 1) / PANELS]
        points, weights = np.polynomial.legendre.leggauss(PANEL_POINTS)
        half = np.diff(ends)[:, None] / 2
        s = (ends[:-1, None] + half * (1 + points)).ravel()
        return s, (half * weights).ravel() * self.shape(s)

    def _integrate(self, factor: Callable[[float], Any]) -> Any:
        return sum(weight * factor(s) for s, weight in zip(*self._quadrature_rule, strict=True))


def _half_sphere(ndim: int) -> tuple[list[Array], Array]:
    """Directions that cover half of the sphere, which is enough for an even kernel.

    Returns the unit vectors, as one array for each component, and weights that add up to 1.
    """
    if ndim == 1:
        return [np.ones(1)], np.ones(1)
    turn = (np.arange(ANGLES[ndim]) + 0.5) * math.pi / ANGLES[ndim]
    if ndim == 2:
        return [np.cos(turn), np.sin(turn)], np.full(len(turn), 1 / len(turn))
    heights, weights = np.polynomial.legendre.leggauss(ANGLES[ndim])
    ring = np.sqrt(1 - heights**2)
    parts = np.outer(ring, np.cos(turn)), np.outer(ring, np.sin(turn)), heights.repeat(len(turn))
    return [part.ravel() for part in parts], weights.repeat(len(turn)) / (2 * len(turn))


def make_kernel(case: Case) -> Kernel | None:
    """The kernel of a case, or None if L is a power of -Laplacian.

    The key `kernel` is looked up among the registered kernels, then among the built-in ones, and is
    otherwise read as a formula.
    """
    name, delta, ndim = case.kernel, case.delta, len(case.domain)
    as_written = case.kernel_scaling == "as_written"
    kernel: Kernel
    if name in registry.user_kernels:
        kernel = UserKernel(registry.user_kernels[name], delta, ndim, as_written)
    elif name in registry.kernels:
        return registry.kernels[name](delta, ndim)
    else:
        boundaries = [case.boundary] * ndim if isinstance(case.boundary, str) else case.boundary
        walls = tuple(boundary != "periodic" for boundary in boundaries)
        formula = bound(name, KERNEL_VARIABLES, case.parameters)
        kernel = _formula_kernel(formula, delta, case.epsilon, walls, as_written)
    if kernel.changes_sign and case.flux == "nonlocal":
        raise InputError(
            "kernel: must be non-negative with `flux: nonlocal`, or the flux could raise the "
            "energy; use `flux: laplacian`, or cut the kernel off, as in max(..., 0)"
        )
    if kernel.changes_sign and not as_written and not kernel.moment(ndim + 1) > 0:
        raise InputError(
            "kernel: its second moment is not positive, so it cannot be scaled to 2d; "
            "set `kernel_scaling: as_written`"
        )
    return kernel


@lru_cache(maxsize=16)
def _formula_kernel(
    formula: Formula, delta: float, epsilon: float, walls: tuple[bool, ...], as_written: bool
) -> Kernel:
    """The kernel of a formula. It is cached, since sampling and checking it is slow."""
    known = {"delta": delta, "epsilon": epsilon}
    if variables_in(formula) & set(AXES):
        return AnisotropicKernel(formula, known, walls, as_written)
    return UserKernel(
        lambda r, _: evaluate(formula, known | {"r": r}), delta, len(walls), as_written
    )
