"""Compile the fused loops for one potential, depth and precision, and cache them on disk."""

import hashlib
import logging
import types
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_name

from nchlib.equation.potentials import Potential
from nchlib.formulas.derivative import with_itself
from nchlib.formulas.formula import Formula
from nchlib.loops import newton, simd, stages, step
from nchlib.loops.newton import NewtonLoops
from nchlib.loops.step import Loops

# Sums may be reordered, but NaN and infinity keep their meaning, since divergence shows by them.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "nogil": True}
_SCALAR_NAMES = {
    name: getattr(simd, name)
    for name in ("combine_at", "products_at", "minimum", "maximum", "where", "log", "sech", "erf")
}
_SIMD_SOURCE = Path(simd.__file__).read_bytes()

real, flag, multiplicity = numba.float64, numba.boolean, numba.uint8[::1]

log = logging.getLogger("nchlib")
_loaded: dict[str, Callable[..., Any]] = {}


def is_switched_off() -> bool:
    """By NUMBA_DISABLE_JIT. The fused loops cannot run as plain Python, so NumPy's must serve."""
    return bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]


def _types(depth: int, dtype: np.dtype, forced: bool) -> tuple[Any, ...]:
    array = numba.from_dtype(dtype)[::1]
    history, weights = numba.types.UniTuple(array, depth), numba.types.UniTuple(real, depth)
    modes = (history, array, array if forced else numba.none, array, array, multiplicity)
    return array, history, weights, modes


@lru_cache(maxsize=64)
def compiled_newton_loops(
    bulk: Potential, depth: int, dtype: np.dtype, forced: bool
) -> NewtonLoops:
    array, history, weights, modes = _types(depth, dtype, forced)
    result = newton.numpy_loops(bulk)._replace(
        begin=_compile(newton.begin_fused, (*modes, array, array, weights, weights, *[real] * 5)),
        update_direction=_compile(newton.update_direction_fused, (array, array, real)),
        scale=_compile(newton.scale_fused, (array, array, real)),
        step_along=_compile(newton.step_along_fused, (*[array] * 5, multiplicity, real)),
    )
    if not bulk.compilable:
        return result
    signature = (history, weights, real, numba.typeof(bulk.parameters), array, array)
    return result._replace(linearise=_compile(newton.linearise_fused, signature, bulk.function))


@lru_cache(maxsize=64)
def compiled_loops(bulk: Potential, depth: int, dtype: np.dtype, forced: bool) -> Loops:
    array, history, weights, modes = _types(depth, dtype, forced)
    constants = numba.typeof(bulk.parameters)
    result = step.numpy_loops(bulk)._replace(
        square_sums=_compile(step.square_sums_fused, (history, weights, weights, real)),
        predict=_compile(step.predict_fused, (*modes, weights, real, real)),
        solve=_compile(step.solve_fused, (*modes, weights, weights, flag, *[real] * 5)),
        motion=_compile(step.motion_fused, (array, array, array, multiplicity)),
    )
    if not bulk.compilable:
        return result
    extrapolate_types = (history, weights, real, constants, array)
    return result._replace(
        extrapolate=_compile(step.extrapolate_fused, extrapolate_types, bulk.function),
        measure=_compile(step.measure_fused, (array, constants), bulk.function),
    )


@lru_cache(maxsize=64)
def compiled_respond(depth: int, dtype: np.dtype, forced: bool) -> Callable[..., Any]:
    _, _, weights, modes = _types(depth, dtype, forced)
    return _compile(step.respond_fused, (*modes, weights, weights, *[real] * 4))


@lru_cache(maxsize=64)
def compiled_mobility_loops(mobility: Formula, depth: int, dtype: np.dtype) -> tuple[Any, Any]:
    """`extrapolate`, to store M; and `potential_modes`."""
    array, history, weights, _ = _types(depth, dtype, False)
    signature = (history, weights, real, numba.typeof(()), array)
    return (
        _compile(step.extrapolate_fused, signature, with_itself(mobility)),
        _compile(step.potential_modes_fused, (history, array, array, weights, real, real, array)),
    )


@lru_cache(maxsize=64)
def compiled_stage_loops(bulk: Potential, dtype: np.dtype, terms: int) -> tuple[Any, ...]:
    """A `blend` for each number of terms, `weighted_square`, and `extrapolate` from one level."""
    array, one, weight, _ = _types(1, dtype, False)
    blends = {
        count: _compile(stages.blend_fused, (array, *[_types(count, dtype, False)[1]] * 2))
        for count in range(2, terms + 1)
    }
    square = _compile(stages.weighted_square_fused, (array, array, multiplicity))
    signature = (one, weight, real, numba.typeof(bulk.parameters), array)
    slope = bulk.compilable and _compile(step.extrapolate_fused, signature, bulk.function)
    return blends, square, slope


def _compile(loop: Any, signature: tuple[Any, ...], potential: Any = None) -> Callable[..., Any]:
    # Each variant gets a name, and so a cache file, of its own: numba does not notice changes to
    # what a loop calls, and jobs that add to one cache index at once can mix up its entries.
    code = potential and potential.__code__
    body = code and (code.co_code, code.co_consts, code.co_names)
    identity = repr((str(signature), body, get_host_cpu_name(), sorted(_FAST_MATH)))
    name = f"{loop.__name__}_{hashlib.sha256(identity.encode() + _SIMD_SOURCE).hexdigest()[:16]}"
    if name not in _loaded:
        names = dict(_SCALAR_NAMES)
        if potential is not None:
            inlined = numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"})
            names["potential"] = inlined(_rebound(potential, "potential", _SCALAR_NAMES))
        dispatcher = _cached(_rebound(loop, name, names), signature)
        _loaded[name] = dispatcher.get_overload(signature)  # skips the look-up by type
    return _loaded[name]


def _cached(function: Any, signature: tuple[Any, ...]) -> Any:
    try:
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):
            raise
        except Exception as error:  # unpickling a damaged file raises almost anything
            emptied = numba.njit(cache=True, **_OPTIONS)(function)
            emptied.recompile()  # which forgets what was cached
            log.warning(
                f"numba's cache in {emptied.stats.cache_path} has a damaged file "
                f"({type(error).__name__}); compiling it again"
            )
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):  # nowhere to keep a cache, or no room in it
        return numba.njit(signature, **_OPTIONS)(function)


def _rebound(function: Any, name: str, names: dict[str, Any]) -> Any:
    """A copy of the function under another name, with some of its globals replaced."""
    copy = types.FunctionType(function.__code__, function.__globals__ | names, name)
    copy.__qualname__ = name
    return copy
