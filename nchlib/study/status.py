"""Where each run of a study stands."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from nchlib.case.model import Case, case_digest
from nchlib.errors import InputError
from nchlib.observers.progress import LONGEST_SILENCE_SECONDS
from nchlib.storage.journal import progress_of
from nchlib.storage.plan import OUTDATED, Plan, run_path
from nchlib.storage.runfile import read_attributes, stored_keys
from nchlib.study.jobs import checksum
from nchlib.study.study import Study

STATES = ("done", "suspect", "diverged", "under way", "missing", "doubtful")


class RunState(NamedTuple):
    run: str
    state: str
    remark: str


def run_states(folder: Path, plan: Plan, study: Study | None = None) -> Iterator[RunState]:
    """The study, if it is at hand, may have been edited since the plan was written."""
    for index, run in enumerate(plan.runs):
        case = study.case(run) if study else None
        digest = case_digest(case.to_dict()) if case else plan.digests[index]
        yield RunState(run, *_state(folder / run_path(run), digest, case))


def _state(path: Path, digest: str, case: Case | None) -> tuple[str, str]:
    if progress := progress_of(path):
        # Locks do not always reach across the nodes of a cluster; a recent sign of life does.
        silence = time.time() - progress["written"]
        elsewhere = not progress["here"] and silence < 2 * LONGEST_SILENCE_SECONDS
        if progress["locked"] or elsewhere:
            return "under way", f"{progress.get('stage', '')} at t = {progress['t']:.4g}".strip()
        if progress["checkpoint"] and not path.exists():
            return "under way", "stopped; the same command resumes it from its checkpoint"
    if not path.exists():
        return "missing", ""
    try:
        attributes = read_attributes(path)
    except InputError as error:
        return "missing", str(error)
    other_file = case is not None and attributes.get("initial_sha256", "none") != checksum(case)
    if other_file or case_digest(stored_keys(attributes)) != digest:
        return "missing", OUTDATED
    state, remarks = attributes["status"], [attributes["status_reason"]]
    if attributes["accuracy_status"] == "doubtful":
        state = "doubtful" if state == "ok" else state
        remarks.append(attributes["accuracy_reason"])
    remarks += [f"warning: {line}." for line in attributes["warnings"].splitlines()]
    return "done" if state == "ok" else state, " ".join(filter(None, remarks))
