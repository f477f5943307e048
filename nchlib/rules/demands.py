"""The threads, memory and time that each job asks of Snakemake."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from nchlib.equation.grid_choice import on_finest_grid
from nchlib.geometry.geometry import geometry_of
from nchlib.rules.call import Call
from nchlib.study.resources import Demand, analysis_memory_mb
from nchlib.study.study import Study
from nchlib.study.submission import Submission

Resource = Callable[[Any, int], int]  # of the wildcards and the attempt


class Demands:
    """The resource functions. They read the submission, so a job's own Snakemake agrees with them.

    Slurm's plugin gives all members of a job array what the first one asks for. So in an array,
    each job asks for what the largest needs.
    """

    def __init__(self, call: Call, studies: Mapping[str, Study], submission: Submission) -> None:
        self._call, self._studies, self._submission = call, studies, submission

    @property
    def launch(self) -> dict[str, Any]:
        """How ranks are started, and whether the `solve` jobs go in arrays."""
        return self._submission.read("launch")

    def own(self, wildcards: Any) -> Demand:
        """What the runs of one `solve` job need."""
        return Demand(
            *self._submission.read("solve")[f"{wildcards.study}/{wildcards.run}"]["demand"]
        )

    def _asked(self, wildcards: Any) -> Demand:
        return self._largest if self.launch["in_arrays"] else self.own(wildcards)

    @cached_property
    def _largest(self) -> Demand:
        demands = [job["demand"] for job in self._submission.read("solve").values()]
        return Demand(*map(max, zip(*demands, strict=True)))

    def ranks_in_a_task(self, wildcards: Any) -> int:
        """How many ranks share the job's `threads`. Under Slurm, each rank is a task of its own."""
        return 1 if self.slurm_tasks(wildcards) else self.own(wildcards).ranks

    def solve_threads(self, wildcards: Any, attempt: int) -> int:
        """The threads of a `solve` job or, where Slurm starts its ranks, those of one rank."""
        return self._asked(wildcards).threads(attempt) * self.ranks_in_a_task(wildcards)

    def solve_memory(self, wildcards: Any, attempt: int) -> int:
        """The memory of a `solve` job in MB, summed over its ranks."""
        demand = self._asked(wildcards)
        return demand.memory_mb(attempt) * demand.ranks

    def solve_minutes(self, wildcards: Any, attempt: int) -> int:
        """The time limit of a `solve` job, in minutes."""
        return self._asked(wildcards).minutes(attempt)

    def slurm_tasks(self, wildcards: Any) -> int | None:
        """The number of ranks, if Slurm is to start them."""
        ranks = self.own(wildcards).ranks
        return ranks if ranks > 1 and self.launch["spread"] else None

    def slurm_launcher(self, wildcards: Any) -> str | None:
        """The resource `mpi`, by which Slurm's plugin knows a job with several tasks."""
        return self.launch["launcher"] if self.slurm_tasks(wildcards) else None

    def slurm_memory_per_cpu(
        self, wildcards: Any, input: Any, attempt: int, threads: int, rulename: str
    ) -> int | None:
        """The job's `mem_mb` over all its CPUs, since Slurm would take `mem_mb` for each node."""
        if not (tasks := self.slurm_tasks(wildcards)):
            return None
        job = {"input": input, "attempt": attempt, "threads": threads, "rulename": rulename}
        return math.ceil(self._call.memory_mb(rulename, wildcards, **job) / (tasks * threads))

    def of_search(self, name: str, need: str) -> Resource:
        """The function that gives one need of this analysis's searches: a method of `Demand`."""

        def needed(wildcards: Any, attempt: int) -> int:
            order = self._submission.read("search")[f"{wildcards.study}/{name}/{wildcards.run}"]
            return getattr(Demand(*order["demand"]), need)(attempt)

        return needed

    def collect_minutes(self, wildcards: Any, attempt: int) -> int:
        """The time limit for reading all runs of a study."""
        return _reading_minutes(self._studies[wildcards.study], attempt)

    def analysis_memory(self, name: str) -> Resource:
        """The function that gives the memory of this analysis, in MB."""

        def memory(wildcards: Any, attempt: int) -> int:
            study = self._studies[wildcards.study]
            grids = (geometry_of(on_finest_grid(study.case(run))) for run in study.plan.runs)
            reads_fields = study.listing(name).analysis.reads_whole_fields
            nodes = max(grid.size for grid in grids) if reads_fields else 0
            own = Demand.of(runs).memory_mb(attempt) if (runs := study.own_runs(name)) else 0
            return analysis_memory_mb(nodes, study.size, attempt) + own

        return memory

    def analysis_minutes(self, name: str) -> Resource:
        """The function that gives the time limit of this analysis."""

        def minutes(wildcards: Any, attempt: int) -> int:
            study = self._studies[wildcards.study]
            own = Demand.of(runs).minutes(attempt) if (runs := study.own_runs(name)) else 0
            return _reading_minutes(study, attempt) + own

        return minutes


def _reading_minutes(study: Study, attempt: int) -> int:
    return (15 + study.size // 200) * attempt
