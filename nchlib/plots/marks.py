"""How tables and figures mark a run that cannot be trusted. All such marks are made here."""

import numbers
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from nchlib.results.runs import Run

Verdict = Mapping[str, Any]  # with the columns that `verdict` gives

SEVERITY = ("ok", "suspect", "diverged")
DOUBT = ("verified", "unchecked", "doubtful")
TEXT_COLUMNS = ("accuracy_reason", "warnings")
ALARM, CAUTION = "#c00000", "#b35900"
UNSOUND, DOUBTFUL, WARNED = "suspect or diverged", "doubtful", "warning"
_RING = {"color": CAUTION, "mfc": "none", "mew": 1.1}
POINTS = {
    UNSOUND: {"marker": "x", "color": ALARM, "ms": 8, "mew": 1.5},
    DOUBTFUL: {"marker": "o", "ms": 9.5, **_RING},
    WARNED: {"marker": "^", "ms": 11, **_RING},
}
LETTERS_PER_INCH = 19
MOST_NAMED = 6


def verdict(runs: Iterable[Run]) -> dict[str, Any]:
    """On a result that rests on these runs: that of the worst, and all their warnings."""
    runs = list(runs)
    worst = max(runs, key=_doubt)
    warnings = dict.fromkeys(line for run in runs for line in run.text("warnings").splitlines())
    accuracy = DOUBT[_doubt(worst)[0]]
    return {
        "status": max((run.status for run in runs), key=SEVERITY.index),
        "accuracy_status": accuracy,
        "accuracy_reason": worst.text("accuracy_reason") if accuracy == DOUBTFUL else "",
        "warnings": ". ".join(warnings),
    }


def with_verdicts(table: pd.DataFrame, runs: Sequence[Run]) -> pd.DataFrame:
    """For a user's table. A row rests on the runs that have its swept values, or else on all."""
    keys = [key for key in runs[0].labels if key in table]
    groups: dict[tuple[str, ...], list[Run]] = {}
    for run in runs:
        groups.setdefault(tuple(_spelled(run.labels[key]) for key in keys), []).append(run)
    verdicts, overall = {labels: verdict(some) for labels, some in groups.items()}, verdict(runs)
    rows = table[keys].to_numpy(object).tolist()
    found = [verdicts.get(tuple(map(_spelled, row)), overall) for row in rows]
    added = pd.DataFrame(found, table.index, list(overall))
    named = {tuple(map(_spelled, row)) for row in rows}
    unnamed = [run for labels, some in groups.items() if labels not in named for run in some]
    if unsound := [run for run in unnamed if run.status != "ok"]:
        note = f"it may also rest on {UNSOUND} runs that have no row: {_names(unsound)}"
        added["warnings"] = [f"{text}. {note}" if text else note for text in added["warnings"]]
    # A column of the same name is ours, passed through; or else the user's, which must not be lost.
    known = {run.text(name) for run in runs for name in overall}
    theirs = [name for name in overall if name in table and not table[name].isin(known).all()]
    table = table.rename(columns={name: f"own_{name}" for name in theirs})
    return pd.concat([table.drop(columns=list(overall), errors="ignore"), added], axis="columns")


def _names(runs: Sequence[Run]) -> str:
    return ", ".join(run.path.stem for run in runs[:MOST_NAMED]) + ", ..." * (
        len(runs) > MOST_NAMED
    )


def _spelled(label: Any) -> str:
    """Alike for a swept value and for what xarray and pandas make of it."""
    if label is None or (isinstance(label, float) and label != label):
        return "none"
    is_number = isinstance(label, numbers.Real) and not isinstance(label, bool)
    return f"{label:.10g}" if is_number else str(label)


def _doubt(run: Run) -> tuple[int, float]:
    error = run.row.get("estimated_error", 1.0)
    return DOUBT.index(run.text("accuracy_status") or "unchecked"), 1.0 if pd.isna(error) else error


def mark(row: Verdict) -> str:
    """The gravest word that applies, if any."""
    if (status := row.get("status", "ok")) != "ok":
        return status
    if row.get("accuracy_status") == DOUBTFUL:
        return DOUBTFUL
    return WARNED if row.get("warnings") else ""


def ink(row: Verdict) -> str:
    """The colour of text about a run."""
    return {"": "black", DOUBTFUL: CAUTION, WARNED: CAUTION}.get(mark(row), ALARM)


def noted(text: str, row: Verdict) -> str:
    return f"{text} ({word})".strip() if (word := mark(row)) else text


def flag(axis: Any, title: str, row: Verdict) -> None:
    axis.set_title(noted(title, row), fontsize=8.5, color=ink(row))


def points(axis: Any, rows: pd.DataFrame, x: str, y: str) -> None:
    """Mark the rows that need it; the unsound at the top edge, if they have no value to show."""
    words = [mark(row) for row in rows.to_dict("records")]
    rows = rows.assign(word=[UNSOUND if word in SEVERITY else word for word in words])
    rows = rows[(rows["word"] == UNSOUND) | (rows["word"] != "") & rows[y].notna()]
    edge = {"transform": axis.get_xaxis_transform(), "clip_on": False}
    for (word, lost), some in rows.groupby(["word", rows[y].isna()]):
        look = POINTS[word] | (edge if lost else {})
        axis.plot(some[x], some[y].fillna(1), ls="", zorder=5, label=word, **look)


def tally(statuses: Iterable[str]) -> str:
    """A remark for a figure that has no room for every run."""
    unsound = sum(status != "ok" for status in statuses)
    return f"; {unsound} of all are {UNSOUND}" if unsound else ""


def footnote(figure: Any, runs: Sequence[Run], unmarked: bool = False) -> None:
    """Below the figure: how far off its runs may be, and the cure. `unmarked` ones are named."""

    def among(some: list[Run]) -> str:
        named = f": {_names(some)}" * unmarked
        return f" ({len(some)} of {len(runs)} runs{named})" if len(runs) > 1 else ""

    notes, colour = [], CAUTION
    if unmarked and (some := [run for run in runs if run.status != "ok"]):
        notes, colour = [f"{UNSOUND.capitalize()}{among(some)}"], ALARM
    if some := [run for run in runs if mark(verdict([run])) == DOUBTFUL]:
        worst = "for one, " if len(some) > 1 else ""
        notes.append(f"Stable but doubtful{among(some)}: {worst}{verdict(some)['accuracy_reason']}")
    if some := [run for run in runs if run.text("warnings")]:
        first = "for one, " if len({run.text("warnings") for run in some}) > 1 else ""
        notes.append(f"Warning{among(some)}: {first}{verdict(some[:1])['warnings']}")
    if notes:
        width = int(LETTERS_PER_INCH * figure.get_figwidth())
        text = "\n".join(textwrap.fill(note, width) for note in notes)
        # A user's labels may reach below the figure's edge.
        foot = min(0, figure.get_tightbbox().y0 / figure.get_figheight() - 0.02) if unmarked else 0
        figure.text(0.01, foot, text, va="top", size=6.5, color=colour, parse_math=False)
