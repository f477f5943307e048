"""How the workflow's time and memory grow with the number of runs."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.harness import ROOT, Row, use_cores

CONFIG = """
studies:
  many:
    case: {{epsilon: 0.3, n: 16, initial: random, t_end: 0.01, steps: 20}}
    sweep: {{seed: {{count: {runs}}}}}
    analyses: [energy]
"""


def _snakemake(runs: int, *flags: str) -> tuple[float, float, float]:
    """Seconds, and the peak bytes of Snakemake itself and of the job that gathers the runs."""
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder) / "many.yaml"
        config.write_text(CONFIG.format(runs=runs))
        command = ["--cores", "2", "--directory", folder, "--configfile", str(config), *flags]
        start, peak = time.perf_counter(), 0
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = psutil.Popen([sys.executable, "-m", "snakemake", *command], cwd=ROOT, **quiet)
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.2)
        seconds = time.perf_counter() - start
        if process.returncode:
            raise RuntimeError(f"snakemake failed on {runs} runs")
        record = Path(folder) / "results" / "many" / "benchmarks" / "collect.tsv"
        gathering = (
            float(record.read_text().splitlines()[1].split("\t")[2]) if record.exists() else 0
        )
    return seconds, peak, gathering * 2**20


def planning() -> Iterator[Row]:
    seconds, peak, _ = _snakemake(10_000, "--dry-run")
    yield Row("Planning 10,000 runs", f"{seconds:.0f} s", f"{peak / 1e6:.0f} MB")


def sweeps() -> Iterator[Row]:
    use_cores(2)
    for runs in (200, 2000):
        seconds, peak, gathering = _snakemake(runs)
        detail = (
            f"{seconds:.0f} s; Snakemake {peak / 1e6:.0f} MB, gathering {gathering / 1e6:.0f} MB"
        )
        yield Row(f"{runs:,} tiny runs on two cores", f"{seconds / runs:.2f} s a run", detail)
    use_cores(1)
