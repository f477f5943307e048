"""Errors and rates as papers print them: a row for each step or grid, and columns by curve."""

import math
import string
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from nchlib.plots import marks
from nchlib.plots.latex import latex_number, latex_text
from nchlib.plots.style import scheme_name
from nchlib.plots.tables import Rounding, markdown_line, markdown_text

# The columns that a curve may have, and their headings.
HEADINGS = {"error": "error", "rate": "rate", "paper_error": "published"}
LATEX_HEADINGS = {"dt": r"$\Delta t$", "h": "$h$", "n": "$n$"}
MOST_COLUMNS = 8  # of curves side by side in LaTeX; further curves go below, to fit a page


class Cell(NamedTuple):
    """A rounded number, or "" if there is none, and the letters of the notes on it."""

    text: str = ""
    letters: str = ""


class WideTable:
    """A tidy table of errors, rearranged. `curves` maps each curve's title to its rows of cells."""

    def __init__(
        self,
        table: pd.DataFrame,
        keys: Sequence[str],
        count: str,
        size: str,
        remarks: Sequence[str],
        notes: Sequence[str],
    ) -> None:
        """Make a curve for each combination of `keys`, and a row for each value of `size`.

        The column `count` stands beside `size` if all curves agree on it. `remarks` has a note on
        each row of `table`, or "". `notes` are about the whole table.
        """
        keys = [key for key in keys if table[key].nunique(dropna=False) > 1]
        self.columns = [name for name in HEADINGS if name in table and name not in keys]
        titles = _titles(table, keys)
        # Two grids of one curve may have the same largest spacing, and each needs its own row.
        sizes = table[size].map(lambda value: float(f"{value:.12g}"))
        places = list(zip(-sizes, sizes.groupby([titles, sizes]).cumcount(), strict=True))
        row_of = {place: row for row, place in enumerate(sorted(set(places)))}
        labels = table[[count]].assign(**{size: sizes, "row": [row_of[each] for each in places]})
        is_shared = len(labels.drop_duplicates([count, "row"])) == len(row_of)
        self.stub = [count, size] if is_shared and table[count].notna().all() else [size]
        firsts = labels.drop_duplicates("row").sort_values("row")
        self.labels = Rounding(self.stub).rows(firsts[self.stub].convert_dtypes())

        self._letters: dict[str, str] = {}
        self.curves = {title: [[Cell()] * len(self.columns)] * len(row_of) for title in titles}
        rows = zip(table.to_dict("records"), Rounding().rows(table[self.columns]), strict=True)
        for title, place, remark, (row, texts) in zip(titles, places, remarks, rows, strict=True):
            letters = ",".join(map(self._letter, _notes_on(row, remark)))
            self.curves[title][row_of[place]] = [
                Cell(text, letters if name == "error" or (name == "rate" and text) else "")
                for name, text in zip(self.columns, texts, strict=True)
            ]
        self.notes = [*notes, *(f"({letter}) {text}" for text, letter in self._letters.items())]

    def _letter(self, note: str) -> str:
        """The letter of a note: a to z, and then aa, bb and so on."""
        rounds, place = divmod(len(self._letters), len(string.ascii_lowercase))
        return self._letters.setdefault(note, string.ascii_lowercase[place] * (rounds + 1))

    def _rows(self, titles: Sequence[str]) -> Iterator[tuple[list[str], list[Cell]]]:
        """Yield the labels and cells of each row in which one of these curves has something."""
        for row, labels in enumerate(self.labels):
            cells = [cell for title in titles for cell in self.curves[title][row]]
            if any(map(any, cells)):
                yield labels, cells

    def to_markdown(self) -> str:
        """The table in Markdown, followed by its notes."""
        head = [
            f"{title} {HEADINGS[name]}".strip() for title in self.curves for name in self.columns
        ]
        lines = [markdown_line([*self.stub, *head]), "|" + "--:|" * (len(self.stub) + len(head))]
        for labels, cells in self._rows(list(self.curves)):
            texts = [f"{text} ({letters})".strip() if letters else text for text, letters in cells]
            lines.append(markdown_line([*labels, *texts]))
        return "\n".join([*lines, *(f"\n{markdown_text(note)}" for note in self.notes)]) + "\n"

    def to_latex(self) -> str:
        """The table as a LaTeX `tabular` that needs booktabs, with its notes in the last rows."""
        titles = list(self.curves)
        blocks = math.ceil(len(titles) / (MOST_COLUMNS // len(self.columns)))
        abreast = math.ceil(len(titles) / blocks)
        width = len(self.stub) + abreast * len(self.columns)
        lines = [r"% needs \usepackage{booktabs}", rf"\begin{{tabular}}{{{'r' * width}}}"]
        for first in range(0, len(titles), abreast):
            lines.append(r"\midrule" if first else r"\toprule")
            lines += self._latex_block(titles[first : first + abreast])
        # Notes that were wider than the columns would stretch the last one.
        span = rf"\multicolumn{{{width}}}{{p{{{1.4 * width:.1f}cm}}}}"
        below = [rf"{span}{{\footnotesize {latex_text(note)}}} \\" for note in self.notes]
        return "\n".join([*lines, r"\bottomrule", *below, r"\end{tabular}", ""])

    def _latex_block(self, titles: Sequence[str]) -> Iterator[str]:
        """Yield the headings and the rows of some curves that stand side by side."""

        def line(cells: list[str]) -> str:
            return " & ".join(cells) + r" \\"

        def number(text: str) -> str:
            return latex_number(text.replace("x", r" \times ")) if text else ""

        each, stub = len(self.columns), len(self.stub)
        if any(titles):
            spans = [rf"\multicolumn{{{each}}}{{c}}{{{latex_text(title)}}}" for title in titles]
            yield line([""] * stub + spans)
            starts = range(stub + 1, stub + 1 + each * len(titles), each)
            yield " ".join(rf"\cmidrule(lr){{{start}-{start + each - 1}}}" for start in starts)
        headings = [HEADINGS[name] for name in self.columns] * len(titles)
        yield line([*(LATEX_HEADINGS.get(name, name) for name in self.stub), *headings])
        yield r"\midrule"
        for labels, cells in self._rows(titles):
            texts = [
                number(text) + (rf"{{\scriptsize\,({letters})}}" if letters else "")
                for text, letters in cells
            ]
            yield line([*map(number, labels), *texts])


def _titles(table: pd.DataFrame, keys: Sequence[str]) -> pd.Series:
    """The title of each row's curve, such as "BDF2, start = exact"."""
    rows = Rounding(keys).rows(table[list(keys)]) if keys else [[]] * len(table)
    titles = [
        ", ".join(
            scheme_name(text) if key == "scheme" else f"{key} = {text}"
            for key, text in zip(keys, row, strict=True)
            if text
        )
        for row in rows
    ]
    return pd.Series([title or "default" * bool(keys) for title in titles], table.index)


def _notes_on(row: Mapping[Any, Any], remark: str) -> Iterator[str]:
    """Yield all that a reader must know before trusting a row's numbers."""
    if row["status"] != "ok":
        yield f"Rests on a {row['status']} run; runs.csv gives the reason."
    if row["accuracy_status"] == marks.DOUBTFUL:
        # The cure is for the author, and the tidy table has it.
        yield f"Rests on a doubtful run: {row['accuracy_reason'].partition(' To mend it')[0]}"
    if row["warnings"]:
        yield f"Warning: {row['warnings']}"
    if remark:
        yield f"The error is {remark}."
