"""The errors that users are meant to read."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A case, config or file cannot be used. The message names the key or file, and the cure."""

    def within(self, place: str) -> "InputError":
        """The same error, with each of its lines saying where it was found."""
        return InputError("\n".join(f"{place}: {line}" for line in str(self).splitlines()))


class RunWarning(UserWarning):
    """Something about a case or its result deserves a second look."""


def suggestion(word: object, known: Iterable[str]) -> str:
    """'did you mean ...?' if a known word is near, and otherwise the list of them."""
    known = list(known)
    near = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.7)
    return f"did you mean '{near[0]}'?" if near else f"choose from {', '.join(known)}"


def excerpt(value: object, length: int = 60) -> str:
    """A value as it appears in a message: quoted, on one line, and short."""
    text = repr(value)
    return text if len(text) <= length else text[: length - 3] + "..."
