"""Users' kernels, from a formula or a Python function, and the choice of a case's kernel."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from nchlib import registry
from nchlib.case.case import Case
from nchlib.case.key_types import KERNEL_VARIABLES
from nchlib.clock import late_import
from nchlib.errors import InputError
from nchlib.formulas.formula import Formula, bound, evaluate, variables_in
from nchlib.grid import AXES, Array
from nchlib.kernels.builtin import SPHERE_AREA, Kernel

# The keys on which a kernel depends, besides `domain`, `boundary` and `parameters`.
KERNEL_KEYS = ("kernel", "kernel_scaling", "delta", "epsilon", "flux")
# A kernel must fade within this many delta, or else within this many diagonals of the box.
LONGEST_REACH, MOST_DIAGONALS = 1000.0, 30.0
# Towards r = 0, the part of a moment within r must fall as a power of r that is at least this.
LEAST_POWER = 0.09
NEGLIGIBLE_TAIL = 1e-14  # the fraction of the second moment that may lie beyond a kernel's extent
ANGLES = {2: 256, 3: 48}  # in a mean over directions, the angles per half turn, by dimension
PANELS, PANEL_POINTS = 160, 6  # of the Gauss-Legendre rule along the radius

INNERMOST = 1e-6 / PANELS  # within this fraction of its extent, a steep pole is taken for a power


class Room(NamedTuple):
    """How far a kernel may reach, in units of delta, and the `Kernel.box` that cuts it off."""

    longest: float = LONGEST_REACH
    box: tuple[float, ...] | None = None


class UserKernel(Kernel):
    """A radial kernel from a function `profile(r, delta)`.

    The profile is sampled over 13 decades of r or more, to find its extent. An `InputError` is
    raised unless it is finite for r > 0, has a finite second moment, and fits its `room`. With
    `as_written`, J is the profile itself, and is not scaled to a second moment of 2d.
    """

    radii_per_decade = 2000

    def __init__(
        self, profile: registry.Profile, delta: float, ndim: int, as_written: bool, room: Room
    ) -> None:
        super().__init__(delta, ndim)
        self.profile, self.box = profile, room.box
        # No two nodes are further apart than the diagonal. The margin is for rounding.
        self._cut_at = math.hypot(*room.box) * (1 + 1e-6) if room.box else math.inf
        s = np.geomspace(1e-8, 100 * room.longest, 13 * self.radii_per_decade + 1)
        sampled = self._sampled(s)
        sizes = np.abs(sampled).max(axis=1)
        self._check_conditions(s, sizes)
        self.extent = self._find_extent(s, sizes, room.longest)
        power = self._power_at_zero(s, sizes)
        # With J ~ r^-p, the second moment within r is r^(d + 2 - p), which the samples miss.
        self.sampling_order = min(2.0, round(power + 2, 2))
        self._is_steep = power < math.log10(2)  # too steep for plain quadrature to find J*1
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
        return self._cut_off(s * self.delta, np.asarray(values, dtype=float))

    def _cut_off(self, r: Array, values: Array) -> Array:
        """The values at these distances, with 0 in place of those that the box has no use for."""
        return (
            np.where(r <= self._cut_at, values, 0) if self.box else np.broadcast_to(values, r.shape)
        )

    def _check_conditions(self, s: Array, sampled: Array) -> None:
        """Refuse a kernel that is not finite, is zero everywhere, or has too steep a pole."""
        if (broken := ~np.isfinite(sampled)).any():
            raise InputError(
                f"kernel: must be finite, but is {sampled[broken][0]:.3g} at r = "
                f"{s[broken][0] * self.delta:.3g}; cut it off, as in where(r < delta, ..., 0)"
            )
        if not sampled.any():
            raise InputError("kernel: is zero everywhere; check the formula")
        if self._power_at_zero(s, sampled) + 2 < LEAST_POWER:
            raise InputError(
                f"kernel: grows too fast at r = 0, where its second moment must converge; in "
                f"{self.ndim} dimension(s), let it grow no faster than r^-{self.ndim + 1.9:g}"
            )

    def _power_at_zero(self, s: Array, sampled: Array) -> float:
        """The power of r that r^d |J| follows near 0. J is integrable there if it is positive."""
        mass_per_decade = sampled * s**self.ndim
        inner, outer = mass_per_decade[0], mass_per_decade[np.searchsorted(s, 10 * s[0])]
        decades = math.log10(s[np.searchsorted(s, 10 * s[0])] / s[0])
        return math.log10(max(outer / inner, 1e-99)) / decades if inner else math.inf

    def _find_extent(self, s: Array, sampled: Array, longest: float) -> float:
        """The s beyond which the kernel adds only a negligible part to its second moment."""
        tail = np.cumsum((sampled * s ** (self.ndim + 2))[::-1])[::-1]
        last = int(np.count_nonzero(tail > NEGLIGIBLE_TAIL * tail[0])) - 1
        if not 0 <= last < np.searchsorted(s, longest):
            raise InputError(
                f"kernel: its second moment does not settle within {longest:.0f} delta; make it "
                "fade faster, or cut it off, as in where(r < 5*delta, ..., 0); only a kernel that "
                "is `as_written` on `boundary: truncated` need not fade"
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

    def _integrate(self, factor: Callable[[float], Any]) -> Any:
        """As in `Kernel`. Next to a steep pole, the integrand is taken for a power of s."""
        if not self._is_steep:
            return self._integrate_outside(factor)
        s = INNERMOST * self._farthest
        outer, inner = (factor(each) * self.shape(np.array([each]))[0] for each in (s, s / 2))
        power = math.log2(2 * np.abs(outer).max() / np.abs(inner).max())
        within = s * outer / power if power > LEAST_POWER / 2 else outer * math.inf
        return within + self._integrate_outside(factor)

    @property
    def _farthest(self) -> float:
        """The s at which integrals end: the extent, or a corner of the `box` from its centre."""
        return min(self.extent, self._cut_at / self.delta / 2)

    def _integrate_outside(self, factor: Callable[[float], Any]) -> Any:
        """The same integral, without the innermost part of a steep pole."""
        if self.box:
            return self._integrate_by_rule(factor)
        if not self._is_steep:
            return super()._integrate(factor)

        def integrand(log_s: float) -> Any:
            s = math.exp(log_s)
            return s * factor(s) * self.shape(np.array([s]))[0]

        ends = np.log([INNERMOST * self.extent, self.extent])
        return late_import("scipy.integrate").quad_vec(integrand, *ends, epsrel=1e-12, norm="max")[
            0
        ]

    def _integrate_by_rule(self, factor: Callable[[float], Any]) -> Any:
        return sum(weight * factor(s) for s, weight in zip(*self._quadrature_rule, strict=True))

    @cached_property
    def _quadrature_rule(self) -> tuple[Array, Array]:
        """The points s of a composite Gauss rule, and their weights times `shape`."""
        near = np.geomspace(1e-6, 1, 40)[:-1] / PANELS
        ends = self._farthest * np.r_[0, near, np.arange(1, PANELS + 1) / PANELS]
        ends = ends[int(self._is_steep) :]
        points, weights = np.polynomial.legendre.leggauss(PANEL_POINTS)
        half = np.diff(ends)[:, None] / 2
        s = (ends[:-1, None] + half * (1 + points)).ravel()
        if not self.box:
            return s, (half * weights).ravel() * self.shape(s)
        directions, shares = _half_sphere(self.ndim)
        to_wall = 1 / np.max(2 * np.abs(directions) / np.array(self.box)[:, None], axis=0)
        inside = self._sampled(s) * (s[:, None] * self.delta < to_wall)
        return s, (half * weights).ravel() * (inside * shares).sum(axis=1)


class AnisotropicKernel(UserKernel):
    """A kernel from a formula in the offsets x, y and z. Its `shape` is its mean over directions.

    `known` has the formula's constants, and `walls` says which axes are not periodic. The kernel
    must be even, and also even in each of those axes alone, so that it equals its mirror image.
    """

    radii_per_decade = 50

    def __init__(
        self,
        formula: Formula,
        known: dict[str, float],
        walls: Sequence[bool],
        as_written: bool,
        room: Room,
    ) -> None:
        self._formula, self._known = formula, known
        self._directions, self._shares = _half_sphere(len(walls))
        super().__init__(self._mean_profile, known["delta"], len(walls), as_written, room)
        self._require_even([-1] * self.ndim, "even, so that J(-x) = J(x)")
        for axis in np.flatnonzero(walls):
            signs = [-1 if each == axis else 1 for each in range(self.ndim)]
            self._require_even(signs, f"even in {AXES[axis]} alone, as that axis is not periodic")

    def _unscaled(self, offsets: Sequence[Array]) -> Array:
        """The formula's values at these offsets, which are one array for each axis."""
        r = np.sqrt(sum(offset**2 for offset in offsets))
        values = self._known | dict(zip(AXES, offsets, strict=False)) | {"r": r}
        return self._cut_off(r, evaluate(self._formula, values))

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
        s = min(self.extent, 0.999 * self._cut_at / self.delta) * np.geomspace(1e-3, 1, 97)
        ours, mirrored = self._sampled(s), self._sampled(s, signs)
        if not np.abs(ours - mirrored).max() <= 1e-10 * np.abs(ours).max():
            raise InputError(f"kernel: must be {what}; correct the formula")

    def _integrate_outside(self, factor: Callable[[float], Any]) -> Any:
        """The fixed rule, since the kernel may have an edge at another radius in each direction.

        An adaptive rule would refine about every one of them.
        """
        return self._integrate_by_rule(factor)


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


