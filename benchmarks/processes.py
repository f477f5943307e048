"""What a whole process costs: start-up, memory, and the dense solver."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import EXAMPLE_1, Row, by_turns, python
from benchmarks.steps import separating
from nchlib import Case, simulate

NEEDED_IMPORTS = "import ducc0, netCDF4, numpy, yaml; from pydantic import BaseModel"
# The high-water mark of this program alone; getrusage would include that of its parent.
PEAK_OF_RUN = """
import re, sys, nchlib
nchlib.run(nchlib.Case.from_file(sys.argv[1]), sys.argv[2])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder) / "tiny.yaml"
        case.write_text(EXAMPLE_1.replace(n=16, steps=10, verify="auto").to_yaml())
        tasks = [python("-m", "nchlib", "run", case), python("-c", NEEDED_IMPORTS)]
        run, imports = by_turns(tasks, rounds=31)
    yield Row(
        "A tiny `nch run`, whole process", f"{run / imports:.2f} times its imports", f"{run:.2f} s"
    )


def _peak_bytes(case: Case) -> int:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.yaml"
        path.write_text(case.to_yaml())
        return 1024 * int(python("-c", PEAK_OF_RUN, path, path.with_suffix(".nc"))())


def _memory_row(name: str, case: Case) -> Row:
    """Above the same run on a tiny grid, which has the interpreter and all the libraries."""
    tiny = case.replace(
        n=8, domain=[[0, 0.16]] * len(case.domain), steps=50_000, snapshots=2, scheme="bdf2"
    )
    _peak_bytes(tiny)  # compiling takes memory too, but only once
    peak = _peak_bytes(case)
    fields = (peak - _peak_bytes(tiny)) / (8 * case.n ** len(case.domain))
    return Row(
        f"Peak memory, {name}", f"{fields:.1f} float64 fields", f"{peak / 1e9:.2f} GB in all"
    )


def memory() -> Iterator[Row]:
    short = {"t_end": 2e-4, "snapshots": 2}
    yield _memory_row("BDF2 at 256³", separating(256, 3, **short))
    yield _memory_row("the same in `float32`", separating(256, 3, precision="float32", **short))
    yield _memory_row("the same with `verify`", separating(256, 3, verify=True, **short))
    adaptive = {"scheme": "implicit", "tol": 1e-4, "t_end": 2e-5, "snapshots": 2}
    yield _memory_row("`implicit` at 128³", separating(128, 3, **adaptive))
    for count in (2, 200):
        yield _memory_row(
            f"1024² with {count} snapshots", separating(1024, t_end=199 * 2e-5, snapshots=count)
        )


def huge() -> Iterator[Row]:
    yield _memory_row("BDF2 at 512³", separating(512, 3, t_end=1e-4, snapshots=1))


def dense_solver() -> Iterator[Row]:
    case = EXAMPLE_1.replace(boundary="truncated")
    for scheme in ("bdf1", "cn"):
        before, direct, after = (
            simulate(case.replace(scheme=scheme, solver=solver)).attrs["cpu_seconds"]
            for solver in ("cg", "direct", "cg")
        )
        cg = (before + after) / 2
        work = f"`cg` against `direct`, {scheme.upper()}, n = 100, 512 steps"
        yield Row(work, f"{direct / cg:.0f} times faster", f"{cg:.2f} s against {direct:.0f} s")
    sizes = (25, 50, 100, 200, 400)
    runs = [simulate(case.replace(n=n, scheme="cn", steps=32)) for n in sizes]
    means = ", ".join(f"{float(run.cg_iterations[2:].mean()):.1f}" for run in runs)
    yield Row("CG iterations in a step, CN, 32 steps", means, f"n = {', '.join(map(str, sizes))}")
