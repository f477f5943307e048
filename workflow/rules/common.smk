# The studies, validated before any job starts, and the functions that rules use to ask of them.

import json
import sys
from pathlib import Path

from nchlib.analyses.analysis import ANALYSES
from nchlib.case.model import numerics_version
from nchlib.errors import InputError
from nchlib.model.problem import grid_of
from nchlib.storage.plan import run_path
from nchlib.study import jobs
from nchlib.study.config import Config
from nchlib.study.study import STUDY_NAME
from nchlib.version import FORMAT_VERSION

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


def load_studies():
    # nchlib reads the files itself, since Snakemake lets duplicate keys through.
    try:
        loaded = Config(config_files(), workflow.config_settings.config)
        if workflow.is_main_process:  # a cluster job looks only at its own runs
            for warning in loaded.check(runs_here=not workflow.non_local_exec_or_dryrun):
                logger.warning(f"warning: {warning}")
    except InputError as error:
        print(error.within("error"), file=sys.stderr)
        raise SystemExit(2) from None
    config["studies"] = loaded.written
    return loaded.studies


STUDIES = load_studies()
jobs.expose_nch_command()


wildcard_constraints:
    study=STUDY_NAME,
    run=r"[a-z0-9_.-]+",


def all_results():
    files = []
    for name, study in STUDIES.items():
        figures = [f"{figure}.png" for each in study.analyses for figure in ANALYSES[each].figures]
        files += [f"results/{name}/{file}" for file in ["summary.nc", *figures]]
    return files


def case_of(wildcards):
    return STUDIES[wildcards.study].case(wildcards.run)


def initial_files(wildcards):
    return jobs.initial_files(case_of(wildcards))


def case_text(wildcards):
    return jobs.case_text(case_of(wildcards))


def numerics(wildcards):
    return numerics_version(case_of(wildcards))


def initial_checksum(wildcards):
    return jobs.checksum(case_of(wildcards))


def checkpoint_seconds(wildcards, resources):
    # Snakemake does not track a parameter that takes `resources`, so changing it reruns nothing.
    return case_of(wildcards).checkpoint_seconds


def run_threads(wildcards, attempt):
    return jobs.threads(case_of(wildcards), attempt)


def run_memory(wildcards, attempt):
    return jobs.memory_mb(case_of(wildcards), attempt)


def run_minutes(wildcards, attempt):
    return jobs.minutes(case_of(wildcards), attempt)


def run_group(wildcards):
    return "short" if jobs.is_short(case_of(wildcards)) else None


def run_files(wildcards):
    runs = STUDIES[wildcards.study].plan.runs
    return [f"results/{wildcards.study}/{run_path(run)}" for run in runs]


def layout_text(wildcards):
    return json.dumps(STUDIES[wildcards.study].layout)


def study_folder(wildcards, output):
    return Path(output[0]).parent


def study_memory(wildcards, attempt):
    study = STUDIES[wildcards.study]
    largest = max(grid_of(study.case(run)).size for run in study.plan.runs)
    return jobs.analysis_memory_mb(largest, study.size, attempt)


def study_minutes(wildcards, attempt):
    return (15 + STUDIES[wildcards.study].size // 200) * attempt


def analysis_memory(name):
    def memory(wildcards, attempt):
        own = [jobs.memory_mb(case, attempt) for case in STUDIES[wildcards.study].own_runs(name)]
        return study_memory(wildcards, attempt) + max(own, default=0)

    return memory


def analysis_minutes(name):
    def minutes(wildcards, attempt):
        own = STUDIES[wildcards.study].own_runs(name)
        return study_minutes(wildcards, attempt) + jobs.minutes_in_turn(own, attempt)

    return minutes


def analysis_request(name):
    def request(wildcards):
        return json.dumps({name: STUDIES[wildcards.study].analyses.get(name, {})})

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
