"""One run on several MPI ranks: the memory of each, and the speed-up."""

import os
import statistics
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import CORES, Row, use_cores
from benchmarks.steps import separating
from nchlib import Case

MPIEXEC = [Path(sysconfig.get_path("scripts"), "mpiexec"), "-launcher", "fork"]
MPIEXEC += ["-hosts", "127.0.0.1", "-iface", "lo"]
ROUNDS = 5
# Each rank prints its high-water mark, and the median time between two steps.
MEASURED_RUN = """
import os, re, statistics, sys, time, nchlib
from nchlib.observers.progress import Progress
ticks = []
Progress.on_step = lambda *_: ticks.append(time.perf_counter())
nchlib.run(nchlib.Case.from_file(sys.argv[1], ranks=sys.argv[3]), sys.argv[2])
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
step = statistics.median([b - a for a, b in zip(ticks, ticks[1:])] or [0])
os.write(1, f"{1024 * int(peak)} {step}\\n".encode())
"""


def _measured(case: Case, ranks: int) -> tuple[float, float, float]:
    """The largest peak of a rank, the seconds of a step, and those of the whole job."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "case.yaml").write_text(case.to_yaml())
        command = [*MPIEXEC, "-n", ranks] * (ranks > 1) + [sys.executable, "-c", MEASURED_RUN]
        began = os.times().elapsed
        printed = subprocess.run(
            [*map(str, command), path, path.with_suffix(".nc"), str(ranks)],
            env=os.environ | {"NCHLIB_BACKEND": "compiled"},
            capture_output=True,
            check=True,
            text=True,
        ).stdout
        whole = os.times().elapsed - began
    peak, step = map(
        max, zip(*[map(float, line.split()) for line in printed.splitlines()], strict=True)
    )
    return peak, step, whole


def ranks() -> Iterator[Row]:
    case = separating(256, 3, t_end=40 * 2e-5, snapshots=2)
    tiny = case.replace(n=8, domain=[[0, 0.16]] * 3)
    use_cores(len(CORES))
    _measured(tiny, 1)  # compiling takes memory too, but only once
    rounds = [{count: _measured(case, count) for count in (1, 2)} for _ in range(ROUNDS)]
    found = rounds[-1] | {4: _measured(case, 4)}
    above = {count: peak - _measured(tiny, count)[0] for count, (peak, _, _) in found.items()}
    use_cores(1)
    for count in (2, 4):
        yield Row(
            f"A rank's peak memory at 256³, of {count} ranks",
            f"{above[count] * count / above[1]:.2f} times 1/{count} of serial",
            f"{above[count] / 1e6:.0f} MB against {above[1] / 1e6:.0f} MB, above the interpreter's",
        )
    for index, work in enumerate(("A BDF2 step at 256³", "The whole job of 40 steps"), 1):
        one, two = (statistics.median(each[count][index] for each in rounds) for count in (1, 2))
        yield Row(
            f"{work}, on 2 ranks",
            f"{one / two:.2f} times faster",
            f"{two:.3g} s against {one:.3g} s",
        )
