"""The guards on the arrays that a user's scheme or term receives under MPI.

There, its code sees only one rank's rows of each field. A mean or a shift of those rows would be
wrong without any sign of it, so its arrays refuse such operations. The guards only catch mistakes:
`np.asarray` returns an array without them.
"""

from typing import Any, NoReturn

import numpy as np

from nchlib.errors import InputError

# The NumPy functions that are allowed besides elementwise ufuncs, since they work node by node.
NODE_BY_NODE = """
    where clip copy zeros_like ones_like empty_like full_like broadcast_to broadcast_arrays shape
    ndim real imag round around nan_to_num polyval isclose select interp piecewise sinc result_type
    copyto
"""


class OneRankError(InputError):
    """Raised for an operation that would need the rows of the other ranks."""


def _refuse(name: str) -> NoReturn:
    raise OneRankError(
        f"scheme: {name} would see only one rank's rows; use eq.integral, eq.extremes and the "
        "operators of eq, or run on one process"
    )


class LocalRows(np.ndarray):
    """One rank's rows of a field, as an array that allows only operations node by node."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.signature:
            _refuse("a sum, mean or extreme")
        return guarded(ufunc(*unguarded(inputs), **unguarded(options)))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function.__name__ not in NODE_BY_NODE.split():
            _refuse(f"`{function.__name__}`")
        return guarded(function(*unguarded(arguments), **unguarded(options)))


def unguarded(value: Any) -> Any:
    """The value with every `LocalRows` as a plain array, also inside lists, tuples and dicts."""
    if isinstance(value, dict):
        return {key: unguarded(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(unguarded, value))
    return np.asarray(value) if isinstance(value, LocalRows) else value


def guarded(value: Any) -> Any:
    """The value with every array viewed as `LocalRows`, also inside lists and tuples."""
    if type(value) in (list, tuple):
        return type(value)(map(guarded, value))
    return value.view(LocalRows) if isinstance(value, np.ndarray) and value.ndim else value


class GuardedEquation:
    """A proxy of a `UserEquation` whose methods and attributes take and return `LocalRows`."""

    def __init__(self, eq: Any) -> None:
        vars(self)["_equation"] = eq

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._equation, name, value)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._equation, name)
        if not callable(found):
            return guarded(found)
        return lambda *given, **named: guarded(found(*unguarded(given), **unguarded(named)))
