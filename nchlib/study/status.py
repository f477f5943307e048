"""The state of each run of a study, as `nch status` reports it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nchlib.case.identity import numerics_version
from nchlib.case.warning_names import is_accepted, unaccepted
from nchlib.errors import InputError
from nchlib.results.inventory import OTHER_NUMERICS, Expected, describe, difference
from nchlib.results.placing import label_at, label_for
from nchlib.results.plan import Plan, run_path
from nchlib.storage.journal import progress_of
from nchlib.storage.runfile import attributes_of, open_run, read_attributes, stored_keys
from nchlib.study.config import Config
from nchlib.study.survey import Place
from nchlib.study.validation import initial_run_warnings

STATES = ("done", "suspect", "diverged", "under way", "missing", "doubtful")
OTHER_TIMING = "outdated: it was not timed as this study's comparison needs"

State = tuple[str, str]  # one of STATES, and a remark that may be empty


class RunState(NamedTuple):
    """A run's name, its state out of STATES, and a remark that explains the state."""

    run: str
    state: str
    remark: str


def states_by_config(places: list[Place], config: Config) -> Iterator[RunState]:
    """Yield the state of each run, judged against the config as it is now."""
    for place in places:
        path, fault = Path(place.path), ""
        if place.present and not place.current:
            fault = difference(place.present, *place.identity) or OTHER_TIMING
        try:
            state = ("missing", "")
            if path.exists():
                state = _verdict(read_attributes(path), fault, place.case.accept or ())
        except InputError as error:
            state = "missing", str(error)
        if not place.current and (other := place.found or place.start):
            use = "take" if place.found else "carry on"
            state = (
                "missing",
                "; ".join(filter(None, [state[1], f"snakemake will {use} {other.path}"])),
            )
        ours = label_at(path) in (None, label_for(place.identity, place.timed_as))
        state = _progress(Path(place.stopped or path), state, resumes=ours or bool(place.stopped))
        remarks = [
            state[1],
            *[f"warning: {doubt}." for doubt in initial_run_warnings(config, place.case)],
        ]
        yield RunState(place.run, state[0], " ".join(filter(None, remarks)))


def states_by_plan(folder: Path, plan: Plan) -> Iterator[RunState]:
    """Yield the state of each run, judged against the study.json in its folder."""
    expected = Expected(folder, plan)
    for index, run in enumerate(plan.runs):
        path, state = folder / run_path(run), ("missing", "")
        try:
            if path.exists():
                with open_run(path) as file:
                    stored, attributes = describe(path, file), attributes_of(file)
                superseded = stored.identity.numerics < numerics_version(stored_keys(attributes))
                fault = expected.fault(index, stored, attributes) or OTHER_NUMERICS * superseded
                state = _verdict(attributes, fault, plan.accepted.get(run, ()))
        except InputError as error:
            state = "missing", str(error)
        yield RunState(run, *_progress(path, state))


def _progress(path: Path, otherwise: State, resumes: bool = True) -> State:
    """The state "under way" if the run is being solved or will resume, and else `otherwise`."""
    if progress := progress_of(path):
        if progress["alive"]:
            return "under way", f"{progress.get('stage', '')} at t = {progress['t']:.4g}".strip()
        if progress["checkpoint"] and resumes and otherwise[0] == "missing":
            return "under way", "stopped; the same command resumes it from its checkpoint"
    return otherwise


def _verdict(attributes: dict[str, Any], fault: str, accepted: Sequence[str]) -> State:
    """The state of a finished run. A `fault` says why it is outdated, and makes it missing."""
    if fault:
        return "missing", fault
    state, remarks = attributes["status"], [attributes["status_reason"]]
    is_doubtful = attributes["accuracy_status"] == "doubtful"
    if is_doubtful and not is_accepted(attributes["accuracy_reason"], accepted):
        state = "doubtful" if state == "ok" else state
        remarks.append(attributes["accuracy_reason"])
    remarks += [f"warning: {line}." for line in unaccepted(attributes["warnings"], accepted)]
    return "done" if state == "ok" else state, " ".join(filter(None, remarks))
