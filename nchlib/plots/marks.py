"""The marks by which tables and figures show that a run cannot be trusted.

A run is *unsound* if its status is suspect or diverged, and *doubtful* if it is stable but its
accuracy is in doubt. It may also carry warnings about its case. Those that the case names in
`accept` draw no mark.
"""

import numbers
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from nchlib.plots.style import font_size, marker_size, title_size
from nchlib.results.runs import Run

Verdict = Mapping[str, Any]  # a row with the columns that `verdict` returns

SEVERITY = ("ok", "suspect", "diverged")  # the values of `status`, from best to worst
DOUBT = ("verified", "unchecked", "accepted", "doubtful")  # those of `accuracy_status`, likewise
TEXT_COLUMNS = ("accuracy_reason", "warnings")  # the verdict's columns that hold sentences
ALARM, CAUTION = "#c00000", "#b35900"  # red and amber
UNSOUND, DOUBTFUL, WARNED = "suspect or diverged", "doubtful", "warning"
_RING = {"color": CAUTION, "mfc": "none", "mew": 1.1}
POINTS: dict[str, dict[str, Any]] = {
    UNSOUND: {"marker": "x", "color": ALARM, "ms": 8, "mew": 1.5},
    DOUBTFUL: {"marker": "o", "ms": 9.5, **_RING},
    WARNED: {"marker": "^", "ms": 11, **_RING},
}
NOTE_SIZE, LETTERS_PER_INCH = 6.5, 19  # the font size of notes, and their letters at that size
MOST_NAMED = 6  # the number of runs that a note lists by name


def verdict(runs: Iterable[Run]) -> dict[str, Any]:
    """The verdict on a result computed from these runs: the worst statuses, and all warnings."""
    runs = list(runs)
    worst = max(runs, key=_accuracy_rank)
    warnings = dict.fromkeys(line for run in runs for line in run.warnings)
    accuracy = DOUBT[_accuracy_rank(worst)[0]]
    return {
        "status": max((run.status for run in runs), key=SEVERITY.index),
        "accuracy_status": accuracy,
        "accuracy_reason": worst.text("accuracy_reason") if accuracy == DOUBTFUL else "",
        "warnings": ". ".join(warnings),
    }


def with_verdicts(table: pd.DataFrame, runs: Sequence[Run]) -> pd.DataFrame:
    """Add the columns of `verdict` to a user's table.

    Each row gets the verdict on the runs that have its swept values, or on all runs if none has.
    """
    keys = [key for key in runs[0].labels if key in table]
    groups: dict[tuple[str, ...], list[Run]] = {}
    for run in runs:
        groups.setdefault(tuple(_as_text(run.labels[key]) for key in keys), []).append(run)
    verdicts, overall = {labels: verdict(some) for labels, some in groups.items()}, verdict(runs)
    rows = table[keys].to_numpy(object).tolist()
    found = [verdicts.get(tuple(map(_as_text, row)), overall) for row in rows]
    added = pd.DataFrame(found, table.index, list(overall))
    named = {tuple(map(_as_text, row)) for row in rows}
    unnamed = [run for labels, some in groups.items() if labels not in named for run in some]
    if unsound := [run for run in unnamed if run.status != "ok"]:
        note = f"it may also rest on {UNSOUND} runs that have no row: {_names(unsound)}"
        added["warnings"] = [f"{text}. {note}" if text else note for text in added["warnings"]]
    # If the table has a verdict's column already, it was either copied from the study and can be
    # replaced, or it is the user's own and is kept as own_<name>.
    known = {run.text(name) for run in runs for name in overall}
    theirs = [name for name in overall if name in table and not table[name].isin(known).all()]
    table = table.rename(columns={name: f"own_{name}" for name in theirs})
    return pd.concat([table.drop(columns=list(overall), errors="ignore"), added], axis="columns")


def _names(runs: Sequence[Run]) -> str:
    return ", ".join(run.path.stem for run in runs[:MOST_NAMED]) + ", ..." * (
        len(runs) > MOST_NAMED
    )


def _as_text(label: Any) -> str:
    """A swept value as text that stays the same when xarray or pandas converts the value."""
    if label is None or (isinstance(label, float) and label != label):
        return "none"
    is_number = isinstance(label, numbers.Real) and not isinstance(label, bool)
    return f"{label:.10g}" if is_number else str(label)


def _accuracy_rank(run: Run) -> tuple[int, float]:
    """A sort key that ranks runs by their accuracy status, and then by their estimated error."""
    error = run.row.get("estimated_error", 1.0)
    return DOUBT.index(run.accuracy_status), 1.0 if pd.isna(error) else error


