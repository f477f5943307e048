"""Options of Snakemake that cannot serve a study, or that need help to do so."""

import re
from collections import Counter
from collections.abc import Collection, Mapping

from nchlib.errors import InputError
from nchlib.rules.call import Call
from nchlib.study.resources import ranks_of
from nchlib.study.schedule import Schedule

# The commands of all members go into one argument of sbatch, which Linux limits to 128 kB.
MOST_JOBS_IN_AN_ARRAY = 50
# Each of these would end well, and leave its user with less than it seems to.
MISLEADING = {
    "archive": (
        "--archive: it would leave out the plugins and the initial files, which Snakemake does not "
        "know of; pack the project's folder with tar, since it may be moved"
    ),
    "list_untracked": (
        "--list-untracked: it would list every run file, since these are no outputs of a rule; "
        "`nch status` lists the runs that no study uses, and `nch prune` deletes them"
    ),
}


def refuse_at_load(call: Call) -> None:
    """Refuse the options of Snakemake that cannot work, whatever the targets are."""
    for name, reason in MISLEADING.items():
        if call.flag(name):
            raise InputError(reason)
    if call.has_default_storage:
        raise InputError(
            "--default-storage-provider: runs and their checkpoints are written in place, on a "
            "file system that all nodes share; leave the option out, and give --directory to work "
            "in another folder"
        )


def refuse_for_our_jobs(call: Call, ours: Collection[str]) -> None:
    """Refuse the options that work for the user's own rules, but not for nchlib's jobs."""
    if call.submits_immediately:
        raise InputError(
            "--immediate-submit: Snakemake must stay to write each study's plan and table; leave "
            "the option out, and start snakemake in tmux or as a job of its own"
        )
    if call.batched_rule in ours:
        raise InputError(
            f"--batch: the inputs of the rule '{call.batched_rule}' change from call to call, so "
            "batches would skip runs; name studies or runs as targets, as in results/NAME/runs.csv"
        )


def prepare_arrays(call: Call, schedule: Schedule, names: Mapping[str, set[str]]) -> bool:
    """Whether the `solve` jobs go into Slurm's job arrays. `names` are those of our rules here.

    The Slurm plugin never submits a selection of jobs that is smaller than what was left waiting.
    So nothing may hold jobs back: neither the scheduler's settings nor a limit on the queue.
    """
    if call.executor != "slurm" or not call.flag("slurm_array_jobs"):
        return False
    call.select_all_ready_jobs()
    asked = {name.strip() for name in re.split("[,;]", call.flag("slurm_array_jobs"))}
    in_arrays = {rule for rule, here in names.items() if "all" in asked or here & asked}
    try:
        _require_fit_for_arrays(schedule, in_arrays, call.jobs_at_once)
    except InputError as error:
        raise error.within("--slurm-array-jobs") from None
    call.limit_arrays(MOST_JOBS_IN_AN_ARRAY)
    return "solve" in in_arrays


def _require_fit_for_arrays(schedule: Schedule, rules: set[str], queue: int | None) -> None:
    studies = schedule.survey.config.studies
    due = {name: study for name, study in studies.items() if schedule.is_out_of_date(name)}
    searches = [search for some in schedule.searches.values() for search in some]
    jobs = Counter(name for study in due.values() for name in study.analyses)
    for analysis, count in (jobs + Counter(each.listing.search_rule for each in searches)).items():
        if count > 1 and analysis in rules:
            raise InputError(
                f"each member of an array deletes the outputs of the first, so `{analysis}` cannot "
                "go in one; name only the rule `solve`"
            )
    if "solve" not in rules:
        return
    for job in schedule.jobs.values():
        if any(ranks_of(task.case) > 1 for task in job.tasks):
            raise InputError(
                f"{job.study}/{job.name} has `ranks`, which the members of an array cannot have; "
                "run that study in a call without this option"
            )
    solving = Counter(job.study for job in schedule.jobs.values())
    # A study's analyses start only when its runs have left the queue.
    later = Counter(search.place.study for search in searches)
    most = sum(max(solving[n], later[n] + len(study.analyses)) for n, study in due.items())
    if queue and most > queue:
        raise InputError(
            f"up to {most} jobs may be ready at once, and Slurm's plugin loses those beyond "
            f"--jobs {queue}; give --jobs {most}"
        )
