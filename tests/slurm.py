"""Snakemake beside a real one-node Slurm, in a network of their own. Needs root."""

import contextlib
import subprocess
import tempfile

from support import ROOT, snakemake_command

QUICK_AND_WITHOUT_ACCOUNTING = [
    *("--slurm-no-account", "--slurm-status-command", "squeue"),
    *("--slurm-init-seconds-before-status-checks", 2, "--seconds-between-status-checks", 2),
]
AND_LIST_JOBS = (
    '"$@"; status=$?; squeue --states=all --sort=i -h -o "%T %m %l %C %k" > jobs.txt; exit $status'
)


@contextlib.contextmanager
def on_slurm(folder, *arguments, before="true"):
    """Yields Snakemake's process, and a function that gives its Slurm a command."""
    profile = ("--profile", ROOT / "workflow/profiles/slurm", *QUICK_AND_WITHOUT_ACCOUNTING)
    command = ["sh", "-c", f"{before}; {AND_LIST_JOBS}", "sh"]
    command += snakemake_command(folder, *profile, *arguments)
    # A socket's path must be short, which pytest's folders are not.
    with tempfile.TemporaryDirectory() as scratch, (folder / "log").open("w") as log:
        slurm = ["bash", ROOT / "tests/workflow/one_node_slurm.sh", scratch]
        private = ["unshare", "--net", "--mount", *slurm, *command]
        process = subprocess.Popen(private, cwd=folder, stdout=log, stderr=log)

        def ask(*words):
            inside = ["nsenter", "--target", str(process.pid), "--net", "--mount"]
            return subprocess.check_output([*inside, *words], text=True)

        try:
            yield process, ask
            process.wait(400)
        finally:
            process.terminate()
            process.wait()
            print((folder / "log").read_text())


def listed_jobs(folder, comment=""):
    lines = (folder / "jobs.txt").read_text().splitlines()
    return [line.split() for line in lines if comment in line]