def make_kernel(case: Case | Mapping[str, Any]) -> Kernel | None:
    """The kernel of a case or of its resolved keys, or None if L is a function of -Laplacian.

    The key `kernel` is looked up among the registered kernels, then among the built-in ones, and is
    otherwise read as a formula.
    """
    keys = case if isinstance(case, Mapping) else vars(case)
    name, delta, ndim = keys["kernel"], keys["delta"], len(keys["domain"])
    as_written, boundary = keys["kernel_scaling"] == "as_written", keys["boundary"]
    make: Callable[[Room], Kernel]
    if keys.get("operator"):
        return None
    if name in registry.user_kernels:
        make = partial(UserKernel, registry.user_kernels[name], delta, ndim, as_written)
    elif name in registry.kernels:
        return registry.kernels[name](delta, ndim)
    else:
        boundaries = [boundary] * ndim if isinstance(boundary, str) else boundary
        walls = tuple(each != "periodic" for each in boundaries)
        formula = bound(name, KERNEL_VARIABLES, keys["parameters"])
        make = partial(_formula_kernel, formula, delta, keys["epsilon"], walls, as_written)
    try:
        kernel = make(Room())
    except InputError:
        # The kernel may be far wider than delta, or may need to make sense only within the box.
        lengths = tuple(high - low for low, high in keys["domain"])
        longest = max(LONGEST_REACH, MOST_DIAGONALS * math.hypot(*lengths) / delta)
        kernel = make(Room(longest, lengths if as_written and boundary == "truncated" else None))
    if kernel.changes_sign and keys["flux"] == "nonlocal":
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
    formula: Formula,
    delta: float,
    epsilon: float,
    walls: tuple[bool, ...],
    as_written: bool,
    room: Room,
) -> Kernel:
    """The kernel of a formula. It is cached, since sampling and checking it is slow."""
    known = {"delta": delta, "epsilon": epsilon}
    if variables_in(formula) & set(AXES):
        return AnisotropicKernel(formula, known, walls, as_written, room)
    return UserKernel(
        lambda r, _: evaluate(formula, known | {"r": r}), delta, len(walls), as_written, room
    )
