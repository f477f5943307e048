"""The commands that the rules run."""

import json
import os
import shlex
import sys
import sysconfig
from collections.abc import Callable, Mapping
from typing import Any

from nchlib.results.plan import RESULTS
from nchlib.rules.call import Call
from nchlib.rules.demands import Demands
from nchlib.study.study import Study


class Commands:
    """The shell commands of the rules. Each calls `nch _job` with Snakemake's own Python."""

    def __init__(self, call: Call, studies: Mapping[str, Study], demands: Demands) -> None:
        self._studies, self._demands = studies, demands
        # -P keeps a user's random.py or nchlib/ in the working directory from being imported.
        self._words = [sys.executable, "-P", "-m", "nchlib", "_job"]
        self._words += [f"--results={call.results}"] if call.results != RESULTS else []
        _expose_programs(first=not call.uses_conda)

    def environment(self, wildcards: Any) -> None:
        """Our rules have no conda environment of their own, even under `--sdm conda`.

        A job must be solved by the nchlib that planned it, which is the one beside Snakemake.
        """

    def job(self, wildcards: Any) -> str:
        """The start of a job's command, to which the rule adds the name of its step."""
        return shlex.join(self._words)

    def solve(self, wildcards: Any, threads: int) -> str:
        """The start of a `solve` job's command, with the MPI launcher if it has several ranks."""
        demand, launch = self._demands.own(wildcards), self._demands.launch
        each = max(1, threads // self._demands.ranks_in_a_task(wildcards))
        if launch["in_arrays"]:  # the job may have been given more than it asked for
            each = min(each, demand.most_threads)
        command = f"{self.job(wildcards)} --threads {each} --ranks {demand.ranks}"
        if demand.ranks == 1:
            return command
        # srun does not hand a job's CPUs on to its tasks by itself.
        return f"SRUN_CPUS_PER_TASK={each} {launch['launcher']} -n {demand.ranks} {command}"

    def analysis_request(self, name: str) -> Callable[[Any], str]:
        """The function that gives a study's `Listing` of this analysis, as JSON."""
        return lambda wildcards: json.dumps(self._studies[wildcards.study].listing(name))


def _expose_programs(first: bool) -> None:
    """Let rules find this environment's `nch` and `mpiexec`, even if it is not activated.

    It must not come `first` where a rule may have a conda environment, whose Python it would hide.
    """
    folders = [sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)]
    os.environ["PATH"] = os.pathsep.join(folders if first else reversed(folders))
