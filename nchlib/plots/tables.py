"""One table as CSV in full precision, and as Markdown, LaTeX and HTML rounded for reading."""

import html
import re
from pathlib import Path
from typing import Any

import pandas as pd

from nchlib.plots.marks import ink
from nchlib.storage.atomic import replacing

# By the last word of a column's name.
FORMATS = {
    **dict.fromkeys(("error", "distance", "rise", "drift", "deviation"), ".2e"),
    **dict.fromkeys(("rate", "percent"), ".2f"),
    **dict.fromkeys(("seconds", "speedup", "iterations", "step"), ".3g"),
    **dict.fromkeys(("exponent", "low", "high"), ".3f"),
    "energy": ".6g",
}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"},
}
_STYLE = (
    "body {font: 14px sans-serif} table {border-collapse: collapse} "
    "th, td {padding: 3px 10px; border-bottom: 1px solid #ddd; text-align: right}"
)


def write_table(table: pd.DataFrame, stem: Path) -> None:
    texts = {".csv": table.to_csv(index=False), ".md": to_markdown(table)}
    texts |= {".tex": to_latex(table), ".html": to_html(table)}
    for suffix, text in texts.items():
        with replacing(stem.with_name(stem.name + suffix)) as draft:
            draft.write_text(text, encoding="utf-8", newline="")


def _cell(column: str, value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, float):
        return " ".join(str(value).split())
    style = FORMATS.get(column.rsplit("_", 1)[-1], ".5g")
    text = format(value, style)
    return f"{float(text):.0f}" if style.endswith("g") and re.search(r"e\+0[2-5]$", text) else text


def _rows(table: pd.DataFrame) -> list[list[str]]:
    records = table.to_dict("records")
    return [[_cell(str(column), value) for column, value in row.items()] for row in records]


def _is_number(table: pd.DataFrame) -> list[bool]:
    return [kind.kind in "if" for kind in table.dtypes]


def to_markdown(table: pd.DataFrame) -> str:
    def line(cells: list[str]) -> str:
        escaped = [re.sub(r"([\\|*`<\[&$~]|\b_|_\b)", r"\\\1", cell) for cell in cells]
        return "| " + " | ".join(escaped) + " |"

    rule = "|" + "|".join("--:" if number else ":--" for number in _is_number(table)) + "|"
    return "\n".join([line(list(table.columns)), rule, *map(line, _rows(table))]) + "\n"


def to_html(table: pd.DataFrame) -> str:
    def line(tag: str, cells: list[str], status: str = "ok") -> str:
        opening = f'<tr style="color: {ink(status)}">'
        return opening + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    statuses = table.get("status", ["ok"] * len(table))
    rows = [line("td", *row) for row in zip(_rows(table), statuses, strict=True)]
    head = f'<!doctype html><meta charset="utf-8"><style>{_STYLE}</style><table>'
    return "\n".join([head, line("th", list(table.columns)), *rows, "</table>", ""])


def to_latex(table: pd.DataFrame) -> str:
    numbers = _is_number(table)

    def cell(text: str, number: bool) -> str:
        if not (number and text):
            return "".join(_LATEX.get(character, character) for character in text)
        return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text) + "$"

    rows = _rows(table)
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
    return "\n".join(
        [*head, header + r" \\", r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""]
    )
