"""How tables and figures mark a run that cannot be trusted. All such marks are made here."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

ALARM = "#c00000"
CROSS = {"marker": "x", "color": ALARM, "ls": "", "ms": 8, "mew": 1.5, "zorder": 5}
UNSOUND = "suspect or diverged"


def ink(status: str) -> str:
    """The colour of text about a run."""
    return "black" if status == "ok" else ALARM


def noted(text: str, status: str) -> str:
    return text if status == "ok" else f"{text} ({status})".strip()


def flag(axis: Any, title: str, status: str) -> None:
    axis.set_title(noted(title, status), fontsize=8.5, color=ink(status))


def cross(axis: Any, rows: pd.DataFrame, x: str, y: str) -> None:
    """Cross the unsound rows; at the top edge, if they have no value to show."""
    unsound = rows[rows["status"] != "ok"]
    edge = {"transform": axis.get_xaxis_transform(), "clip_on": False}
    for lost, points in unsound.groupby(unsound[y].isna()):
        axis.plot(points[x], points[y].fillna(1), **CROSS, **edge if lost else {}, label=UNSOUND)


def tally(statuses: Iterable[str]) -> str:
    """A remark for a figure that has no room for every run."""
    unsound = sum(status != "ok" for status in statuses)
    return f"; {unsound} of all are {UNSOUND}" if unsound else ""
