"""Tables of cases, named analyses and searches, through Snakemake itself."""

import math

import pandas as pd
import pytest
from support import configure, jobs_of, snakemake

DECAY = {"epsilon": 0.5, "domain": [0, 1], "n": 8, "kernel": "local", "flux": "allen_cahn"}
DECAY |= {"potential": "phi^2/2", "initial": 1, "t_end": 1, "steps": 50, "verify": False}
SNAKEFILE = """
import nchlib
include: nchlib.snakefile()
rule fit:  # a name that nchlib has since given to an analysis
    input: rules.all.input
    output: touch("results/decay/fit.png")
"""
MAKES_DATA = """
import nchlib
include: nchlib.snakefile()
rule data:
    input: "source.csv"
    output: "config/curve.csv"
    shell: "cp {input} {output}"
"""


@pytest.mark.long
def test_each_row_of_a_table_gets_a_search_job_once(tmp_path):
    half = {"name": "half-life", "key": "t_end", "between": [0.1, 1], "where": "phi_max < 0.5"}
    config = configure(
        tmp_path, decay={"case": DECAY, "table": "a b.csv", "analyses": {"threshold": half}}
    )
    config.with_name("a b.csv").write_text("mobility\n1\n2\n")
    (own := tmp_path / "Snakefile").write_text(SNAKEFILE)
    jobs = snakemake(tmp_path, "fit", snakefile=own)
    assert jobs_of(jobs)["life_search"] == 2
    found = pd.read_csv(tmp_path / "results/decay/half-life.csv")
    assert found.threshold.tolist() == pytest.approx([math.log(2), math.log(2) / 2], rel=2e-3)
    assert "Nothing to be done" in snakemake(tmp_path, snakefile=own)
    config.with_name("a b.csv").write_text("mobility\n3\n1\n2\n")
    assert jobs_of(snakemake(tmp_path, "--dry-run", snakefile=own))["life_search"] == 1


@pytest.mark.long
def test_analyses_wait_for_data_that_the_same_call_makes(tmp_path):
    (own := tmp_path / "Snakefile").write_text(MAKES_DATA)
    fit = {"keys": {"mobility": [0.5, 4]}, "data": "../results/truth/runs/run.nc"}
    asking = {"case": DECAY, "analyses": [{"fit": fit}, {"energy": {"compare": "curve.csv"}}]}
    for mobility in (1, 2):
        configure(tmp_path, truth={"case": DECAY | {"mobility": mobility}}, asking=asking)
        (tmp_path / "source.csv").write_text(f"time,energy\n0,{0.5 + mobility}\n")
        snakemake(tmp_path, "all", snakefile=own)
        fitted, energy = (
            pd.read_csv(tmp_path / f"results/asking/{n}.csv") for n in ("fit", "energy")
        )
        assert fitted.value[0] == pytest.approx(mobility, rel=1e-4)
        assert energy.energy_max_distance[0] == pytest.approx(mobility)
    assert "Nothing to be done" in snakemake(tmp_path, "all", snakefile=own)
