"""What a job asks of a scheduler, at first and on each retry."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from nchlib.case.case import Case
from nchlib.costs.estimates import (
    MOST_THREADS,
    START_UP_SECONDS,
    Costs,
    estimate,
    lateness,
    ranks_used,
)
from nchlib.costs.memory import rank_memory
from nchlib.geometry.geometry import geometry_of
from nchlib.parallel.launch import has_mpi

SHORT_RUN_SECONDS = 30.0
FILE_SECONDS = 0.02  # to set a run up and write it, however small
SAFETY_FACTOR = 3.0
QUEUE_MINUTES = 2  # for starting Snakemake and Python on a shared file system
SNAKEMAKE_MB = 300
RANK_EFFICIENCY, DISK_BYTES_PER_SECOND = 0.4, 3e8
FEWEST_NODES_FOR_THREADS = 2**17


@cache
def costs(case: Case) -> Costs:
    return estimate(case)


def seconds_in_a_batch(case: Case) -> float:
    return costs(case).seconds - START_UP_SECONDS + FILE_SECONDS


def ranks_of(case: Case) -> int:
    return ranks_used(case) if case.ranks and has_mpi() else 1


def is_short(case: Case) -> bool:
    unforeseeable = not case.steps and lateness(case) > 2
    limit = SHORT_RUN_SECONDS / (10 if unforeseeable else 1)
    return costs(case).seconds < limit and costs(case).threads == 1 and ranks_of(case) == 1


class Demand(NamedTuple):
    """Of runs that one process makes, one after another; or of each rank of one run."""

    seconds: float
    memory: int
    first_threads: int
    most_threads: int
    ranks: int = 1

    @classmethod
    def of(cls, cases: Sequence[Case], most_ranks: int | None = 1) -> "Demand":
        if len(cases) == 1 and (ranks := min(ranks_of(cases[0]), most_ranks or math.inf)) > 1:
            return cls._shared(cases[0], int(ranks))
        seconds = START_UP_SECONDS + sum(map(seconds_in_a_batch, cases))
        memory = max((costs(case).memory for case in cases), default=0)
        threads = max((costs(case).threads for case in cases), default=1)
        grows = len(cases) == 1 and _gains_from_threads(cases[0])
        return cls(seconds, memory, threads, MOST_THREADS if grows else threads)

    @classmethod
    def _shared(cls, case: Case, ranks: int) -> "Demand":
        """The leader writes and reads for all, which more ranks do not speed up."""
        seconds = costs(case).seconds / (RANK_EFFICIENCY * ranks)
        seconds += 3 * costs(case).disk / DISK_BYTES_PER_SECOND
        threads = costs(case).threads
        return cls(seconds, rank_memory(case, ranks), threads, threads, ranks)

    def memory_mb(self, attempt: int) -> int:
        return math.ceil(1.25 * self.memory / 1e6 + SNAKEMAKE_MB) * attempt

    def minutes(self, attempt: int) -> int:
        return math.ceil(SAFETY_FACTOR * self.seconds / 60 + QUEUE_MINUTES) * 2 ** (attempt - 1)

    def threads(self, attempt: int) -> int:
        return min(self.first_threads * attempt, self.most_threads)


def _gains_from_threads(case: Case) -> bool:
    large = geometry_of(case).size >= FEWEST_NODES_FOR_THREADS
    return large and case.solver == "fft" and not case.threads


def analysis_memory_mb(nodes: int, runs: int, attempt: int) -> int:
    """An analysis holds a row for each run, and up to ten fields of this many nodes."""
    return math.ceil(1000 + 80e-6 * nodes + 0.05 * runs) * attempt
