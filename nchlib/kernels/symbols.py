"""The symbols of L and of -Laplacian: their eigenvalues, in the order of the grid's modes.

A periodic axis uses the FFT, and the grid's `halved_axis` the real FFT. An axis with walls uses the
DCT-II, or the DCT-I if nodes lie on the walls. A DCT treats the box together with its mirror image
as periodic, so its period is 2n nodes.

A column is the line of modes along x that belongs to one mode of y and z. Under MPI, each rank
holds only its own columns, and a symbol is indexed [mode along x, column].
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.fft import fft, fftn, rfft

from nchlib.errors import InputError
from nchlib.formulas.formula import Formula, evaluate
from nchlib.grid import Array, Grid
from nchlib.kernels.builtin import Gaussian, Kernel
from nchlib.kernels.user_kernels import AnisotropicKernel
from nchlib.parallel.partition import ranges

MAX_SAMPLES = 10**9  # a kernel that needs more samples than this is refused
SLAB_SAMPLES = 2**18  # roughly how many are held in memory at once


def fourier_modes(periods: Sequence[int]) -> list[Array]:
    """The mode number along each axis of a real FFT."""
    return [*[_signed_modes(period) for period in periods[:-1]], np.arange(periods[-1] // 2 + 1)]


def _signed_modes(period: int) -> Array:
    """The mode numbers in the order of an FFT: 0, 1, 2, ..., -2, -1."""
    modes = np.arange(period)
    return np.where(2 * modes > period, modes - period, modes)


def periods_and_modes(grid: Grid) -> tuple[Sequence[int], list[Array]]:
    """Along each axis, the period in nodes and the numbers of the modes that are stored."""
    periods, modes = [], []
    for n, size, boundary in zip(grid.counts, grid.mode_shape, grid.boundaries, strict=True):
        periods.append(n if boundary == "periodic" else 2 * n)
        modes.append(_signed_modes(periods[-1])[:size])
    return periods, modes


def wavenumbers(grid: Grid) -> list[Array]:
    """The wavenumbers of the stored modes, as one array for each axis."""
    along = zip(*periods_and_modes(grid), grid.spacings, strict=True)
    return [2 * np.pi * mode / (period * h) for period, mode, h in along]


def on_local_modes(grid: Grid, along: Sequence[Array]) -> Sequence[Array]:
    """Arrange one array for each axis, with a value per mode, to broadcast to this rank's modes."""
    if grid.ranks.size == 1:
        return np.ix_(*along)
    return along[0][:, None], *_in_columns(along, grid.local.columns)


def _in_columns(along: Sequence[Array], columns: slice) -> list[Array]:
    """The values of `along` for y and for z, in each of these columns."""
    if len(along) == 1:
        return []
    places = np.unravel_index(np.arange(columns.start, columns.stop), [*map(len, along[1:])])
    return [values[place] for values, place in zip(along[1:], places, strict=True)]


def _select_columns(planes: Array, columns: list[Array]) -> Array:
    """From an array [x, y, z], the entries [x, column] at the columns' indices along y and z."""
    index: Any = (slice(None), *columns)
    return planes[index].reshape(len(planes), -1)


def laplacian_symbol(grid: Grid) -> Array:
    """|k|^2, the eigenvalues of -Laplacian, in this rank's modes."""
    return reduce(np.add, on_local_modes(grid, [k**2 for k in wavenumbers(grid)]))


def stencil_symbol(grid: Grid) -> Array:
    """The eigenvalues of -Laplacian by finite differences: the sum of (2 sin(k h / 2) / h)^2."""
    along = zip(wavenumbers(grid), grid.spacings, strict=True)
    return reduce(
        np.add, on_local_modes(grid, [(2 * np.sin(k * h / 2) / h) ** 2 for k, h in along])
    )


def inverse_of(symbol: Array) -> Array:
    """The pseudo-inverse of a symbol: 1 / symbol where that is positive, and 0 elsewhere."""
    return (symbol > 0) / np.where(symbol > 0, symbol, 1)


def formula_symbol(grid: Grid, formula: Formula) -> Array:
    """A formula in k = |k| at this rank's modes. Raises an `InputError` unless it is finite."""
    k = np.sqrt(reduce(np.add, on_local_modes(grid, [k**2 for k in wavenumbers(grid)])))
    symbol: Array = evaluate(formula, {"k": k})
    with grid.ranks.failing_together():
        require_finite_symbol(k, symbol)
    return symbol


