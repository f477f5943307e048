"""Read a user's table with named columns, as a spreadsheet, pandas, R or an editor saves it.

Tables of cases, published values and measured data all come through here, so that a bad cell is
always named by its file, row and column.
"""

import csv
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nchlib.case.text import read_text
from nchlib.case.values import spelling
from nchlib.errors import InputError, excerpt
from nchlib.grid import Array
from nchlib.initial.readers.text_cells import SEPARATORS, SPACES, parse_number

MAX_BYTES = 64 * 2**20
WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_COMMENT = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?])')  # #N/A and #DIV/0! are failed cells
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # a line that Excel understands
_WITH_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_WITH_POINT = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[,.]\d{3}")  # 1,000 may be one, or a thousand
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}|\d{1,2}[-/. ]+(?i:jan|feb|mar|apr|may|jun)")

Rows = dict[int, list[str]]  # the cells of each row, by its number as a spreadsheet shows it


class UsersTable:
    """A table from a CSV or TSV file. `columns` holds its headings, and `rows` its cells as text.

    Numbers with a decimal comma have been rewritten with a point. Empty rows, comments, a title
    above the headings and an unnamed index column are left out.
    """

    def __init__(self, path: str | Path) -> None:
        """Read the file, or raise an `InputError` that says where it is wrong."""
        self.path = Path(path)
        if self.path.suffix.lower() in WORKBOOKS:
            raise InputError(f"{path}: is a workbook; save the sheet as CSV")
        text = _INVISIBLE.sub("", read_text(self.path, MAX_BYTES, lenient=True))
        if "\0" in text:
            raise InputError(f"{path}: is not text; save it as CSV")
        try:
            self._separator, self.rows = _split(text)
        except csv.Error as error:
            raise InputError(f"{path}: {error}; save it again as CSV") from None
        self.columns = self._take_headings()
        if not self.rows:
            raise InputError(f"{path}: has no rows below its headings; add one")
        self._settle_decimal_marks()

    def place(self, row: int, column: str | None = None) -> str:
        """The file, row and column, as they begin an error message."""
        return f"{self.path}, row {row}" + (f", column {excerpt(column)}" if column else "")

    def find(self, name: str) -> str | None:
        """The heading that spells this name, whatever its case; None if there is none."""
        return next((column for column in self.columns if spelling(column) == spelling(name)), None)

    def require(self, name: str) -> str:
        """The heading that spells this name. Raises `InputError` if there is none."""
        if column := self.find(name):
            return column
        found = ", ".join(map(excerpt, self.columns))
        raise InputError(f"{self.path}: has no column {name!r}, only {found}; rename one")

    def cells(self, column: str) -> dict[int, str]:
        """The text of each cell in a column, by the number of its row."""
        index = self.columns.index(column)
        return {row: cells[index] for row, cells in self.rows.items()}

    def numbers(self, column: str, allow_empty: bool = True) -> Array:
        """A column as numbers. An empty cell, a dash or a word such as NA is NaN, if allowed."""
        found = []
        for row, cell in self.cells(column).items():
            value = math.nan if cell in ("-", "--", "\N{EM DASH}") else parse_number(cell)
            if value is None or math.isinf(value) or (math.isnan(value) and not allow_empty):
                cure = "write it like 1.5e-3" + ", or leave the cell empty" * allow_empty
                shown = f"{excerpt(cell)} is not a number" if cell else "is empty"
                raise InputError(f"{self.place(row, column)}: {shown}; {cure}")
            found.append(value)
        return np.array(found)

    def _take_headings(self) -> list[str]:
        """Remove the headings from `rows` and return them. Every row gets one cell for each."""
        if not self.rows:
            raise InputError(f"{self.path}: is empty; write the columns' names in its first row")
        widest = max(sum(map(bool, cells)) for cells in self.rows.values())
        for row in list(self.rows):
            names = self.rows.pop(row)
            # A title has one cell. So has the heading of one column that an index precedes.
            if sum(map(bool, names)) > 1 or widest == 1 or (widest == 2 and not names[0]):
                break
        if numeric := [name for name in names if re.match(r"[-+]?[.,]?\d", name)]:
            cause = f"{excerpt(numeric[0])} is no name of a column"
            raise InputError(f"{self.place(row)}: {cause}; begin with a row of names")
        width = max(map(len, [names, *self.rows.values()]))
        names += [""] * (width - len(names))
        rows = {row: cells + [""] * (width - len(cells)) for row, cells in self.rows.items()}
        for index, name in enumerate(names):
            filled = {row: cells[index] for row, cells in rows.items() if cells[index]}
            is_index = index == 0 and all(map(str.isdigit, filled.values()))
            if name and spelling(name) in map(spelling, names[:index]):
                raise InputError(f"{self.place(row, name)}: is there twice; keep one")
            if not name and filled and not is_index:
                raise InputError(
                    f"{self.place(min(filled))}, column {index + 1}: {excerpt(filled[min(filled)])}"
                    " has no heading; name the column, or put quotes around a cell with a comma"
                )
        named = [index for index, name in enumerate(names) if name]
        self.rows = {row: [cells[index] for index in named] for row, cells in rows.items()}
        return [names[index] for index in named]

    def _matching(self, pattern: re.Pattern[str]) -> Iterator[tuple[str, str]]:
        """Yield the place and the text of each cell that has this form."""
        for row, cells in self.rows.items():
            for column, cell in zip(self.columns, cells, strict=True):
                if pattern.fullmatch(cell):
                    yield self.place(row, column), cell

    def _settle_decimal_marks(self) -> None:
        """Turn decimal commas into points, and refuse any cell that could be misread."""
        for place, cell in self._matching(_DATE):
            cure = "if a spreadsheet made it from a fraction, write that as a decimal number"
            raise InputError(f"{place}: {excerpt(cell)} is a date; {cure}")
        commas, points = (list(self._matching(form)) for form in (_WITH_COMMA, _WITH_POINT))
        # Semicolons separate the cells wherever the comma is the decimal mark.
        is_sure = self._separator == ";" or any(not _THOUSANDS.fullmatch(c) for _, c in commas)
        if commas and (points or not is_sure):
            place, cell = min(commas, points or commas, key=len)[0]
            cure = "use one decimal mark throughout, and no separator of thousands"
            raise InputError(f"{place}: {excerpt(cell)} can be read in two ways; {cure}")
        for cells in self.rows.values():
            cells[:] = [c.replace(",", ".") if _WITH_COMMA.fullmatch(c) else c for c in cells]


