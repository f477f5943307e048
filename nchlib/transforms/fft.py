"""Orthonormal transforms into given arrays: ducc0 where it is installed, and SciPy otherwise.

Each call uses one thread, because ducc0's last bits depend on how it shares out the work.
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
    """`auto`; `compiled`, for numba however short the run; or `numpy`, for NumPy and SciPy."""
    try:
        return choice(os.environ.get(BACKEND_VARIABLE) or "auto", ("auto", "compiled", "numpy"))
    except InputError as error:
        raise error.within(BACKEND_VARIABLE) from None


class Transforms(Protocol):
    name: str

    def rfft(self, real: Array, axes: Axes, out: Array) -> None: ...

    def irfft(self, modes: Array, axes: Axes, out: Array) -> None:
        """May overwrite `modes`."""

    def fft(self, values: Array, axes: Axes, out: Array, forward: bool) -> None: ...

    def dct(self, values: Array, axes: Axes, out: Array, kind: int) -> None: ...

    def dst(self, values: Array, axes: Axes, out: Array, kind: int) -> None: ...


class _Ducc:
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
    if requested_backend() != "numpy" and optional("ducc0"):
        return _Ducc()
    return _SciPy()


def fast_length(at_least: int) -> int:
    """The first length from here with no prime factor above 5."""
    length = at_least
    while pow(30, 64, length):
        length += 1
    return length