def require_finite_symbol(k: Array, symbol: Array) -> None:
    """Refuse an `operator` that has these values at these wavenumbers, unless all are finite."""
    if (broken := ~np.isfinite(symbol)).any():
        raise InputError(
            f"operator: is not finite at k = {k[broken].min():.4g}, which the grid reaches; "
            "make it finite for every k"
        )


def kernel_symbol(grid: Grid, kernel: Kernel, method: str) -> Array:
    """The eigenvalues of L on the box, with periodic or mirrored images beyond its walls.

    `method` is the key `symbol`: "exact" uses the Fourier transform of J, and "quadrature" samples
    J on the grid.
    """
    if method == "exact":
        # The result must not depend on how the modes are shared among ranks. So on a grid of
        # several blocks, all use one table that reaches the highest wavenumber of the whole grid.
        highest = math.sqrt(sum((k**2).max() for k in wavenumbers(grid)))
        k = np.sqrt(laplacian_symbol(grid))
        return kernel.exact_symbol(k, None if grid.local.is_one_block else highest)
    transform = sampled_transform(grid, kernel, *periods_and_modes(grid))
    # J*1 is the transform at k = 0, which the first rank holds.
    symbol = grid.ranks.allgather(transform.flat[0])[0] - transform
    return symbol if kernel.changes_sign else np.maximum(symbol, 0)


def sample_counts(grid: Grid, kernel: Kernel) -> list[int]:
    """The number of offsets 0, h, 2h, ... within the kernel's reach, along each axis.

    Raises an `InputError` if they are too many to sample.
    """
    counts = [int(kernel.reach / h * (1 + 1e-9)) + 1 for h in grid.spacings]
    if not grid.layouts[0].has_images:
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
    """The sum of h^d J(x) cos(k.x) over all offsets x of the grid, for each of these modes.

    Offsets beyond one period are included, so this is the transform of J summed over its images. A
    Gaussian is a product of one factor for each axis. Any other kernel is transformed along y and z
    first, and then along x, by blocks of columns.
    """
    if isinstance(kernel, Gaussian):
        factors = [
            _cosine_sum(along, 0, period)[np.abs(mode)]
            for (_, along), period, mode in zip(
                _gaussian_factors(grid, kernel), periods, modes, strict=True
            )
        ]
        return reduce(np.multiply, on_local_modes(grid, factors))
    columns = (
        grid.local.columns if grid.ranks.size > 1 else slice(0, math.prod(map(len, modes[1:])))
    )
    if isinstance(kernel, AnisotropicKernel):
        lines = _anisotropic_lines(grid, kernel, periods, _in_columns(modes, columns))
    else:
        modes = [np.abs(mode) for mode in modes]
        lines = _radial_lines(grid, kernel, periods, _in_columns(modes, columns))
    result = np.empty((len(modes[0]), lines.shape[1]))
    width = lines.shape[1] if grid.local.is_one_block else grid.partition.columns[0].stop
    for block in ranges(lines.shape[1], width):
        own = lines[:, block]
        sums = fft(own, axis=0).real if np.iscomplexobj(own) else _cosine_sum(own, 0, periods[0])
        result[:, block] = sums[modes[0]]
    return result if grid.ranks.size > 1 else result.reshape([*map(len, modes)])


def _radial_lines(
    grid: Grid, kernel: Kernel, periods: Sequence[int], columns: list[Array]
) -> Array:
    """A radial kernel's cosine sums over y and z, as [offset along x, column]."""
    lines = []
    for _, slab in _slabs(grid, kernel, math.prod(periods[1:])):
        for axis in range(1, grid.ndim):
            slab = _cosine_sum(slab, axis, periods[axis])
        lines.append(_select_columns(slab, columns))
    return np.concatenate(lines)


def sampled_second_moment(grid: Grid, kernel: Kernel) -> float:
    """The second moment of the kernel's samples on the grid.

    It is close to `kernel.second_moment` if the grid resolves the kernel.
    """
    if isinstance(kernel, Gaussian):
        factors = _gaussian_factors(grid, kernel)
        mass = math.prod(along.sum() for _, along in factors)
        return float(mass * sum((x**2 * along).sum() / along.sum() for x, along in factors))
    if isinstance(kernel, AnisotropicKernel):
        pieces = _anisotropic_slabs(grid, kernel)
        return float(sum((squared * slab).sum() for _, squared, slab in pieces))
    return float(sum((squared * slab).sum() for squared, slab in _slabs(grid, kernel)))


