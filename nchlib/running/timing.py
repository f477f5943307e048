"""Runs whose CPU times are to be compared: one kind of loops, warm, and repeated if short."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nchlib.case.case import Case
from nchlib.errors import RunWarning
from nchlib.parallel.ranks import Ranks
from nchlib.running import to_file
from nchlib.running.in_memory import MemoryRunner
from nchlib.transforms.fft import BACKEND_VARIABLE, requested_backend
from nchlib.verification.assessment import Attributes, assess, first_case

ENOUGH_SECONDS = 0.2
MOST_REPEATS = 5


def timed_as(case: Case) -> str:
    """Runs' times compare only if they agree in this."""
    ranks = f", ranks: {case.ranks}" if (case.ranks or 1) > 1 else ""
    return f"warm, threads: {case.threads or 'auto'}{ranks}"


def run_timed(case: Case, output: Path, progress: bool, way: str, ranks: Ranks) -> Attributes:
    def amend(attributes: Attributes) -> Attributes:
        seconds = attributes["cpu_seconds"]
        least = _least_seconds(case, seconds) if ranks.size == 1 else seconds
        return {"timed_as": way, "cpu_seconds": least}

    with _compiled_however_short():
        return to_file.finish(case, output, progress, amend=amend, ranks=ranks)


def _least_seconds(case: Case, first: float) -> float:
    """A first run also pays for cold caches, which a long one does not notice."""
    times = [first]
    while len(times) <= MOST_REPEATS and len(times) * min(times) < ENOUGH_SECONDS:
        runner = MemoryRunner(progress=False)
        with warnings.catch_warnings(action="ignore", category=RunWarning):
            run = runner.first(first_case(case))
            if run.case != case:  # `accuracy` drives it, and stores a later run
                run = assess(case, run, runner).run
        times.append(run.attributes["cpu_seconds"])
    return min(times)


@contextmanager
def _compiled_however_short() -> Iterator[None]:
    asked = requested_backend()
    os.environ[BACKEND_VARIABLE] = "compiled" if asked == "auto" else asked
    try:
        yield
    finally:
        os.environ[BACKEND_VARIABLE] = asked
