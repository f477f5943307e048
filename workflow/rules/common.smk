# The studies, validated before any job starts, and the functions that rules use to ask of them.

import json
import os
import sys
from pathlib import Path

from nchlib.analyses.analysis import ANALYSES
from nchlib.errors import InputError
from nchlib.model.problem import grid_of
from nchlib.study import submission
from nchlib.study.config import Config
from nchlib.study.resources import Demand, analysis_memory_mb
from nchlib.study.shipped import expose_nch_command
from nchlib.study.study import STUDY_NAME, Study
from nchlib.study.survey import Survey

ENVIRONMENT = "../../environment.yml"
FOLDER = "results/{study}"
RUNS_CAPTION = "Every run of the study: its parameters, its verdict with the reason, and its costs."


def config_files():
    """A given config replaces the default, whose studies could otherwise never be dropped."""
    if workflow.overwrite_configfiles:
        return [Path(path) for path in workflow.overwrite_configfiles]
    beside_snakefile = Path(workflow.basedir) / "config" / "config.yaml"
    here = Path("config") / "config.yaml"
    return [beside_snakefile if beside_snakefile.exists() and not here.exists() else here]


def submit():
    # nchlib reads the files itself, since Snakemake lets duplicate keys through.
    loaded = Config(config_files(), workflow.config_settings.config)
    for warning in loaded.check(runs_here=not workflow.non_local_exec_or_dryrun):
        logger.warning(f"warning: {warning}")
    survey = Survey(loaded)
    submission.begin()
    submission.write("studies", loaded.frozen())
    submission.write("plugins", loaded.plugins)
    return loaded.studies, survey


def load_studies():
    """A job's own Snakemake reads this file too, and must see the config as it was submitted."""
    try:
        studies, survey = submit() if workflow.is_main_process else (None, None)
        frozen = submission.read("studies")
        submission.load_plugins()
    except InputError as error:
        print(error.within("error"), file=sys.stderr)
        raise SystemExit(2) from None
    config["studies"] = {name: written for name, (written, _) in frozen.items()}
    return studies or {name: Study(name, w, Path(at)) for name, (w, at) in frozen.items()}, survey


STUDIES, SURVEY = load_studies()
expose_nch_command()


envvars:
    submission.VARIABLE,


wildcard_constraints:
    study=STUDY_NAME,
    run=r"[a-z0-9_.-]+",


def all_results():
    files = []
    for name, study in STUDIES.items():
        figures = [f"{figure}.png" for each in study.analyses for figure in ANALYSES[each].figures]
        files += [f"results/{name}/{file}" for file in ["summary.nc", *figures]]
    return files


def demand(wildcards):
    if workflow.is_main_process:
        schedule()
    return Demand(*submission.read("solve")[f"{wildcards.study}/{wildcards.run}"]["demand"])


def most_ranks():
    """Slurm spreads a job's ranks over its nodes. Elsewhere they share the cores of one job."""
    executor = workflow.executor_plugin
    spread = executor is not None and executor.name == "slurm"
    default = "srun --mpi=pmi2 --kill-on-bad-exit" if spread else "mpiexec"
    submission.write("launch", [spread, os.environ.get("NCHLIB_MPIEXEC") or default])
    return None if spread else workflow.resource_settings.cores or 1


def slurm_tasks(wildcards):
    ranks = demand(wildcards).ranks
    return ranks if ranks > 1 and submission.read("launch")[0] else None


def ranks_in_a_task(wildcards):
    return 1 if slurm_tasks(wildcards) else demand(wildcards).ranks


def slurm_launcher(wildcards):
    return slurm_tasks(wildcards) and submission.read("launch")[1]


def slurm_memory_per_cpu(wildcards, attempt):
    each = demand(wildcards)
    return slurm_tasks(wildcards) and -(-each.memory_mb(attempt) // each.threads(attempt))


def run_threads(wildcards, attempt):
    return demand(wildcards).threads(attempt) * ranks_in_a_task(wildcards)


def run_memory(wildcards, attempt):
    return demand(wildcards).memory_mb(attempt) * demand(wildcards).ranks


def solve_command(wildcards, threads):
    ranks, own = demand(wildcards).ranks, max(1, threads // ranks_in_a_task(wildcards))
    command = f"nch _job --threads {own} --ranks {ranks} solve"
    if ranks == 1:
        return command
    launcher = f"{submission.read('launch')[1]} -n {ranks}"
    # srun does not hand a job's CPUs on to its tasks by itself.
    return f"SRUN_CPUS_PER_TASK={own} {launcher} {command}"


def run_minutes(wildcards, attempt):
    return demand(wildcards).minutes(attempt)


def study_memory(wildcards, attempt):
    study = STUDIES[wildcards.study]
    largest = max(grid_of(study.case(run)).size for run in study.plan.runs)
    return analysis_memory_mb(largest, study.size, attempt)


def study_minutes(wildcards, attempt):
    return (15 + STUDIES[wildcards.study].size // 200) * attempt


def analysis_memory(name):
    def memory(wildcards, attempt):
        own = STUDIES[wildcards.study].own_runs(name)
        return study_memory(wildcards, attempt) + (Demand.of(own).memory_mb(attempt) if own else 0)

    return memory


def analysis_minutes(name):
    def minutes(wildcards, attempt):
        own = STUDIES[wildcards.study].own_runs(name)
        return study_minutes(wildcards, attempt) + (Demand.of(own).minutes(attempt) if own else 0)

    return minutes


def analysis_request(name):
    def request(wildcards):
        return json.dumps(STUDIES[wildcards.study].analyses.get(name, {}))

    return request


def caption_file(name, caption):
    """Snakemake takes a caption only as a template file, which is not told what it describes."""
    path = Path(".snakemake", "captions", f"{name}.rst").absolute()
    text = "{% raw %}" + " ".join(caption.split()) + "{% endraw %}\n"
    if workflow.is_main_process and not (path.exists() and path.read_text("utf-8") == text):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")
    return str(path)


def reported(name, suffix, caption):
    # One label only: the report turns a second one into a switch, and breaks on a missing pair.
    kind = "figure" if suffix == ".png" else "table"
    form = "CSV" if suffix == ".csv" else kind
    return report(
        f"{FOLDER}/{name}{suffix}",
        caption=caption_file(f"{name}_{kind}", caption),
        category="{study}",
        labels={"result": f"{name.replace('_', ' ')} ({form})"},
    )


def analysis_outputs(analysis):
    outputs = []
    for name, caption in analysis.figures.items():
        outputs += [reported(name, ".png", caption), f"{FOLDER}/{name}.pdf"]
    for name, caption in analysis.tables.items():
        outputs += [reported(name, ".html", caption), reported(name, ".csv", caption)]
        outputs += multiext(f"{FOLDER}/{name}", ".md", ".tex")
    return outputs + ([directory(f"{FOLDER}/{analysis.folder}")] if analysis.folder else [])
