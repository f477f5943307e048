"""Checking the studies and cutting their runs into jobs, once for each call of Snakemake."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path

from snakemake.logging import logger

from nchlib.costs.memory import require_memory
from nchlib.errors import InputError
from nchlib.parallel.launch import launcher
from nchlib.rules import configs, options
from nchlib.rules.call import Call
from nchlib.rules.outputs import Outputs
from nchlib.study.config import Config
from nchlib.study.schedule import Schedule
from nchlib.study.submission import Submission
from nchlib.study.survey import Survey


@contextmanager
def ending_on_bad_input() -> Iterator[None]:
    """Print the message alone, where Snakemake would bury it in a traceback."""
    try:
        yield
    except InputError as error:
        print(error.within("error"), file=sys.stderr)
        raise SystemExit(2) from None


class Planning:
    """The plan of one call of Snakemake.

    It is made only when Snakemake first asks for a job's inputs, since the executor, the targets
    and the user's rules are not known before then.
    """

    def __init__(
        self, call: Call, config: Config, submission: Submission, outputs: Outputs
    ) -> None:
        self._outputs = outputs
        self.config, self._call, self._submission = config, call, submission
        self._folder = Path.cwd()
        self.as_users_output = cache(lambda path: call.as_output(path, self._rules))

    @cached_property
    def _names(self) -> dict[str, set[str]]:
        """What each of our rules is called in this workflow."""
        return {rule: self._call.rules_making(file) for rule, file in self._outputs.main.items()}

    @cached_property
    def _rules(self) -> set[str]:
        return set().union(*self._names.values())

    @cached_property
    def schedule(self) -> Schedule:
        """The jobs of this call. Making the schedule also writes each job's instructions."""
        call = self._call
        with ending_on_bad_input():
            if Path.cwd() != self._folder:
                raise InputError("workdir: move it above the line that loads nchlib's rules")
            configs.refuse_late_files(call, self.config)
            options.refuse_for_our_jobs(call, self._rules)
            survey = self._checked_survey()
            cores = call.cores if call.executor == "local" else 1
            schedule = Schedule(survey, cores, call.targets, call.group_size("short"))
            in_arrays = options.prepare_arrays(call, schedule, self._names)
            call.disregard_history(self._rules)
        call.expect_outputs_early(self._names["run_file"])
        self._write_orders(schedule, in_arrays)
        if call.starts_jobs:
            for inventory in survey.inventories():
                inventory.save()
        elif call.flag("reporter"):
            for study in filter(schedule.is_out_of_date, self.config.studies):
                logger.warning(
                    f"warning: study '{study}': out of date; call snakemake, then report"
                )
        return schedule

    def _checked_survey(self) -> Survey:
        call = self._call
        try:
            survey = Survey(self.config)
            survey.settle(lambda path: call.is_forced(self._names["solve"], path), self._has_a_rule)
        except InputError:
            # A mistake in the config comes first, and the check says in which study it is.
            self.config.check(runs_here=False, is_made_later=self._has_a_rule)
            raise
        solved = {name for name, place in survey.places.items() if place.found}
        here = call.executor == "local"
        warnings = self.config.check(
            runs_here=here and call.starts_jobs, is_made_later=self._has_a_rule, solved=solved
        )
        if here and call.flag("dryrun"):
            warnings += _too_large(survey)
        for warning in warnings:
            logger.warning(f"warning: {warning}")
        return survey

    def _has_a_rule(self, initial: str) -> bool:
        """Whether a rule of the user's makes this initial file."""
        if self.as_users_output(initial):
            return True
        # Under --directory a rule writes below that folder, while the config still means its own.
        project, path = self._call.snakefile.parent, Path(os.path.abspath(initial))
        moved = path.is_relative_to(project) and self.as_users_output(
            str(path.relative_to(project))
        )
        if moved:
            raise InputError(
                f"initial: {path} is not the file that your rule makes in this working directory; "
                f"write `initial: {os.path.abspath(moved)}`, or copy the config there"
            )
        return False

    def _write_orders(self, schedule: Schedule, in_arrays: bool) -> None:
        # Slurm spreads a job's ranks over its nodes. Elsewhere they share the cores of one job.
        spread = self._call.executor == "slurm"
        orders = schedule.orders(None if spread else self._call.cores)
        shared = any(job["demand"].ranks > 1 for job in orders["solve"].values())
        orders["launch"] = {
            "spread": spread,
            "launcher": launcher(on_slurm=spread) if shared else None,
            "in_arrays": in_arrays,
        }
        for step, content in orders.items():
            self._submission.write(step, content)


def _too_large(survey: Survey) -> Iterator[str]:
    """Warnings for a dry run, about each study that is too large for this machine."""
    for study in survey.config.studies:
        try:
            for place in survey.of_study(study):
                if not place.found:
                    require_memory(place.case)
        except InputError as error:
            yield f"study '{study}': {error}"
