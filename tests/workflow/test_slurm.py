"""The shipped profile on a real one-node Slurm: `make test-slurm`, as root."""

import subprocess
import tempfile
from pathlib import Path

import pytest
from support import (
    MIXTURE,
    ROOT,
    SMOOTH,
    contents,
    snakemake,
    snakemake_command,
    wait_for,
    write_yaml,
)

# The estimate of its cost keeps this run out of the group of short ones.
LONG = MIXTURE.replace(n=128, epsilon=0.03, dt=5e-6, t_end=0.6, snapshots=40).to_dict()
STUDIES = {
    "short": {"case": SMOOTH, "sweep": {"steps": [16, 32, 64]}, "analyses": "convergence"},
    "long": {"case": LONG},
}
QUICK_AND_WITHOUT_ACCOUNTING = [
    *("--slurm-no-account", "--slurm-status-command", "squeue"),
    *("--slurm-init-seconds-before-status-checks", 2, "--seconds-between-status-checks", 2),
]
AND_LIST_JOBS = (
    '"$@"; status=$?; squeue --states=all --sort=i -h -o "%T %m %l %k" > jobs.txt; exit $status'
)


@pytest.mark.slurm
def test_a_study_on_slurm_survives_a_cancelled_job(tmp_path):
    cluster, local = tmp_path / "cluster", tmp_path / "local"
    for folder in (cluster, local):
        write_yaml(folder / "config" / "config.yaml", {"studies": STUDIES})
    command = snakemake_command(
        cluster, "--profile", ROOT / "workflow/profiles/slurm", *QUICK_AND_WITHOUT_ACCOUNTING
    )
    # A socket's path must be short, which pytest's folders are not.
    with tempfile.TemporaryDirectory() as scratch, (tmp_path / "log").open("w") as log:
        slurm = [
            "unshare",
            "--net",
            "--mount",
            "bash",
            Path(__file__).with_name("one_node_slurm.sh"),
            scratch,
        ]
        process = subprocess.Popen(
            [*slurm, "sh", "-c", AND_LIST_JOBS, "sh", *command],
            cwd=tmp_path,
            stdout=log,
            stderr=log,
        )
        try:
            snapshots = cluster / "results/long/runs/run.nc.partial/snapshots.bin"
            wait_for(
                lambda: snapshots.exists() and snapshots.stat().st_size > 4 * 8 * 128**2,
                process,
                300,
            )
            inside = ["nsenter", "--target", str(process.pid), "--net", "--mount"]
            queue = subprocess.check_output([*inside, "squeue", "-h", "-o", "%i %k"], text=True)
            (job,) = [
                line.split()[0] for line in queue.splitlines() if "solve_wildcards_long" in line
            ]
            subprocess.run([*inside, "scancel", job], check=True)
            process.wait(400)
        finally:
            process.terminate()
            process.wait()
            print((tmp_path / "log").read_text())
    assert process.returncode == 0

    log = (cluster / "results/long/logs/run.log").read_text()
    assert "resuming from the checkpoint" in log  # which only the signal can have written so soon
    jobs = [line.split() for line in (tmp_path / "jobs.txt").read_text().splitlines()]
    first, retry = [job for job in jobs if "solve_wildcards_long" in job[3]]
    assert (first[0], retry[0]) == ("CANCELLED", "COMPLETED")
    assert (
        int(retry[1].removesuffix("M")) == 2 * int(first[1].removesuffix("M"))
        and retry[2] != first[2]
    )
    assert len(jobs) == 4  # besides these two: the three short runs together, and the analysis

    snakemake(local)
    runs = [path.relative_to(local) for path in local.glob("results/*/runs/*.nc")]
    assert len(runs) == 4 and all(contents(local / run) == contents(cluster / run) for run in runs)
    assert (
        len({(folder / "results/short/convergence.csv").read_text() for folder in (local, cluster)})
        == 1
    )
