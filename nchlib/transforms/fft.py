"""Orthonormal transforms that write into given arrays, by ducc0 if installed and else by SciPy.

Each call uses one thread, because the last bits of ducc0's results depend on how it shares out the
work. `threads.py` runs several calls at once instead.
"""

import os
from typing import Protocol

from nchlib.case.values import choice
from nchlib.clock import late_import
from nchlib.errors import InputError
from nchlib.extras import optional
from nchlib.grid import Array

Axes = tuple[int, ...]
BACKEND_VARIABLE = "NCHLIB_BACKEND"


def requested_backend() -> str:
    """The value of the environment variable NCHLIB_BACKEND.

    `auto`, the default, compiles the loops if a run is long enough to repay that. `compiled` does
    so however short the run. `numpy` uses NumPy and SciPy alone, without numba or ducc0.
    """
    try:
        return choice(os.environ.get(BACKEND_VARIABLE) or "auto", ("auto", "compiled", "numpy"))
    except InputError as error:
        raise error.within(BACKEND_VARIABLE) from None


class Transforms(Protocol):
    """What nchlib needs of an FFT library. Each method transforms along `axes`, into `out`."""

    name: str

    def rfft(self, real: Array, axes: Axes, out: Array) -> None:
        """The Fourier transform of real values, with half of the modes along the last of `axes`."""

    def irfft(self, modes: Array, axes: Axes, out: Array) -> None:
        """The inverse of `rfft`. It may overwrite `modes`."""

    def fft(self, values: Array, axes: Axes, out: Array, forward: bool) -> None:
        """The complex Fourier transform, or its inverse. `out` may be `values` itself."""

    def dct(self, values: Array, axes: Axes, out: Array, kind: int) -> None:
        """The cosine transform of type `kind`. Type 3 inverts type 2, and type 1 inverts itself."""

    def dst(self, values: Array, axes: Axes, out: Array, kind: int) -> None:
        """The sine transform of type `kind`, with the same inverses as for `dct`."""


class _Ducc:
    """`Transforms` by ducc0, which writes straight into `out`."""

    name = "ducc0"

    def __init__(self) -> None:
        self._fft = late_import("ducc0").fft

    # Arguments go by position, which ducc0 parses faster; 1 selects the orthonormal scaling.
    def rfft(self, real: Array, axes: Axes, out: Array) -> None:
        self._fft.r2c(real, axes, True, 1, out)

    def irfft(self, modes: Array, axes: Axes, out: Array) -> None:
        self._fft.c2r(modes, axes, out.shape[axes[-1]], False, 1, out, 1, True)

    def fft(self, values: Array, axes: Axes, out: Array, forward: bool) -> None:
        self._fft.c2c(values, axes, forward, 1, out)

    def dct(self, values: Array, axes: Axes, out: Array, kind: int) -> None:
        self._fft.dct(values, kind, axes, 1, out)

    def dst(self, values: Array, axes: Axes, out: Array, kind: int) -> None:
        self._fft.dst(values, kind, axes, 1, out)


class _SciPy:
    """`Transforms` by scipy.fft, whose results are copied into `out`."""

    name = "scipy"

    def __init__(self) -> None:
        self._fft = late_import("scipy.fft")

    def rfft(self, real: Array, axes: Axes, out: Array) -> None:
        out[...] = self._fft.rfftn(real, axes=axes, norm="ortho")

    def irfft(self, modes: Array, axes: Axes, out: Array) -> None:
        out[...] = self._fft.irfftn(modes, [out.shape[axis] for axis in axes], axes, "ortho")

    def fft(self, values: Array, axes: Axes, out: Array, forward: bool) -> None:
        transform = self._fft.fftn if forward else self._fft.ifftn
        out[...] = transform(values, axes=axes, norm="ortho")

    def dct(self, values: Array, axes: Axes, out: Array, kind: int) -> None:
        out[...] = self._fft.dctn(values, kind, axes=axes, norm="ortho")

    def dst(self, values: Array, axes: Axes, out: Array, kind: int) -> None:
        out[...] = self._fft.dstn(values, kind, axes=axes, norm="ortho")


def transforms() -> Transforms:
    """The transforms of ducc0, unless it is missing or NCHLIB_BACKEND is `numpy`; else SciPy's."""
    if requested_backend() != "numpy" and optional("ducc0"):
        return _Ducc()
    return _SciPy()


def fast_length(at_least: int) -> int:
    """The least length from `at_least` on that has no prime factor above 5, so its FFT is fast."""
    length = at_least
    while pow(30, 64, length):  # exactly such lengths divide a high power of 2 * 3 * 5
        length += 1
    return length