def _split(text: str) -> tuple[str, Rows]:
    """Return the separator of the cells, and the rows that are neither empty nor comments."""
    lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    if declared := _DECLARED_SEPARATOR.fullmatch(lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator_of([line for line in lines if line.strip()])
    if separator == SPACES:
        lines = [" ".join(line.split()) for line in lines]
    # An empty line ends the text, unless an open quotation mark swallows it with all the rest.
    reader = list(
        csv.reader(
            io.StringIO("\n".join([*lines, "\n"])), delimiter=separator, skipinitialspace=True
        )
    )
    if reader[-1]:
        raise csv.Error(f"the quotation mark in row {len(reader)} is never closed")
    rows = {
        row: [cell.replace("\N{MINUS SIGN}", "-").strip() for cell in cells]
        for row, cells in enumerate(reader, start=1)
    }
    return separator, {row: cells for row, cells in rows.items() if any(cells)}


def _separator_of(lines: list[str]) -> str:
    """The separator of the cells, judged by the headings and any title above them.

    Headings hold no decimal commas or formulas, so any separator in them is a true one.
    """
    top = [re.sub(r'"[^"]*"', "x", line) for line in lines[:4]]
    for separator in SEPARATORS:
        # A title may contain any punctuation, so the line after it must have the separator too.
        if any(separator in line for line in top[1:]) and any(
            separator in line and not re.search(r"(?<![\w.])\d", line) for line in top
        ):
            return separator
    if marks := [mark for mark in SEPARATORS if top and mark in top[0]]:
        return marks[0]
    widths = {len(line.split()) for line in top}
    return SPACES if len(widths) == 1 and widths != {1} else "\t"  # the latter is one column
