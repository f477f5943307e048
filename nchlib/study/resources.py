"""The time, memory and threads that a job requests, on its first attempt and on each retry."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from nchlib.case.case import Case
from nchlib.costs.estimates import (
    MOST_THREADS,
    START_UP_SECONDS,
    Costs,
    coarsening_factor,
    estimate,
    on_likely_grid,
    ranks_used,
    uses_threads,
)
from nchlib.costs.memory import rank_memory
from nchlib.geometry.geometry import geometry_of
from nchlib.parallel.launch import has_mpi

SHORT_RUN_SECONDS = 30.0  # runs estimated to take less than this can share a job
FILE_SECONDS = 0.02  # the fixed cost of setting up a run and writing its file
SAFETY_FACTOR = 3.0  # the requested time over the estimated time
QUEUE_MINUTES = 2  # added for starting Snakemake and Python from a shared file system
SNAKEMAKE_MB = 300  # the memory of the Snakemake process inside each job
RANK_EFFICIENCY = 0.4  # the assumed parallel efficiency of an MPI run
DISK_BYTES_PER_SECOND = 3e8  # the assumed speed of the file system
FEWEST_NODES_FOR_THREADS = 2**17  # a retry on a smaller grid gets no extra threads


@cache
def costs(case: Case) -> Costs:
    """The estimated time, memory, disk space and threads of a run, cached by case."""
    return estimate(case)


def seconds_in_a_batch(case: Case) -> float:
    """The estimated time of a run in a process that has already started."""
    return costs(case).seconds - START_UP_SECONDS + FILE_SECONDS


def ranks_of(case: Case) -> int:
    """The number of MPI ranks that a run will use. It is 1 without `ranks` or mpi4py."""
    return ranks_used(case) if case.ranks and has_mpi() else 1


def is_short(case: Case) -> bool:
    """Whether a run is quick enough to share a job, and uses only one CPU."""
    # The cost of adaptive steps far into coarsening is uncertain, so allow a factor of ten.
    unforeseeable = not case.steps and coarsening_factor(case) > 2
    limit = SHORT_RUN_SECONDS / (10 if unforeseeable else 1)
    return costs(case).seconds < limit and costs(case).threads == 1 and ranks_of(case) == 1


def is_worth_a_process(case: Case) -> bool:
    """Whether a run takes longer than starting a process for it does."""
    return seconds_in_a_batch(case) > START_UP_SECONDS


class Demand(NamedTuple):
    """The estimated needs of a job, which solves a batch of runs in turn or one run under MPI."""

    seconds: float
    memory: int  # in bytes, for each rank
    first_threads: int  # the number of threads on the first attempt
    most_threads: int  # the limit to which retries raise that number
    ranks: int = 1

    @classmethod
    def of(cls, cases: Sequence[Case], most_ranks: int | None = 1) -> "Demand":
        """The needs of a job that solves these cases, on at most `most_ranks` if not None."""
        if len(cases) == 1 and (ranks := min(ranks_of(cases[0]), most_ranks or math.inf)) > 1:
            return cls._of_mpi_run(cases[0], int(ranks))
        seconds = START_UP_SECONDS + sum(map(seconds_in_a_batch, cases))
        memory = max((costs(case).memory for case in cases), default=0)
        threads = max((costs(case).threads for case in cases), default=1)
        grows = len(cases) == 1 and _gains_from_threads(cases[0])
        return cls(seconds, memory, threads, MOST_THREADS if grows else threads)

    @classmethod
    def _of_mpi_run(cls, case: Case, ranks: int) -> "Demand":
        """The needs of an MPI run. Rank 0 does all I/O, so more ranks do not shorten that."""
        seconds = costs(case).seconds / (RANK_EFFICIENCY * ranks)
        seconds += 3 * costs(case).disk / DISK_BYTES_PER_SECOND
        threads = costs(case).threads
        return cls(seconds, rank_memory(case, ranks), threads, threads, ranks)

    def side_by_side(self, count: int) -> "Demand":
        """The needs of the same job if it solves `count` runs at once, given enough CPUs."""
        threads = count * self.first_threads
        return Demand(self.seconds, count * self.memory, threads, threads)

    def memory_mb(self, attempt: int) -> int:
        """The memory to request: the estimate plus 25% and Snakemake's, times `attempt`."""
        return math.ceil(1.25 * self.memory / 1e6 + SNAKEMAKE_MB) * attempt

    def minutes(self, attempt: int) -> int:
        """The time limit to request. It doubles with each attempt, counted from 1."""
        return math.ceil(SAFETY_FACTOR * self.seconds / 60 + QUEUE_MINUTES) * 2 ** (attempt - 1)

    def threads(self, attempt: int) -> int:
        """The number of threads to request. It grows with each attempt, up to the limit."""
        return min(self.first_threads * attempt, self.most_threads)


def _gains_from_threads(case: Case) -> bool:
    """Whether a retry should get more threads: for a large run that sets no `threads`."""
    large = geometry_of(on_likely_grid(case)).size >= FEWEST_NODES_FOR_THREADS
    return large and uses_threads(case) and not case.threads


def analysis_memory_mb(nodes: int, runs: int, attempt: int) -> int:
    """The memory for an analysis: 1 GB, ten fields of `nodes` doubles, and 50 kB per run."""
    return math.ceil(1000 + 80e-6 * nodes + 0.05 * runs) * attempt
