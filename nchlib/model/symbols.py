"""Eigenvalues of L and of -Laplacian, laid out as the grid's transform lays out its modes.

`periodic` uses the real FFT, whose last axis is halved. `no_flux` uses the DCT-II and
`truncated` the DCT-I; both see the box with its mirror image, so their period is 2n.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
from numpy.fft import rfft

from nchlib.errors import InputError
from nchlib.model.grid import Array, Grid
from nchlib.model.kernels import Gaussian, Kernel

MAX_SAMPLES = 10**9
SLAB_SAMPLES = 2**18


def fourier_modes(periods: Sequence[int]) -> list[Array]:
    """The absolute mode number along each axis of a real FFT."""
    whole = [np.minimum(np.arange(period), period - np.arange(period)) for period in periods]
    return [*whole[:-1], np.arange(periods[-1] // 2 + 1)]


def _periods_and_modes(grid: Grid) -> tuple[Sequence[int], list[Array]]:
    if grid.boundary == "periodic":
        return grid.counts, fourier_modes(grid.counts)
    return [2 * n for n in grid.counts], [np.arange(size) for size in grid.shape]


def laplacian_symbol(grid: Grid) -> Array:
    periods, modes = _periods_and_modes(grid)
    squares = [
        (2 * np.pi * mode / (period * h)) ** 2
        for mode, period, h in zip(modes, periods, grid.spacings, strict=True)
    ]
    return reduce(np.add.outer, squares)


def kernel_symbol(grid: Grid, kernel: Kernel | None, method: str) -> Array:
    """On `truncated` this is the mirrored kernel's symbol, which serves as a preconditioner."""
    if kernel is None:
        return laplacian_symbol(grid)
    if method == "exact":
        return kernel.exact_symbol(np.sqrt(laplacian_symbol(grid)))
    transform = sampled_transform(grid, kernel, *_periods_and_modes(grid))
    return np.maximum(transform.flat[0] - transform, 0)


def sample_counts(grid: Grid, kernel: Kernel) -> list[int]:
    """How many offsets 0, h, 2h, ... the kernel reaches along each axis."""
    counts = [int(kernel.reach / h * (1 + 1e-9)) + 1 for h in grid.spacings]
    if grid.boundary == "truncated":
        counts = [min(count, size) for count, size in zip(counts, grid.shape, strict=True)]
    work = 10 * max(counts) if isinstance(kernel, Gaussian) else math.prod(counts)
    if work > MAX_SAMPLES:
        raise InputError(
            f"delta: the kernel covers {math.prod(counts):.2g} nodes with its images, too many "
            "to sample; use `symbol: exact`, or a smaller delta"
        )
    return counts


def sampled_transform(
    grid: Grid, kernel: Kernel, periods: Sequence[int], modes: Sequence[Array]
) -> Array:
    """The sum over offsets x of h^d J(x) cos(k.x), which takes in all the kernel's images."""
    if isinstance(kernel, Gaussian):
        factors = [
            _cosine_sum(along, 0, period)[mode]
            for (_, along), period, mode in zip(_factors(grid, kernel), periods, modes, strict=True)
        ]
        return reduce(np.multiply.outer, factors)
    slabs = []
    for _, slab in _slabs(grid, kernel):
        for axis in range(1, grid.ndim):
            slab = _cosine_sum(slab, axis, periods[axis])
        slabs.append(slab)
    return _cosine_sum(np.concatenate(slabs), 0, periods[0])[np.ix_(*modes)]


def sampled_second_moment(grid: Grid, kernel: Kernel) -> float:
    """The second moment that the grid sees; 2d if it resolves the kernel."""
    if isinstance(kernel, Gaussian):
        factors = _factors(grid, kernel)
        mass = math.prod(along.sum() for _, along in factors)
        return float(mass * sum((x**2 * along).sum() / along.sum() for x, along in factors))
    return float(sum((squared * slab).sum() for squared, slab in _slabs(grid, kernel)))


def _offsets(grid: Grid, kernel: Kernel) -> list[tuple[Array, Array]]:
    """Offsets x >= 0 along each axis, with weights that count -x as well."""
    indices = [np.arange(count) for count in sample_counts(grid, kernel)]
    return [(i * h, np.where(i, 2 * h, h)) for i, h in zip(indices, grid.spacings, strict=True)]


def _factors(grid: Grid, kernel: Gaussian) -> list[tuple[Array, Array]]:
    """Offsets and weighted samples along each axis, whose outer product is the Gaussian's."""
    root = kernel(np.zeros(1))[0] ** (1 / grid.ndim)
    return [(x, root * w * kernel.shape(x / kernel.delta)) for x, w in _offsets(grid, kernel)]


def _slabs(grid: Grid, kernel: Kernel) -> Iterator[tuple[Array, Array]]:
    """Squared distances and weighted samples, a few x at a time to bound the memory."""
    (x, x_weights), *others = _offsets(grid, kernel)
    rows = max(1, SLAB_SAMPLES // math.prod(len(y) for y, _ in others))
    for start in range(0, len(x), rows):
        axes = [(x[start : start + rows], x_weights[start : start + rows]), *others]
        squared = reduce(np.add.outer, [offsets**2 for offsets, _ in axes])
        # J(0) drops out of L, and a singular kernel has none.
        samples = np.where(squared > 0, kernel(np.sqrt(squared)), 0)
        yield squared, samples * reduce(np.multiply.outer, [weights for _, weights in axes])


def _cosine_sum(samples: Array, axis: int, period: int) -> Array:
    """The sum over m of samples[m] cos(2 pi j m / period) along an axis, for j <= period / 2."""
    along = np.moveaxis(samples, axis, -1)
    folded = np.zeros((*along.shape[:-1], period))
    for start in range(0, along.shape[-1], period):
        image = along[..., start : start + period]
        folded[..., : image.shape[-1]] += image
    return np.moveaxis(rfft(folded).real, -1, axis)
