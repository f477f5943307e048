"""What the workflow's rules ask about a run: its inputs, its parameters and its resources."""

import json
import math
import os
import sysconfig
from functools import cache

from nchlib.case.fields import is_field_file
from nchlib.case.model import Case, requested_dt, sufficient_keys
from nchlib.initial.field import initial_checksum
from nchlib.model.problem import grid_of
from nchlib.running.costs import MOST_THREADS, Costs, estimate

SHORT_RUN_SECONDS = 30.0
SAFETY_FACTOR = 3.0
QUEUE_MINUTES = 2  # for starting Snakemake and Python on a shared file system
SNAKEMAKE_MB = 300
FEWEST_NODES_FOR_THREADS = 2**17


def expose_nch_command() -> None:
    """Let shell rules find the `nch` of this very environment, even if it is not activated."""
    os.environ["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])


def case_text(case: Case) -> str:
    """The resolved case on one line. Defaults are left out, so a new key reruns nothing."""
    keys = sufficient_keys(case)
    if asked := requested_dt(case):
        keys |= {"dt": asked, "steps": None}
    return json.dumps(keys, ensure_ascii=False)


def initial_files(case: Case) -> list[str]:
    return [case.initial] if is_field_file(case.initial) else []


_checksums: dict[str, str | None] = {}


def checksum(case: Case) -> str:
    """Catches a changed initial file whose modification time does not give it away."""
    if case.initial not in _checksums:
        _checksums[case.initial] = initial_checksum(case)
    return _checksums[case.initial] or "none"


@cache
def costs(case: Case) -> Costs:
    return estimate(case)


def is_short(case: Case) -> bool:
    return costs(case).seconds < SHORT_RUN_SECONDS and costs(case).threads == 1


def memory_mb(case: Case, attempt: int) -> int:
    return math.ceil(1.25 * costs(case).memory / 1e6 + SNAKEMAKE_MB) * attempt


def minutes(case: Case, attempt: int) -> int:
    return math.ceil(SAFETY_FACTOR * costs(case).seconds / 60 + QUEUE_MINUTES) * 2 ** (attempt - 1)


def minutes_in_turn(cases: list[Case], attempt: int) -> int:
    """For runs that one process makes, one after another."""
    seconds = sum(costs(case).seconds for case in cases)
    return math.ceil(SAFETY_FACTOR * seconds / 60) * 2 ** (attempt - 1)


def threads(case: Case, attempt: int) -> int:
    if case.threads or case.solver != "fft" or grid_of(case).size < FEWEST_NODES_FOR_THREADS:
        return costs(case).threads
    return min(costs(case).threads * attempt, MOST_THREADS)


def analysis_memory_mb(largest_grid: int, runs: int, attempt: int) -> int:
    """Analyses hold a few fields at a time, and a row for each run."""
    return math.ceil(1000 + 80e-6 * largest_grid + 0.05 * runs) * attempt
