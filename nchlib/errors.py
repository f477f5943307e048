"""The errors that users are meant to read."""

import difflib
import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A case, config or file cannot be used. The message names the key or file, and the cure."""

    def within(self, place: str) -> "InputError":
        """The same error, with each of its lines saying where it was found."""
        return InputError("\n".join(f"{place}: {line}" for line in str(self).splitlines()))


class RunWarning(UserWarning):
    """Something about a case or its result deserves a second look."""


def warn(message: str) -> None:
    """Issue a `RunWarning` in the name of the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("nchlib."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RunWarning, stacklevel=level)


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%" if share >= 1e-3 else f"{share:.1e}"


def suggestion(word: object, known: Iterable[str]) -> str:
    """'did you mean ...?' if a known word is near, and otherwise the list of them."""
    known = list(known)
    near = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.7)
    return f"did you mean '{near[0]}'?" if near else f"choose from {', '.join(known)}"


def excerpt(value: object, length: int = 60) -> str:
    """A value as it appears in a message: quoted, on one line, and short."""
    text = repr(value)
    return text if len(text) <= length else text[: length - 3] + "..."
