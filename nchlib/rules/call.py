"""One call of Snakemake, as far as nchlib must know more of it than Snakemake documents.

Every such use is in this file, and `require_known_snakemake` checks them when the rules are loaded.
"""

import argparse
import copy
import dataclasses
import importlib
import inspect
import os
import re
import traceback
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

import snakemake.api  # which loads the modules of ASSUMED in an order that works
from snakemake.logging import logger

from nchlib.errors import InputError
from nchlib.study.study import STUDY_NAME

TESTED_VERSION = (9, 27)
# By module and class: the methods, fields and constructor's arguments that this file uses.
ASSUMED = {
    "snakemake.workflow.Workflow": """
        config_settings dag deployment_settings executor_plugin executor_settings get_rule
        group_settings is_main_process main_snakefile overwrite_configfiles persistence
        remote_execution_settings resource_settings rules scheduling_settings storage_settings
    """,
    "snakemake.dag.DAG": "batch forcefiles forcerules targetfiles",
    "snakemake.modules.WorkflowModifier": "path_modifier",
    "snakemake.path_modifier.PathModifier": "replace_prefix",
    "snakemake.persistence.PersistenceBase": "code input metadata params",
    "snakemake.persistence.MetadataRecord": "code input params rule",
    "snakemake.resources.Resource": "evaluate value",
    "snakemake.rules.Rule": "is_producer name output wildcard_constraints",
    "snakemake.settings.types.SchedulingSettings": "max_jobs_per_timespan subsample",
}


def require_known_snakemake() -> None:
    """Refuse a Snakemake whose private parts are not what this file takes them for."""
    version = tuple(map(int, re.findall(r"\d+", snakemake.__version__)[:2]))
    if version < TESTED_VERSION:
        raise _other_snakemake("is too old")
    for place, names in ASSUMED.items():
        if absent := set(names.split()) - _members_of(place):
            raise _other_snakemake(f"has no {place}.{min(absent)}")


def _members_of(place: str) -> set[str]:
    module, _, name = place.rpartition(".")
    try:
        kind = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return set()
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    arguments = inspect.signature(kind.__init__).parameters
    return {*dir(kind), *inspect.get_annotations(kind), *arguments, *(f.name for f in fields)}


def _other_snakemake(fault: str) -> InputError:
    wanted = ".".join(map(str, TESTED_VERSION))
    return InputError(
        f"Snakemake {snakemake.__version__} {fault}, so nchlib cannot tell it which results are "
        f"out of date; install the tested version by: pip install 'snakemake=={wanted}.*'"
    )


