# Each rule's inputs, and whether its job must run. Snakemake would tell that from file times and
# from its records of earlier calls, which a copy loses; nchlib tells it from the files' content.

from copy import copy
from functools import cache

from nchlib.errors import suggestion
from nchlib.study.schedule import Schedule

RECEIPT = f"{submission.SCRATCH}/solved/{{study}}/{{run}}"
RUN_FILE = f"{FOLDER}/runs/{{run}}.nc"
PLAN, TABLE = f"{FOLDER}/study.json", f"{FOLDER}/runs.csv"
OWN_RULES = {"plan", "solve", "run_file", "collect", *ANALYSES}


@cache
def schedule():
    """Made once the DAG is begun, when the targets and the user's own rules are known."""
    everything = workflow.get_rule("solve") in workflow.dag.forcerules
    SURVEY.settle(lambda path: everything or path in workflow.dag.forcefiles, has_a_rule)
    cores = 1 if workflow.non_local_exec else workflow.resource_settings.cores or 1
    most = workflow.group_settings.group_components.get("short")
    made = Schedule(SURVEY, cores, workflow.dag.targetfiles, most)
    for step, orders in made.orders(most_ranks()).items():
        submission.write(step, orders)
    if not workflow.dryrun:
        for inventory in SURVEY.inventories():
            inventory.save()
    if workflow.executor_plugin is None and any(word.startswith("--report") for word in sys.argv):
        for study in filter(made.is_out_of_date, STUDIES):
            logger.warning(f"warning: study '{study}': out of date; call snakemake, then report")
    disregard_history()
    return made


@cache
def has_a_rule(path):
    theirs = (each for each in workflow.rules if each.name not in OWN_RULES)
    return any(each.is_producer(os.path.relpath(path)) for each in theirs)


def disregard_history():
    """Jobs are cut anew in each call, so a change in a rule's inputs is no reason to run it."""
    recorded = workflow.persistence.metadata

    def metadata(path):
        record = recorded(path)
        ours = record and record.rule in OWN_RULES
        if ours:
            record = copy(record)
            record.input = record.params = record.code = None
        return record

    workflow.persistence.metadata = metadata
    # `solve` writes run files while it goes, and Snakemake would remark on each.
    logger.addFilter(lambda record: "run_file were not present" not in str(record.msg))


def inputs_of(output):
    """Decorates a function that returns a job's inputs and whether it is due."""

    def decorate(function):
        def inputs(wildcards):
            if not workflow.is_main_process:
                return []
            if wildcards.study not in STUDIES:
                cure = suggestion(wildcards.study, STUDIES)
                raise InputError(f"{wildcards.study}: is no study of the config; {cure}")
            files, due = function(schedule(), wildcards)
            if due:
                workflow.dag.forcefiles.add(output.format(**wildcards))
            return files

        return inputs

    return decorate


def arrival_of(places):
    """What brings these runs to their places.

    No input is `ancient`: Snakemake may skip a job, even a forced one, that lies beyond such a one.
    """
    places = [place for place in places if place.unsettled or not place.current]
    studies, jobs = schedule().waited_for(places)
    plans = [PLAN.format(study=study) for study in studies]
    return plans + [RECEIPT.format(study=job.study, run=job.name) for job in jobs]


@inputs_of(PLAN)
def plan_inputs(schedule, wildcards):
    return [], schedule.plan_is_due(wildcards.study)


@inputs_of(RECEIPT)
def solve_inputs(schedule, wildcards):
    places = schedule.jobs[wildcards.study, wildcards.run].places
    plans = {PLAN.format(study=place.study) for place in places}
    earlier = arrival_of([place.upstream for place in places if place.upstream])
    made = {os.path.relpath(p.case.initial) for p in places if p.unsettled and not p.upstream}
    return sorted({*plans, *earlier, *made}), any(place.found is None for place in places)


@inputs_of(RUN_FILE)
def run_file_inputs(schedule, wildcards):
    STUDIES[wildcards.study].case(wildcards.run)  # says so if there is no such run
    place = SURVEY.places[wildcards.study, wildcards.run]
    return arrival_of([place]), not place.current


@inputs_of(TABLE)
def collect_inputs(schedule, wildcards):
    places = SURVEY.of_study(wildcards.study)
    places += [place.upstream for place in places if place.upstream]  # it checks their checksums
    files = {PLAN.format(**wildcards), *arrival_of(places)}
    return sorted(files), schedule.collect_is_due(wildcards.study)


def analysis_inputs(name):
    @inputs_of(analysis_outputs(ANALYSES[name])[0])
    def inputs(schedule, wildcards):
        return [TABLE.format(**wildcards)], schedule.analysis_is_due(wildcards.study, name)

    return inputs
