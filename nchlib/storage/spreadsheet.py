"""CSV in which text stays text when a spreadsheet opens it."""

import re
from typing import Any

import pandas as pd

from nchlib.case.initial_keys import is_field_file

FORMULA_KEYS = ("initial", "initial_map", "exact", "source", "kernel", "potential", "mobility")
_COMPUTED = re.compile(r"[-+=@\t\r]")  # how a cell begins that a spreadsheet takes for its formula
_DATE = re.compile(r"\d+[-/]\d+")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def csv_text(table: pd.DataFrame) -> str:
    """The table in full precision, and without its index."""
    safe = table.copy()
    for place, (name, column) in enumerate(table.items()):
        if column.dtype.kind not in "biufcmM":
            safe.isetitem(place, [_as_text(value, name) for value in column.astype(object)])
    return safe.to_csv(index=False, header=[_as_text(str(name)) for name in table.columns])


def _as_text(value: Any, column: Any = None) -> Any:
    """In a form that a case still takes as the same value: -phi^2 becomes (-phi^2)."""
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    if not (_COMPUTED.match(value) or (column in FORMULA_KEYS and _DATE.fullmatch(value))):
        return value
    if column == "initial" and is_field_file(value):
        return f"./{value}"
    return f"({value})" if column in FORMULA_KEYS else f" {value}"