def mark(row: Verdict) -> str:
    """The worst of "diverged", "suspect", "doubtful" and "warning" that applies, or ""."""
    if (status := row.get("status", "ok")) != "ok":
        return status
    if row.get("accuracy_status") == DOUBTFUL:
        return DOUBTFUL
    return WARNED if row.get("warnings") else ""


def text_colour(row: Verdict) -> str:
    """The colour for text about a run: red if it is unsound, amber if otherwise marked."""
    return {"": "black", DOUBTFUL: CAUTION, WARNED: CAUTION}.get(mark(row), ALARM)


def with_mark(text: str, row: Verdict) -> str:
    """The text followed by the row's mark in parentheses, if it has a mark."""
    return f"{text} ({word})".strip() if (word := mark(row)) else text


def set_title(axis: Any, title: str, row: Verdict) -> None:
    """Set a panel's title, with the row's mark and in its colour."""
    axis.set_title(with_mark(title, row), fontsize=title_size(8.5), color=text_colour(row))


def mark_points(axis: Any, rows: pd.DataFrame, x: str, y: str) -> None:
    """Draw a cross, ring or triangle on each row that has a mark.

    An unsound run that has no value of `y` is marked at the top edge of the panel.
    """
    words = [mark(row) for row in rows.to_dict("records")]
    rows = rows.assign(word=[UNSOUND if word in SEVERITY else word for word in words])
    rows = rows[(rows["word"] == UNSOUND) | (rows["word"] != "") & rows[y].notna()]
    edge = {"transform": axis.get_xaxis_transform(), "clip_on": False}
    for (word, lost), some in rows.groupby(["word", rows[y].isna()]):
        look = POINTS[word] | {"ms": marker_size(POINTS[word]["ms"])} | (edge if lost else {})
        axis.plot(some[x], some[y].fillna(1), ls="", zorder=5, label=word, **look)


def unsound_remark(statuses: Iterable[str]) -> str:
    """A remark that counts the unsound runs, for a figure that cannot show every run."""
    unsound = sum(status != "ok" for status in statuses)
    return f"; {unsound} of all runs are {UNSOUND}" if unsound else ""


def footnote(figure: Any, runs: Sequence[Run], unmarked: bool = False) -> None:
    """Add a note below the figure on its doubtful runs and warnings, with the cure.

    `unmarked` says that the figure may have no marks. The note then also covers the unsound runs,
    and lists the runs by name.
    """

    def among(some: list[Run]) -> str:
        named = f": {_names(some)}" * unmarked
        return f" ({len(some)} of {len(runs)} runs{named})" if len(runs) > 1 else ""

    notes, colour = [], CAUTION
    if unmarked and (some := [run for run in runs if run.status != "ok"]):
        notes, colour = [f"{UNSOUND.capitalize()}{among(some)}"], ALARM
    if some := [run for run in runs if mark(verdict([run])) == DOUBTFUL]:
        worst = "for one, " if len(some) > 1 else ""
        notes.append(f"Stable but doubtful{among(some)}: {worst}{verdict(some)['accuracy_reason']}")
    if some := [run for run in runs if run.warnings]:
        first = "for one, " if len({tuple(run.warnings) for run in some}) > 1 else ""
        notes.append(f"Warning{among(some)}: {first}{verdict(some[:1])['warnings']}")
    if notes:
        # A user's labels may reach below the figure's edge.
        foot = min(0, figure.get_tightbbox().y0 / figure.get_figheight() - 0.02) if unmarked else 0
        look = {"size": font_size(NOTE_SIZE), "color": colour, "parse_math": False}
        figure.text(0.01, foot, _wrapped(figure, notes), va="top", **look)


def caution(figure: Any, *notes: str) -> None:
    """Write an analysis's own doubts below its finished figure. Empty notes are left out."""
    if text := _wrapped(figure, filter(None, notes)):
        size = font_size(NOTE_SIZE)
        figure.supxlabel(text, x=0.01, ha="left", size=size, color=CAUTION)
        figure.set_figheight(figure.get_figheight() + (text.count("\n") + 2) * size / 60)


def _wrapped(figure: Any, notes: Iterable[str]) -> str:
    """The notes, each broken into lines as wide as the figure."""
    width = LETTERS_PER_INCH * figure.get_figwidth() * NOTE_SIZE / font_size(NOTE_SIZE)
    return "\n".join(textwrap.fill(note, max(int(width), 20)) for note in notes)
