"""Where each run of a study stands."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from nchlib.case.model import EXECUTION_KEYS, Case
from nchlib.errors import InputError
from nchlib.running.progress import LONGEST_SILENCE_SECONDS
from nchlib.storage.journal import progress_of
from nchlib.storage.plan import Plan, run_path
from nchlib.storage.runfile import read_attributes, stored_keys
from nchlib.study.jobs import checksum
from nchlib.study.study import Study

STATES = ("done", "suspect", "diverged", "under way", "missing")


class RunState(NamedTuple):
    run: str
    state: str
    remark: str


def run_states(folder: Path, plan: Plan, study: Study | None = None) -> Iterator[RunState]:
    """With the study at hand, a file of an earlier version of its case counts as missing."""
    for run in plan.runs:
        yield RunState(run, *_state(folder / run_path(run), study.case(run) if study else None))


def _state(path: Path, case: Case | None) -> tuple[str, str]:
    if progress := progress_of(path):
        # Locks do not always reach across the nodes of a cluster; a recent sign of life does.
        silence = time.time() - progress["written"]
        elsewhere = not progress["here"] and silence < 2 * LONGEST_SILENCE_SECONDS
        if progress["locked"] or elsewhere:
            return "under way", f"at t = {progress['t']:.4g}"
        if progress["checkpoint"] and not path.exists():
            return "under way", "stopped; the same command resumes it from its checkpoint"
    if not path.exists():
        return "missing", ""
    try:
        attributes = read_attributes(path)
    except InputError as error:
        return "missing", str(error)
    if case is not None and (key := _changed_key(attributes, case)):
        return "missing", f"outdated: {key} has changed since it ran"
    if attributes["status"] == "ok":
        return "done", ""
    return attributes["status"], attributes["status_reason"]


def _changed_key(attributes: dict[str, str], case: Case) -> str | None:
    if attributes.get("initial_sha256", "none") != checksum(case):
        return "initial"
    then, now = stored_keys(attributes), case.to_dict()
    ignored = (*EXECUTION_KEYS, *(["initial"] if "initial_sha256" in attributes else []))
    return next((key for key in then if key not in ignored and then[key] != now.get(key)), None)
