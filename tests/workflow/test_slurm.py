"""The shipped profile on a real one-node Slurm: `make test-slurm`, as root."""

import shutil

import pandas as pd
import psutil
import pytest
from slurm import listed_jobs, on_slurm
from support import (
    HUGE,
    MIXTURE,
    ROOT,
    SMOOTH,
    configure,
    contents,
    snakemake,
    solvings,
    wait_for,
    write_yaml,
)

from nchlib.study.shipped import STARTER

pytestmark = pytest.mark.slurm


def test_a_study_on_slurm_survives_a_cancelled_job(tmp_path):
    # The estimate of its cost keeps this run out of the batch of short ones.
    long = MIXTURE.replace(
        n=128, epsilon=0.03, tol=1e-6, t_end=1000, snapshots={"log": 40}
    ).to_dict()
    own = SMOOTH | {"kernel": "ring", "scheme": "euler"}
    short = {"case": own, "sweep": {"steps": [16, 32, 64]}, "analyses": "phase_share"}
    cluster, local = tmp_path / "cluster", tmp_path / "local"
    for folder in (cluster, local):
        config = {"plugins": "plugin.py", "studies": {"short": short, "long": {"case": long}}}
        write_yaml(folder / "config/config.yaml", config)
        shutil.copy(STARTER / "config/plugin.py", folder / "config")
    with on_slurm(cluster) as (process, ask):
        snapshots = cluster / "results/long/runs/run.nc.partial/snapshots.bin"
        wait_for(
            lambda: snapshots.exists() and snapshots.stat().st_size > 32 * 128**2, process, 300
        )
        queue = ask("squeue", "-h", "-o", "%i %k").splitlines()
        (job,) = [line.split()[0] for line in queue if "solve_wildcards_long" in line]
        ask("scancel", job)
    assert process.returncode == 0

    log = (cluster / "results/long/logs/run.log").read_text()
    assert "resuming from the checkpoint" in log  # which only the signal can have written so soon
    first, retry = listed_jobs(cluster, "solve_wildcards_long")
    assert (first[0], retry[0]) == ("CANCELLED", "COMPLETED") and retry[2] != first[2]
    assert int(retry[1].removesuffix("M")) == 2 * int(first[1].removesuffix("M"))
    assert len(listed_jobs(cluster)) == 4  # besides these: the short runs together, the analysis

    snakemake(local)
    runs = [path.relative_to(local) for path in local.glob("results/*/runs/*.nc")]
    assert len(runs) == 4 and all(contents(local / run) == contents(cluster / run) for run in runs)
    tables = {(folder / "results/short/phase_share.csv").read_text() for folder in (local, cluster)}
    assert len(tables) == 1


def test_a_batch_survives_an_edit_in_the_queue_a_failure_and_a_time_out(tmp_path):
    study = {"case": SMOOTH | {"verify": False}, "sweep": {"steps": [8, 16, 100_000, 32]}}
    configure(tmp_path, s=study)
    runs = tmp_path / "results/s/runs"
    partition = "scontrol update PartitionName=debug State="
    limit = ("--set-resources", "solve:runtime=1440")
    with on_slurm(tmp_path, *limit, before=f"{partition}DOWN") as (process, ask):
        wait_for(lambda: "has been submitted" in (tmp_path / "log").read_text(), process)
        configure(tmp_path, s=study | {"case": SMOOTH | {"epsilon": 0.5}})
        (obstacle := runs / "steps-16.nc").mkdir(parents=True)
        ask(*f"{partition}UP".split())

        series = runs / "steps-100000.nc.partial/series.bin"
        wait_for(lambda: series.exists() and series.stat().st_size, process)
        for each in psutil.process_iter(["cmdline", "cwd"]):
            if each.info["cwd"] == str(tmp_path) and "_job" in each.info["cmdline"]:
                each.suspend()  # until Slurm, which looks at its limits twice a minute, stops it
        finished = solvings(tmp_path)
        assert [run["steps"] for run in finished.values()] == [8]
        obstacle.rmdir()
        ask(
            "scontrol",
            "update",
            f"JobId={ask('squeue', '-h', '-o', '%i').strip()}",
            "EndTime=now+2",
        )
    assert process.returncode == 0

    jobs = listed_jobs(tmp_path)
    assert [job[0] for job in jobs] == ["TIMEOUT", "COMPLETED"]
    assert jobs[1][2:4] == ["1-00:00:00", "1"]  # a day, and one CPU
    assert finished.keys() < solvings(tmp_path).keys()
    assert "resuming" in (tmp_path / "results/s/logs/steps-100000.log").read_text()
    table = pd.read_csv(tmp_path / "results/s/runs.csv")
    assert list(table["epsilon"]) == pytest.approx([0.1**0.5] * 4)


def test_every_job_of_an_array_is_submitted(tmp_path):
    """Slurm's plugin drops the two jobs that the scheduler picks, as it sees three more waiting."""
    case = SMOOTH | {"steps": 4, "initial": "random", "verify": False}
    configure(tmp_path, s={"case": case, "sweep": {"seed": {"count": 5}}})
    flags = ["--slurm-array-jobs", "solve", "--scheduler-subsample", 2]
    with on_slurm(tmp_path, *flags, "--group-components", "short=1") as (process, _):
        pass
    assert process.returncode == 0 and "task IDs are 1-5" in (tmp_path / "log").read_text()
    assert [job[0] for job in listed_jobs(tmp_path)] == ["COMPLETED"] * 5
    assert list(pd.read_csv(tmp_path / "results/s/runs.csv")["seed"]) == [*range(5)]


def test_a_run_too_large_for_this_machine_is_submitted_as_it_was_planned(tmp_path):
    configure(tmp_path, s={"case": HUGE})
    flags = ("--set-resources", "solve:mem_mb=512000", "solve:slurm_partition=large")
    plan = snakemake(tmp_path, "--dry-run", "--profile", ROOT / "workflow/profiles/slurm", *flags)
    with on_slurm(tmp_path, *flags, "--retries", 0) as (process, ask):
        wait_for(lambda: "has been submitted" in (tmp_path / "log").read_text(), process)
        job, cpus, memory = ask("squeue", "-h", "-o", "%i %C %m").split()
        assert "NumTasks=128 " in ask("scontrol", "show", "job", job)
        ask("scancel", job)
    assert int(cpus) * int(memory.removesuffix("M")) == 512_000
    assert f"tasks=128, mem_mb_per_cpu={memory.removesuffix('M')}" in plan
