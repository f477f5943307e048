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

STATES = ("done", "suspect", "diverged", "under way", "missing")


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
            return "under way", f"at t = {progress['t']:.4g}"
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
    if attributes["status"] == "ok":
        return "done", ""
    return attributes["status"], attributes["status_reason"]
