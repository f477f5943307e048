"""On several ranks, a user's scheme has only some rows of each field.

A mean or a shift of those would be wrong without a sign, so its arrays refuse all but work node by
node. This catches slips; `np.asarray` gets past it.
"""

from typing import Any, NoReturn

import numpy as np

from nchlib.errors import InputError

NODE_BY_NODE = """
    where clip copy zeros_like ones_like empty_like full_like broadcast_to broadcast_arrays shape
    ndim real imag round around nan_to_num polyval isclose select interp piecewise sinc result_type
    copyto
"""


def _refuse(name: str) -> NoReturn:
    raise InputError(
        f"scheme: {name} would see only one rank's rows; use eq.integral, eq.extremes and the "
        "operators of eq, or run on one process"
    )


class Rows(np.ndarray):
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.signature:
            _refuse("a sum, mean or extreme")
        return guarded(ufunc(*bare(inputs), **bare(options)))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function.__name__ not in NODE_BY_NODE.split():
            _refuse(f"`{function.__name__}`")
        return guarded(function(*bare(arguments), **bare(options)))


def bare(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: bare(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(bare, value))
    return np.asarray(value) if isinstance(value, Rows) else value


def guarded(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(guarded, value))
    return value.view(Rows) if isinstance(value, np.ndarray) and value.ndim else value


class Guarded:
    """An `Equation` that takes and gives such arrays."""

    def __init__(self, equation: Any) -> None:
        vars(self)["_equation"] = equation

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._equation, name, value)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._equation, name)
        if not callable(found):
            return guarded(found)
        return lambda *given, **named: guarded(found(*bare(given), **bare(named)))
