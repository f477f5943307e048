"""The error and the warning that users see, and helpers for wording their messages."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The error raised when a case, config or file cannot be used.

    It is a `ValueError`. Its message has a line for each problem, which names the key or file and
    says what to change.

    Examples
    --------
    >>> from nchlib import Case, InputError
    >>> try:
    ...     Case(epsilon=0.05, initial="random", t_end=1, mobilty=2)
    ... except InputError as error:
    ...     print(error)
    mobilty: unknown key; did you mean 'mobility'?
    """

    def within(self, place: str) -> "InputError":
        """Return a copy of the error with `place`, such as a file's name, before each line."""
        return InputError("\n".join(f"{place}: {line}" for line in str(self).splitlines()))


class RunWarning(UserWarning):
    """The warning issued when a run goes ahead, but its case or result needs a second look.

    Typical causes are a grid too coarse for the interface, a `dt` that had to shrink, and an error
    larger than `accuracy`. It is a `UserWarning`, so the `warnings` module can silence it or turn
    it into an error.

    Examples
    --------
    >>> import warnings
    >>> import nchlib
    >>> case = nchlib.Case(epsilon=0.5, n=16, initial="0.1*cos(pi*x)", t_end=0.01, dt=0.003)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", nchlib.RunWarning)
    ...     run = nchlib.simulate(case)
    >>> print(caught[0].message)
    dt: 0.003 does not divide t_end = 0.01, so it shrinks to 0.0025 [accept: shrunk_dt]
    """


def warn(message: str) -> None:
    """Issue a `RunWarning`, attributed to the nearest calling line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("nchlib."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RunWarning, stacklevel=level)


def percent(share: float) -> str:
    """Format a fraction as a percentage with two digits, or like 1.0e-04 if it is below 0.1%."""
    return f"{float(f'{100 * share:.2g}'):g}%" if share >= 1e-3 or not share else f"{share:.1e}"


def suggestion(word: object, known: Iterable[str]) -> str:
    """The advice for an unknown word: the nearest of the `known` words, or else all of them."""
    known = list(known)
    near = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.7)
    return f"did you mean '{near[0]}'?" if near else f"choose from {', '.join(known)}"


def excerpt(value: object, length: int = 60) -> str:
    """The `repr` of a value for use in a message, cut to `length` characters."""
    text = repr(value)
    return text if len(text) <= length else text[: length - 3] + "..."
