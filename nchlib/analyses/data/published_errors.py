"""A user's table of published errors, for the option `compare`, and the runs that its rows mean."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from nchlib.analyses.data.cells import gap
from nchlib.case import values
from nchlib.case.case import Case
from nchlib.clock import late_import
from nchlib.errors import InputError, excerpt, suggestion
from nchlib.geometry.geometry import geometry_of
from nchlib.results.plan import Label

Setting = tuple[Mapping[str, Label], Case]  # the swept values of a run, and its case


class PublishedError(NamedTuple):
    """One row of the table."""

    place: str  # the file's name and the row's number
    cells: dict[str, str]  # the text that it has for each key
    error: float
    rate: float  # NaN if the row has none
    runs: list[int]  # the indices of the runs that it matches


def read_published(
    path: str, runs: Sequence[Setting], sizes: Sequence[str]
) -> list[PublishedError]:
    """Read the rows that have an error, and match each to the runs that have its values.

    The table needs one of the columns `sizes`. Raises `InputError` if it is malformed, if two rows
    match one run, or if no row matches any.
    """
    table = late_import("nchlib.storage.users_tables").UsersTable(path)
    error_column, rate_column = table.require("error"), table.find("rate") or table.find("order")
    known = [_known_values(*run, sizes) for run in runs]
    names = {values.spelling(name): name for each in known for name in each}
    keys = {}
    for column in table.columns:
        # A parameter that is called `rate`, but is not swept, does not claim the column of rates.
        is_result = column in (error_column, rate_column) and column not in runs[0][0]
        if values.spelling(column) in names and not is_result:
            keys[names[values.spelling(column)]] = table.cells(column)
        elif column not in (error_column, rate_column):
            cure = suggestion(column, [*runs[0][0], *sizes, "error", "rate"])
            raise InputError(f"{path}: the column {excerpt(column)} is not a key; {cure}")
    if not keys.keys() & sizes:
        raise InputError(f"{path}: has no column {' or '.join(sizes)}; add one")
    errors = table.numbers(error_column)
    rates = table.numbers(rate_column) if rate_column else [math.nan] * len(errors)
    found, taken = [], dict[int, int]()
    for row, error, rate in zip(table.rows, errors, rates, strict=True):
        if math.isnan(error):
            continue
        if error < 0:
            raise InputError(
                f"{table.place(row, error_column)}: is negative; give the error itself"
            )
        cells = {key: column[row] for key, column in keys.items()}
        matched = set(range(len(runs)))
        for key, cell in cells.items():
            matched &= _matching(key, cell, [each.get(key, [None]) for each in known])
        for index in matched:
            if taken.setdefault(index, row) != row:
                raise InputError(
                    f"{table.place(row)}: means the same run as row {taken[index]}; remove one, "
                    "or add a column for the key that tells them apart"
                )
        place = f"{table.path.name}, row {row}"
        found.append(PublishedError(place, cells, float(error), float(rate), sorted(matched)))
    if not taken:
        example = ", ".join(f"{key} = {known[0].get(key, [None])[-1]}" for key in keys)
        raise InputError(f"{path}: no row with an error matches a run; the first run has {example}")
    return found


def _known_values(
    labels: Mapping[str, Label], case: Case, sizes: Sequence[str]
) -> dict[str, list[Any]]:
    """For each key, what a cell may say of this run: its swept value, or that of its case.

    A key that the run does not sweep has None for the former, which an empty cell matches.
    """
    resolved = case.to_dict() | dict(case.parameters or {})
    if "h" in sizes:
        resolved["h"] = max(geometry_of(case).spacings)
    found = {key: [labels.get(key), value] for key, value in resolved.items()}
    # A step that had to shrink is no longer the one that was asked for.
    return found | {key: [resolved[key]] for key in sizes}


def _matching(key: str, cell: str, candidates: list[list[Any]]) -> set[int]:
    """The indices of the runs with a value that the cell means. Only the nearest number counts."""
    gaps = [min(gap(key, cell, value) for value in some) for some in candidates]
    return {index for index, each in enumerate(gaps) if each <= min(gaps) + 1e-9 < math.inf}
