"""The record of a search: the trials that `threshold` or `fit` solved for one run, and its answer.

A *trial* is a run of the study's case with some keys changed, which the search chose by looking at
the trials before it. Trials are stored in trials/, and the records in .made/searches/.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

from nchlib.results.plan import RECORDS
from nchlib.storage.atomic import replacing

Changes = dict[str, Any]  # the keys in which a trial differs from its run


class Trial(NamedTuple):
    """One run of a search."""

    changes: Changes
    path: str  # relative to the study's folder
    stamp: str  # the `Stored.stamp` of the file that the search looked at

    @property
    def numbers(self) -> dict[str, float]:
        """The changed keys that the search varies."""
        return numbers_in(self.changes)


def numbers_in(changes: Changes) -> dict[str, float]:
    """The changes that are numbers. The others, such as snapshots, are the same in every trial."""
    return {key: value for key, value in changes.items() if isinstance(value, int | float)}


class SearchRecord(NamedTuple):
    """A finished search."""

    question: str  # a digest of the run that it began from, its options and its data
    trials: list[Trial]  # in the order in which they were asked for
    answer: Any  # what the search returned, as JSON holds it

    def write(self, folder: Path, name: str, run: str) -> None:
        """Store the record for this listing and run in the study's folder."""
        (path := _record_path(folder, name, run)).parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_text(json.dumps(self))


def read_search(folder: Path, name: str, run: str) -> SearchRecord | None:
    """The record for this listing and run, or None if it is missing or damaged."""
    try:
        question, trials, answer = json.loads(_record_path(folder, name, run).read_text())
        return SearchRecord(question, [Trial(*trial) for trial in trials], answer)
    except (OSError, ValueError, TypeError):
        return None


def _record_path(folder: Path, name: str, run: str) -> Path:
    return folder / RECORDS / "searches" / name / f"{run}.json"
