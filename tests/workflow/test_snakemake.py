import os
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
from support import (
    EXPLOSIVE,
    MIXTURE,
    ROOT,
    SMOOTH,
    contents,
    snakemake,
    snakemake_command,
    wait_for,
    write_yaml,
)

import nchlib

AWKWARD_NAME = "it's é; $(touch x) `y`.csv"


def run_times(folder):
    return {
        f"{path.parts[-3]}/{path.stem}": path.stat().st_mtime_ns
        for path in folder.glob("results/*/runs/*.nc")
    }


def test_only_what_changed_is_run_again(tmp_path):
    folder = tmp_path / "my stüdy"
    studies = {
        "order": {"case": SMOOTH, "sweep": {"steps": [64, 128]}, "analyses": "convergence"},
        "file": {"case": SMOOTH | {"initial": AWKWARD_NAME, "steps": 4}},
        "wild": {"case": SMOOTH | EXPLOSIVE | {"epsilon": 0.1}},
    }
    config = write_yaml(folder / "config" / "config.yaml", {"studies": studies})
    field = config.with_name(AWKWARD_NAME)
    np.savetxt(field, np.eye(16) / 2, delimiter=",")
    snakemake(folder)
    before = run_times(folder)
    assert sorted(before) == ["file/run", "order/steps-128", "order/steps-64", "wild/run"]
    assert list(pd.read_csv(folder / "results/wild/runs.csv")["status"]) == ["diverged"]

    studies["wild"]["case"]["checkpoint_seconds"] = 7
    write_yaml(config, {"studies": studies})
    assert "Nothing to be done" in snakemake(folder)

    studies["order"]["sweep"]["steps"].append(256)
    studies["wild"]["case"]["beta"] = 0.5
    write_yaml(config, {"studies": studies})
    np.savetxt(field, np.eye(16) / 3, delimiter=",")
    os.utime(field, (0, 0))
    snakemake(folder)
    changed = {run for run, time in run_times(folder).items() if time != before.get(run)}
    assert changed == {"order/steps-256", "wild/run", "file/run"}
    assert pd.read_csv(folder / "results/order/convergence.csv")["rate"][1] == pytest.approx(
        2, abs=0.1
    )
    assert not (folder / "x").exists()

    snakemake(folder, "--report", folder / "report.html")
    assert "next finer step" in (folder / "report.html").read_text()


def test_a_bad_study_stops_everything_before_any_job(tmp_path):
    studies = {
        "good": {"case": SMOOTH | {"steps": 4}},
        "bad": {"case": SMOOTH, "sweep": {"steps": [4, 0]}},
    }
    printed = snakemake(
        tmp_path, "--configfile", write_yaml(tmp_path / "c.yaml", {"studies": studies}), status=2
    )
    assert "study 'bad': run steps-0: steps: must be" in printed and "Traceback" not in printed
    assert not (tmp_path / "results").exists()


def test_ctrl_c_then_the_same_command_resumes(tmp_path):
    case = MIXTURE.replace(n=64, tol=1e-6, t_end=1, snapshots=500, threads=1)
    write_yaml(tmp_path / "config" / "config.yaml", {"studies": {"long": {"case": case.to_dict()}}})
    process = subprocess.Popen(
        snakemake_command(tmp_path), start_new_session=True, stderr=subprocess.DEVNULL
    )
    snapshots = tmp_path / "results/long/runs/run.nc.partial/snapshots.bin"
    wait_for(lambda: snapshots.exists() and snapshots.stat().st_size, process)
    os.killpg(process.pid, signal.SIGINT)
    process.wait()
    snakemake(tmp_path)
    assert "resuming" in (tmp_path / "results/long/logs/run.log").read_text()
    nchlib.run(case, tmp_path / "whole.nc")
    assert contents(tmp_path / "results/long/runs/run.nc") == contents(tmp_path / "whole.nc")


def test_the_generic_profile_submits_short_runs_together(tmp_path):
    pytest.importorskip("snakemake_executor_plugin_cluster_generic")
    qsub = tmp_path / "bin" / "qsub"  # a stand-in that notes its arguments and runs the job
    qsub.parent.mkdir()
    qsub.write_text(
        '#!/bin/sh\necho "$@" >> "$0.log"\nfor job; do :; done\nsh "$job" >&2\necho 1\n'
    )
    qsub.chmod(0o755)
    study = {"case": SMOOTH | {"steps": 4}, "sweep": {"seed": {"count": 3}}}
    write_yaml(tmp_path / "config" / "config.yaml", {"studies": {"s": study}})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(qsub.parent), prepend=os.pathsep)
        snakemake(
            tmp_path,
            "--profile",
            ROOT / "workflow/profiles/generic",
            "--seconds-between-status-checks",
            1,
        )
    (submission,) = qsub.with_suffix(".log").read_text().splitlines()
    assert "ncpus=2:mem=" in submission and len(run_times(tmp_path)) == 3