class Call:
    """Snakemake's `workflow`, as seen from the Snakefile or the module that loads our rules.

    What is said of the executor and of the DAG is known only once input functions are called.
    """

    def __init__(self, workflow: Any) -> None:
        self._workflow, self._flags = workflow, _parsed_flags()
        self.is_main_process: bool = workflow.is_main_process  # and not the Snakemake of one job
        self.snakefile = Path(workflow.main_snakefile)
        moved = workflow.modifier.path_modifier.replace_prefix("results/")  # by a module's prefix
        self.results = Path(moved)
        if f"{self.results}/" != moved:  # Snakemake would take the two spellings for two folders
            raise InputError(f"prefix: write it as {str(self.results.parent)!r}")

    def flag(self, name: str) -> Any:
        """The value of a command-line option, which may have come from a profile."""
        value = self._flags.get(name)
        return None if value is dataclasses.MISSING else value  # as a plugin's is, if not given

    def rules_making(self, pattern: str) -> set[str]:
        """The names of the rules with this output. `use rule` may have renamed ours.

        A rule that the user has put in its place is told from it by the constraint on `study`.
        """
        example = pattern.format(study="a", run="a")
        makers = [rule for rule in self._workflow.rules if rule.is_producer(example)]
        return {r.name for r in makers if r.wildcard_constraints.get("study") == STUDY_NAME}

    @property
    def given_config_files(self) -> list[Path]:
        """The config files given by `--configfile`."""
        return [Path(path) for path in self._workflow.overwrite_configfiles or ()]

    @property
    def declared_config_files(self) -> list[Path]:
        """The config files named by the `configfile:` directives read so far."""
        return [*map(Path, self._workflow.configfiles[len(self.given_config_files) :])]

    @property
    def given_config(self) -> dict[str, Any]:
        """The keys and values given by `--config`."""
        return dict(self._workflow.config_settings.config)

    @property
    def uses_conda(self) -> bool:
        """Whether rules get their own conda environments."""
        methods = self._workflow.deployment_settings.deployment_method
        return any(method.name == "CONDA" for method in methods)

    @property
    def has_default_storage(self) -> bool:
        """Whether `--default-storage-provider` is given."""
        return self._workflow.storage_settings.default_storage_provider is not None

    @property
    def starts_jobs(self) -> bool:
        """Whether this call runs jobs. A dry run, a report or a listing does not."""
        plugin = self._workflow.executor_plugin
        return plugin is not None and plugin.name not in ("dryrun", "touch")

    @cached_property
    def executor(self) -> str:
        """The name of the executor that runs the jobs, or that would run them in a dry run."""
        if self.starts_jobs:
            return self._workflow.executor_plugin.name
        named = self.flag("executor")
        return "local" if named in (None, "dryrun", "touch") else named

    @property
    def cores(self) -> int:
        """The cores to use on this machine or, on a cluster, the most that one job may have."""
        return self._workflow.resource_settings.cores or 1

    @property
    def jobs_at_once(self) -> int | None:
        """The largest number of jobs that may be in a cluster's queue at once."""
        return self._workflow.resource_settings.nodes

    @property
    def submits_immediately(self) -> bool:
        """Whether `--immediate-submit` is given."""
        settings = self._workflow.remote_execution_settings
        return bool(settings and settings.immediate_submit)

    @property
    def batched_rule(self) -> str | None:
        """The rule that `--batch` names."""
        return (batch := self._workflow.dag.batch) and batch.rulename

    @property
    def targets(self) -> Collection[str]:
        """The files that were asked for by name."""
        return self._workflow.dag.targetfiles

    def group_size(self, group: str) -> int | None:
        """How many jobs of this group go into one submission, by `--group-components`."""
        return self._workflow.group_settings.group_components.get(group)

    def is_forced(self, rules: Collection[str], path: str) -> bool:
        """Whether `--forcerun` or a similar option names one of these rules, or this file."""
        dag = self._workflow.dag
        return path in dag.forcefiles or any(rule.name in rules for rule in dag.forcerules)

    def force(self, path: str) -> None:
        """Have the job that makes this file run, whatever the times of its files."""
        self._workflow.dag.forcefiles.add(path)

    def as_output(self, path: str, ours: Collection[str]) -> str | None:
        """The file's path as written in the rule that makes it, if a rule outside `ours` does."""
        theirs = [rule for rule in self._workflow.rules if rule.name not in ours]
        spellings = (os.path.relpath(path), os.path.abspath(path))
        return next((each for each in spellings if any(r.is_producer(each) for r in theirs)), None)

    def memory_mb(self, rule: str, wildcards: Any, **job: Any) -> Any:
        """The memory in MB that a job asks for, after `--set-resources` and any profile."""
        return self._workflow.get_rule(rule).resources["mem_mb"].evaluate(wildcards, **job).value

    def select_all_ready_jobs(self) -> None:
        """Keep the scheduler from handing over only a part of the jobs that are ready."""
        if settings := self._workflow.scheduling_settings:
            settings.subsample = settings.max_jobs_per_timespan = None

    def limit_arrays(self, size: int) -> None:
        """Lower `--slurm-array-limit` to this."""
        if settings := self._workflow.executor_settings:
            settings.array_limit = min(int(settings.array_limit), size)

    def disregard_history(self, ours: Collection[str]) -> None:
        """Keep Snakemake from running a job of ours because its inputs or its command changed.

        Runs are shared out among jobs anew in each call, so the inputs change when nothing else
        does. Snakemake has a switch for this only for all rules at once, the user's included.
        """
        persistence = self._workflow.persistence
        recorded, asked = persistence.metadata, list[Any]()

        def metadata(path: Any) -> Any:
            asked[:] = [path]
            record = recorded(path)
            if record and record.rule in ours:
                record = copy.copy(record)
                record.input = record.params = record.code = None
            return record

        persistence.metadata = metadata
        probe = self._workflow.get_rule(min(ours)).output[0]
        for read in (persistence.input, persistence.params, persistence.code):
            asked.clear()
            read(probe)
            if not asked:
                raise _other_snakemake("reads its records of earlier calls in another way")

    def expect_outputs_early(self, rules: Collection[str]) -> None:
        """Keep Snakemake from remarking on each output of these rules that another job wrote."""
        remarks = [f"{rule} were not present" for rule in rules]
        logger.addFilter(lambda record: not any(each in str(record.msg) for each in remarks))


def _parsed_flags() -> dict[str, Any]:
    """Snakemake's parsed command line, which is empty if it was called through its Python API.

    A workflow is told neither which executor a dry run stands for nor which listing was asked for.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") == "snakemake.cli":
            for value in frame.f_locals.values():
                if isinstance(value, argparse.Namespace):
                    return vars(value)
    return {}
