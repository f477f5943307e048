"""The convolution J*phi on its own, for `interaction: convolution`.

In (J*1) phi - J*phi, the sample J(0) cancels. Here it counts, with the weight h^d of any other. If
J has a pole at 0, that sample is replaced by the weight with which the grid integrates J exactly
against a window that is flat at 0. This is the trapezoid rule with its leading error removed: for
J = r^-p in d dimensions, the error falls as h^(d - p + 2) instead of h^(d - p).
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from nchlib import registry
from nchlib.case.linear_part import LinearPart
from nchlib.clock import late_import
from nchlib.errors import InputError
from nchlib.grid import Array, Grid
from nchlib.kernels.builtin import SPHERE_AREA, Gaussian, Kernel
from nchlib.kernels.symbols import kernel_symbol, periods_and_modes, sampled_transform
from nchlib.kernels.user_kernels import KERNEL_KEYS, AnisotropicKernel, make_kernel

# The window is exp(-(r / width)^4). Its width, and the radius at which it has vanished, in cells:
WINDOW_WIDTH, WINDOW_RADIUS = 4, 10
SCANNED = np.geomspace(1, 300, 120)  # k times the reach, where the peak of J's transform is sought


def convolution_symbol(grid: Grid, kernel: Kernel, method: str) -> Array:
    """The eigenvalues of -J* on the box and its images. `method` is the key `symbol`."""
    if method == "exact":
        return kernel_symbol(grid, kernel, method) - kernel.integral
    return -convolution_transform(grid, kernel, *periods_and_modes(grid))


def convolution_transform(
    grid: Grid, kernel: Kernel, periods: Sequence[int], modes: Sequence[Array]
) -> Array:
    """`sampled_transform` with the sample at 0, which that has only for a Gaussian."""
    transform = sampled_transform(grid, kernel, periods, modes)
    return transform if isinstance(kernel, Gaussian) else transform + _weight_at_zero(grid, kernel)


def _weight_at_zero(grid: Grid, kernel: Kernel) -> float:
    """The factor of phi(x) in the sum for J*phi(x), not counting the images of x."""
    h = max(grid.spacings)
    at_zero, nearest, *others = kernel(np.array([0, 1e-9 * kernel.delta, h / 2, h])).tolist()
    if abs(at_zero - nearest) <= 1e-3 * max(map(abs, (nearest, *others))):  # J is continuous at 0
        return grid.cell_volume * at_zero
    return _fitted_weight(grid, kernel)


def error_at_zero(grid: Grid, kernel: Kernel) -> float:
    """The error in J*1 from the samples near 0, which is large if J has a peak narrower than h."""
    return _weight_at_zero(grid, kernel) - _fitted_weight(grid, kernel)


def _fitted_weight(grid: Grid, kernel: Kernel) -> float:
    """The weight at 0 with which the samples give the integral of J times the window."""
    h = max(grid.spacings)

    def window(r: Any) -> Any:
        return np.exp(-((r / (WINDOW_WIDTH * h)) ** 4))

    def shell(r: float) -> float:
        return float(kernel(np.array([r]))[0] * window(r) * r ** (grid.ndim - 1))

    # With `full_output`, SciPy does not warn that a kernel's edge kept it from the last digits.
    radius, quad = min(WINDOW_RADIUS * h, kernel.reach), late_import("scipy.integrate").quad
    integral = quad(shell, 0, radius, epsabs=0, epsrel=1e-10, limit=200, full_output=True)[0]
    counts = [int(radius / each * (1 + 1e-9)) for each in grid.spacings]
    along = zip(counts, grid.spacings, strict=True)
    offsets = np.ix_(*[each * np.arange(-count, count + 1) for count, each in along])
    r = np.sqrt(sum(offset**2 for offset in offsets))
    samples = kernel.at(offsets) if isinstance(kernel, AnisotropicKernel) else kernel(r)
    sampled = grid.cell_volume * (samples * window(r))[r > 0].sum()
    return float(SPHERE_AREA[grid.ndim] * integral - sampled)


@registry.interactions.add("convolution")
def eigenvalues(keys: Mapping[str, Any]) -> LinearPart:
    """The `LinearPart` of a case without its factor epsilon^2, away from any walls."""
    # The keys of a run file hold lists and dictionaries, which cannot be hashed.
    hashable = {key: keys.get(key) for key in KERNEL_KEYS} | {
        "domain": tuple(map(tuple, keys["domain"])),
        "boundary": each if isinstance(each := keys["boundary"], str) else tuple(each),
        "parameters": tuple((keys.get("parameters") or {}).items()),
    }
    return _eigenvalues(registry.user_kernels.get(keys["kernel"]), **hashable)


@lru_cache(maxsize=2**14)  # enough for every case of a large study
def _eigenvalues(_profile: Any, /, **keys: Any) -> LinearPart:
    """`eigenvalues`, cached. `_profile` tells apart the kernels registered under one name."""
    kernel = make_kernel(keys | {"parameters": dict(keys["parameters"])})
    assert kernel is not None
    if not math.isfinite(kernel.integral):
        raise InputError(
            "kernel: is not integrable at r = 0, so J*phi is infinite; weaken the singularity, or "
            "use `interaction: difference`"
        )
    # The transform of a kernel that is nowhere negative is greatest at k = 0.
    dip = kernel.exact_symbol(SCANNED / kernel.reach).min() if kernel.changes_sign else 0.0
    return LinearPart(-kernel.integral, min(min(float(dip), 0.0) - kernel.integral, 0.0), 0.0)
