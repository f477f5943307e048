"""Whether a cell of a user's table means the value that a run has for a key."""

import math
import re
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any

from nchlib.case import values
from nchlib.errors import InputError

# A printed number stands for one that rounds to it, if they differ by no more than this fraction.
# So 7.81e-4 means a step of 7.8125e-4, but 1e-3 does not mean 1.25e-3.
MOST_ROUNDING = 5e-3
SAME_VALUE = 1e-6  # the relative distance within which a cell names a swept number beyond doubt


def is_label(written: Any, label: Any) -> bool:
    """Whether a user's cell or option names this swept value, however it is spelt."""
    return gap("", str(written).strip(), label) <= SAME_VALUE


def gap(key: str, cell: str, value: Any) -> float:
    """How far a cell is from a value, relative to it: 0 if equal, infinite if it means another."""
    word = values.spelling(cell)
    if value is None:
        is_same = word in ("", "none", "null", "nan")
    elif isinstance(value, bool):
        is_same = values.SWITCHES.get(word) is value
    elif key == "n" and re.fullmatch(
        r"[\[(]?\d+(\s*[x\N{MULTIPLICATION SIGN},]\s*\d+)+[\])]?", cell
    ):
        counts = [*map(int, re.findall(r"\d+", cell))]
        is_same = counts == value or {*counts} == {value if isinstance(value, int) else None}
    elif isinstance(value, int | float):
        return _gap_of_number(cell, value)
    else:
        is_same = "".join(cell.split()) == "".join(str(value).split())
        if isinstance(value, str) and value.isidentifier():  # a name, such as SAV-CN for sav_cn
            is_same |= cell[:1].isalpha() and bool(values.find_choice(cell, [value]))
    return 0.0 if is_same else math.inf


def _gap_of_number(cell: str, value: float) -> float:
    """`gap` for a number. The cell may hold arithmetic, such as 1/64."""
    try:
        apart = abs(values.number(cell) - value)
    except InputError:
        return math.inf
    allowed = 1e-9 * abs(value)
    if isinstance(value, float):
        with suppress(InvalidOperation):
            last_digit = float(Decimal(1).scaleb(int(Decimal(cell).as_tuple().exponent)))
            allowed += min(last_digit / 2, MOST_ROUNDING * abs(value))
    return apart / (abs(value) or 1) if apart <= allowed else math.inf
