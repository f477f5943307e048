"""What can be seen to be doubtful about a case before it runs."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nchlib import registry
from nchlib.case.case import Case, requested_dt
from nchlib.case.phases import phases
from nchlib.equation.equation import Equation
from nchlib.grid import Grid
from nchlib.kernels.builtin import Gaussian, Kernel
from nchlib.kernels.symbols import sample_counts, sampled_second_moment
from nchlib.kernels.user_kernels import AnisotropicKernel
from nchlib.transforms.fft import fast_length

SECOND_MOMENT_TOLERANCE = 0.05
SAMPLES_THAT_SURELY_RESOLVE = 10**7


def doubts(equation: Equation) -> list[str]:
    interface = [*_ill_posed(equation)] or [*_unresolved_interface(equation)]
    return [*_unresolved_kernel(equation, exact_would_do=not interface), *interface]


def shrunk_step(case: Case) -> list[str]:
    if (asked := requested_dt(case)) is None:
        return []
    return [f"dt: {asked:g} does not divide t_end = {case.t_end:g}, so it shrinks to {case.dt:.6g}"]


def resolved_share(grid: Grid, kernel: Kernel) -> float:
    """The second moment of the sampled kernel, over the true one."""
    if math.prod(kernel.reach / h for h in grid.spacings) > SAMPLES_THAT_SURELY_RESOLVE:
        return 1.0
    unbounded = Grid(grid.domain, grid.counts, "periodic")
    sampled, true = sampled_second_moment(unbounded, kernel), kernel.second_moment
    # Where the sign changes, the moment may be next to nothing without any harm.
    size = abs(kernel.integral) * max(grid.spacings) ** 2 * kernel.changes_sign
    return 1 + (sampled - true) / max(abs(true), size, 1e-290)


def _unresolved_kernel(equation: Equation, exact_would_do: bool) -> Iterator[str]:
    case, grid, kernel = equation.case, equation.geometry, equation.kernel
    if kernel is None or case.symbol == "exact":
        return
    sample_counts(grid, kernel)  # refuses a kernel too wide to sample
    h = max(grid.spacings)
    ratio = resolved_share(grid, kernel)
    narrow = isinstance(kernel, Gaussian) and case.delta < h * (1 - 1e-9)
    if narrow or abs(ratio - 1) > SECOND_MOMENT_TOLERANCE:
        can_be_exact = (
            exact_would_do and grid.is_diagonal and not isinstance(kernel, AnisotropicKernel)
        )
        cure = "raise n or use `symbol: exact`" if can_be_exact else "raise n"
        seen = f", and sees {ratio:.1%} of its second moment" if abs(ratio - 1) > 0.01 else ""
        yield (
            f"delta: the grid (h = {h:.3g}) cannot resolve the kernel (delta = {case.delta:.3g})"
            f"{seen}; {cure}"
        )


def _unresolved_interface(equation: Equation) -> Iterator[str]:
    grid, needed = equation.geometry, spacings(equation)
    if needed and (h := max(grid.spacings)) > needed.coarsest:
        counts = [fast_length(math.ceil(length / needed.advised)) for length in grid.lengths]
        yield (
            f"n: the grid (h = {h:.3g}) is too coarse for the interface, so it can pin drops and "
            f"falsify the energy; use n: {counts[0] if len(set(counts)) == 1 else counts} or more"
        )


def _ill_posed(equation: Equation) -> Iterator[str]:
    if equation.kernel is None:
        return
    stiffness = equation.case.epsilon**2 * equation.kernel.integral
    needed = -equation.potential.curvature_range(-0.99, 0.99)[0]  # 1 for the double well
    cure = "lower delta" if equation.case.kernel_scaling == "moment" else "strengthen the kernel"
    if stiffness <= needed * (1 + 1e-6):
        yield (
            f"delta: eps^2 (J*1) = {stiffness:.3g} <= {needed:.3g}, so interfaces become jumps "
            f"that depend on the grid; {cure} or raise epsilon"
        )


# MERGED
# The spacing that a flat interface needs, from its profile on a fine line.
#
# The profile solves epsilon^2 L phi + F'(phi) = the slope of F's common tangent. A grid resolves it
# if little of its energy (L phi, phi) lies in waves shorter than the grid's shortest.

CELLS, LENGTH = 96, 20.0  # of the line, in units of epsilon / sqrt(-F'')
SWEEPS = 600
SMOOTHEST_JUMP = 0.05  # below this fractional order, the length of the line overflows
# Shares of that energy. For the local double well they mean h = 1.5 and 1.0 epsilon.
TOO_COARSE, FINE = 3e-3, 7e-5

_known: dict[Any, "Spacings | None"] = {}


class Spacings(NamedTuple):
    coarsest: float  # beyond this, the grid pins interfaces
    advised: float


def spacings(equation: Equation) -> Spacings | None:
    """None if the potential has no two phases."""
    case = equation.case
    kernel = registry.user_kernels.get(case.kernel, case.kernel)
    potential = registry.user_potentials.get(case.potential, case.potential)
    numbers = case.epsilon, case.delta, case.theta, case.theta_c, case.log_cutoff, len(case.domain)
    form = case.parameters, case.kernel_scaling, case.fractional_order
    if (key := (kernel, potential, numbers, form)) not in _known:
        with np.errstate(all="ignore"):
            _known[key] = _spacings(equation)
    return _known[key]


def _spacings(equation: Equation) -> Spacings | None:
    potential, epsilon = equation.potential, equation.case.epsilon
    if (ends := phases(potential)) is None:
        return None
    middle, half = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
    if not (softest := potential.curvature_range(*ends)[0]) < 0:
        return None
    unit, order = epsilon / math.sqrt(-softest), equation.case.fractional_order or 1
    if equation.kernel is not None:
        if not (strength := equation.kernel.second_moment / (2 * equation.geometry.ndim)) > 0:
            return None
        unit *= math.sqrt(strength)
    if order < SMOOTHEST_JUMP:
        return None
    unit **= 1 / order
    x, k = (
        (np.arange(CELLS) + 0.5) * LENGTH * unit / CELLS,
        np.arange(CELLS) * np.pi / LENGTH / unit,
    )
    symbol = k ** (2 * order) if equation.kernel is None else equation.kernel.exact_symbol(k)
    symbol = epsilon**2 * symbol
    waves = np.cos(np.outer(k, x))
    # With F' taken implicitly, node by node, even a logarithm's steep wells are no limit.
    weight = max(symbol.max(), -2 * softest)
    explicit = weight * np.eye(CELLS) - waves.T * symbol * (2 / CELLS) @ waves
    table = middle + half * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 2001))
    slopes = potential(table)[1] - potential(np.array(ends))[1].mean()
    levels = np.maximum.accumulate(weight * table + slopes)
    phi = middle + half * np.tanh((x - x.mean()) / (math.sqrt(2) * unit))
    for _ in range(SWEEPS):
        phi = np.interp(explicit @ phi, levels, table)
    energy = (symbol * (waves @ phi) ** 2).reshape(-1, 2).sum(axis=1)  # even waves hold little
    beyond = (np.cumsum(energy[::-1])[::-1] + 1e-300) / energy.sum()
    if not np.isfinite(beyond).all():
        return None
    reach = np.interp(-np.log([TOO_COARSE, FINE]), -np.log(beyond), k[::2])
    return Spacings(*(np.pi / reach))
