"""Write a table as CSV in full precision, and rounded as Markdown, LaTeX and HTML."""

import html
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from nchlib.plots.latex import latex_number, latex_text
from nchlib.plots.marks import TEXT_COLUMNS, text_colour
from nchlib.plots.style import digits_apart, number
from nchlib.storage.atomic import replacing
from nchlib.storage.spreadsheet import csv_text

DIGITS = 5  # the significant digits of a column that has no entry in FORMATS
# The number format of nchlib's own columns, chosen by the last word of the column's name.
FORMATS = {
    **dict.fromkeys(("error", "limit", "distance", "rise", "drift", "deviation"), ".2e"),
    **dict.fromkeys(("rate", "percent"), ".2f"),
    **dict.fromkeys(("seconds", "speedup", "iterations", "step"), ".3g"),
    **dict.fromkeys(("exponent", "low", "high"), ".3f"),
    "energy": ".6g",
}
INTERVAL = ("low", "high", "value", "threshold")  # the ends of an interval, and what lies in it
_STYLE = (
    "body {font: 14px sans-serif} table {border-collapse: collapse} "
    "th, td {padding: 3px 10px; border-bottom: 1px solid #ddd; text-align: right}"
)


class Rounding(NamedTuple):
    """How the numbers of a table are rounded for reading."""

    swept: Collection[str] = ()  # these columns show enough digits to tell their values apart
    by_name: bool = True  # whether FORMATS applies; it does not if users named the columns

    def rows(self, table: pd.DataFrame) -> list[list[str]]:
        """The table's cells as text."""
        digits = dict.fromkeys(INTERVAL, _digits_of_intervals(table))
        columns = [
            self._column(str(name), column.tolist(), digits.get(str(name), DIGITS))
            for name, column in table.items()
        ]
        return [list(row) for row in zip(*columns, strict=True)]

    def _column(self, name: str, values: list[Any], digits: int) -> list[str]:
        if name in self.swept:
            digits = digits_apart(values, DIGITS)
            return [_cell(value, "g", digits) for value in values]
        style = FORMATS.get(name.rsplit("_", 1)[-1], "g") if self.by_name else "g"
        return [_cell(value, style, digits) for value in values]


def _digits_of_intervals(table: pd.DataFrame) -> int:
    """The significant digits that tell `low` from `high` in every row, if the table has them."""
    if "low" not in table or "high" not in table:
        return DIGITS
    ends = zip(table["low"].tolist(), table["high"].tolist(), strict=True)
    return max((digits_apart(both, DIGITS) for both in ends), default=DIGITS)


BY_NAME = Rounding()


def write_table(table: pd.DataFrame, stem: Path, rounding: Rounding = BY_NAME) -> list[Path]:
    """Write the table as `stem` plus .csv, .md, .tex and .html, and return those paths."""
    texts = {".csv": csv_text(table), ".md": to_markdown(table, rounding)}
    texts |= {".tex": to_latex(table, rounding), ".html": to_html(table, rounding)}
    return [write_text(text, stem.with_name(stem.name + end)) for end, text in texts.items()]


def write_text(text: str, path: Path) -> Path:
    """Write a text file atomically, and return its path."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")
    return path


def _cell(value: Any, style: str, digits: int) -> str:
    """One value as text: empty if it is missing, and without an exponent from 100 to 10^6."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, float):
        return " ".join(str(value).split())
    text = number(value, digits) if style == "g" else format(value, style)
    return f"{float(text):.0f}" if style.endswith("g") and re.search(r"e\+0[2-5]$", text) else text


def _with_notes(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Turn reasons and warnings into numbered notes, which a column `see` refers to."""
    texts = table.filter(TEXT_COLUMNS)
    known = {text: None for text in texts.to_numpy().ravel() if text}
    numbers = {text: str(number) for number, text in enumerate(known, 1)}
    table = table.drop(columns=texts.columns)
    if numbers:
        table["see"] = [", ".join(numbers[t] for t in row if t) for row in texts.to_numpy()]
    return table, [f"({number}) {text}" for text, number in numbers.items()]


def _is_number(table: pd.DataFrame) -> list[bool]:
    """For each column, whether it holds numbers."""
    return [kind.kind in "if" for kind in table.dtypes]


def markdown_text(text: str) -> str:
    """Escape any text, so that Markdown shows it as it is."""
    return re.sub(r"([\\|*`<\[&$~]|\b_|_\b)", r"\\\1", text)


def markdown_line(cells: list[str]) -> str:
    """One row of a Markdown table."""
    return "| " + " | ".join(map(markdown_text, cells)) + " |"


def to_markdown(table: pd.DataFrame, rounding: Rounding = BY_NAME) -> str:
    """The table in Markdown, followed by its notes."""
    table, notes = _with_notes(table)
    rule = "|" + "|".join("--:" if numeric else ":--" for numeric in _is_number(table)) + "|"
    lines = [
        markdown_line([*map(str, table.columns)]),
        rule,
        *map(markdown_line, rounding.rows(table)),
    ]
    return "\n".join([*lines, *(f"\n{markdown_text(note)}" for note in notes)]) + "\n"


def to_html(table: pd.DataFrame, rounding: Rounding = BY_NAME) -> str:
    """The table as an HTML page, with each row coloured by its verdict, followed by its notes."""

    def line(tag: str, cells: list[str], colour: str = "black") -> str:
        opening = f'<tr style="color: {colour}">'
        return opening + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    colours = map(text_colour, table.to_dict("records"))
    table, notes = _with_notes(table)
    rows = [line("td", *row) for row in zip(rounding.rows(table), colours, strict=True)]
    head = f'<!doctype html><meta charset="utf-8"><style>{_STYLE}</style><table>'
    below = [f"<p>{html.escape(note)}</p>" for note in notes]
    return "\n".join([head, line("th", [*map(str, table.columns)]), *rows, "</table>", *below, ""])


def to_latex(table: pd.DataFrame, rounding: Rounding = BY_NAME) -> str:
    """The table as a LaTeX `tabular` that needs booktabs, with its notes in the last rows."""
    table, notes = _with_notes(table)
    numbers = _is_number(table)

    def cell(text: str, number: bool) -> str:
        return latex_number(text) if number and text else latex_text(text)

    rows = rounding.rows(table)
    widths = [max((len(row[i]) for row in rows), default=0) for i in range(len(numbers))]
    layout = [
        "r" if n else "p{6cm}" if w > 40 else "l" for n, w in zip(numbers, widths, strict=True)
    ]
    header = " & ".join(cell(str(column).replace("_", " "), False) for column in table.columns)
    body = [" & ".join(map(cell, row, numbers)) + r" \\" for row in rows]
    head = [
        r"% needs \usepackage{booktabs}",
        rf"\begin{{tabular}}{{{''.join(layout)}}}",
        r"\toprule",
    ]
    span = rf"\multicolumn{{{len(layout)}}}{{p{{12cm}}}}"
    below = [rf"{span}{{\footnotesize {cell(note, False)}}} \\" for note in notes]
    return "\n".join(
        [*head, header + r" \\", r"\midrule", *body, r"\bottomrule", *below, r"\end{tabular}", ""]
    )
