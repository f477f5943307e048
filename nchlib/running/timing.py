"""Timing runs fairly, for studies that compare CPU times.

All such runs use the same back end however short they are, and a short one is repeated so that its
time is measured with warm caches.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nchlib.case.case import Case
from nchlib.case.keys import accuracy_drives
from nchlib.errors import RunWarning
from nchlib.parallel.ranks import Ranks
from nchlib.running import to_file
from nchlib.running.in_memory import MemoryRunner
from nchlib.transforms.fft import BACKEND_VARIABLE, requested_backend
from nchlib.verification.assessment import Attributes, solve

ENOUGH_SECONDS = 0.2  # a run is repeated until its repeats add up to about this CPU time
MAX_REPEATS = 5  # the most times that it is repeated


def timed_as(case: Case) -> str:
    """Describe the conditions of a timed run. Times are comparable only if these are equal."""
    ranks = f", ranks: {case.ranks}" if (case.ranks or 1) > 1 else ""
    return f"warm, threads: {case.threads or 'auto'}{ranks}"


def run_timed(case: Case, output: Path, progress: bool, way: str, ranks: Ranks) -> Attributes:
    """Run a case into `output`, storing the least CPU time found and `way` as its `timed_as`."""

    def amend(attributes: Attributes) -> Attributes:
        seconds = attributes["cpu_seconds"]
        least = _least_seconds(case, seconds) if ranks.size == 1 else seconds
        return {"timed_as": way, "cpu_seconds": least}

    with _compiled_backend():
        return to_file.finish(case, output, progress, amend=amend, ranks=ranks)


def _least_seconds(case: Case, first: float) -> float:
    """Repeat a short run in memory, and return the least of its CPU times, `first` included.

    The first run also pays for cold caches, which matters only if it is short.
    """
    times = [first]
    while len(times) <= MAX_REPEATS and len(times) * min(times) < ENOUGH_SECONDS:
        runner = MemoryRunner(progress=False)
        with warnings.catch_warnings(action="ignore", category=RunWarning):
            # Where `accuracy` chooses the steps or the grid, a later run is the one that is stored.
            is_given = not accuracy_drives(case) and case.n != "auto"
            run = runner.run_first(case) if is_given else solve(case, runner).run
        times.append(run.attributes["cpu_seconds"])
    return min(times)


@contextmanager
def _compiled_backend() -> Iterator[None]:
    """Use the compiled loops even for short runs, unless the user has chosen a back end."""
    asked = requested_backend()
    os.environ[BACKEND_VARIABLE] = "compiled" if asked == "auto" else asked
    try:
        yield
    finally:
        os.environ[BACKEND_VARIABLE] = asked