def _offsets(grid: Grid, kernel: Kernel) -> list[tuple[Array, Array]]:
    """The offsets x >= 0 along each axis, with quadrature weights that count -x as well."""
    indices = [np.arange(count) for count in sample_counts(grid, kernel)]
    return [(i * h, np.where(i, 2 * h, h)) for i, h in zip(indices, grid.spacings, strict=True)]


def _gaussian_factors(grid: Grid, kernel: Gaussian) -> list[tuple[Array, Array]]:
    """The offsets and weighted samples along each axis. J's samples are their outer product."""
    root = kernel(np.zeros(1))[0] ** (1 / grid.ndim)
    return [(x, root * w * kernel.shape(x / kernel.delta)) for x, w in _offsets(grid, kernel)]


def _slabs(grid: Grid, kernel: Kernel, plane: int = 1) -> Iterator[tuple[Array, Array]]:
    """Yield the squared distances and weighted samples of a radial kernel, a few x at a time.

    That bounds the memory. `plane` is the size of any larger array that the caller makes for each
    x.
    """
    (x, x_weights), *others = _offsets(grid, kernel)
    rows = max(1, SLAB_SAMPLES // max(plane, math.prod(len(y) for y, _ in others)))
    for start in range(0, len(x), rows):
        axes = [(x[start : start + rows], x_weights[start : start + rows]), *others]
        squared = reduce(np.add.outer, [offsets**2 for offsets, _ in axes])
        # J(0) cancels in L, and is infinite for a singular kernel, so it is left out.
        samples = np.where(squared > 0, kernel(np.sqrt(squared)), 0)
        yield squared, samples * reduce(np.multiply.outer, [weights for _, weights in axes])


def _anisotropic_slabs(
    grid: Grid, kernel: AnisotropicKernel, plane: int = 1
) -> Iterator[tuple[list[Array], Array, Array]]:
    """Like `_slabs`, for offsets of either sign. Each item begins with the offsets in cells."""
    first, *others = [np.arange(1 - count, count) for count in sample_counts(grid, kernel)]
    rows = max(1, SLAB_SAMPLES // max(plane, math.prod(map(len, others))))
    for start in range(0, len(first), rows):
        cells = list(np.ix_(first[start : start + rows], *others))
        offsets = [cell * h for cell, h in zip(cells, grid.spacings, strict=True)]
        squared = np.asarray(sum(offset**2 for offset in offsets))
        yield cells, squared, grid.cell_volume * np.where(squared > 0, kernel.at(offsets), 0)


def _anisotropic_lines(
    grid: Grid, kernel: AnisotropicKernel, periods: Sequence[int], columns: list[Array]
) -> Array:
    """An anisotropic kernel's FFT along y and z, as [offset along x modulo its period, column]."""
    lines = np.zeros((periods[0], len(columns[0]) if columns else 1), complex)
    for (first, *others), _, slab in _anisotropic_slabs(grid, kernel, math.prod(periods[1:])):
        if not np.isfinite(slab).all():
            raise InputError("kernel: is not finite at some offset of the grid; cut it off there")
        planes = np.zeros((len(slab), *periods[1:]))
        within = [cell % n for cell, n in zip(others, periods[1:], strict=True)]
        np.add.at(planes, (first - first.min(), *within), slab)
        waves = _select_columns(fftn(planes, axes=range(1, grid.ndim)), columns)
        np.add.at(lines, first.ravel() % periods[0], waves)
    return lines


def _cosine_sum(samples: Array, axis: int, period: int) -> Array:
    """The sum over m of samples[m] cos(2 pi j m / period) along an axis, for j <= period / 2."""
    along = np.moveaxis(samples, axis, -1)
    folded = np.zeros((*along.shape[:-1], period))
    for start in range(0, along.shape[-1], period):
        image = along[..., start : start + period]
        folded[..., : image.shape[-1]] += image
    return np.moveaxis(rfft(folded).real, -1, axis)
