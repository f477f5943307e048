"""Solve a job's runs one after another, so that a failure or crash loses only one run."""

import gc
import mmap
import os
import resource
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from nchlib.cli.messages import FAILED, SIGNALLED, report, status_of
from nchlib.cli.solve import print_summary
from nchlib.parallel.ranks import ALONE, Ranks
from nchlib.signals import SIGNALS, Signals
from nchlib.study.run_task import TaskRun

WAITING, BEGUN, DONE, LOST = range(4)  # the states of a task
# The header of Snakemake's benchmark files.
BENCHMARK_COLUMNS = "s h:m:s max_rss max_vms max_uss max_pss io_in io_out mean_load cpu_time"


class Batch:
    """The tasks of one solve job, with the state of each."""

    def __init__(self, orders: list[dict[str, Any]], threads: int, ranks: Ranks = ALONE) -> None:
        """`orders` come from `Task.order`. A job with several ranks has only one of them."""
        self._orders, self._threads, self._ranks = orders, threads, ranks
        # One byte per task, in memory that is shared with the child processes.
        self._states = mmap.mmap(-1, len(orders))

    def supervise(self) -> int:
        """Solve all tasks, and return the job's exit status.

        Several tasks are solved in a child process. If that dies, for instance when it runs out of
        memory, a new child continues with the remaining tasks.
        """
        if len(self._orders) == 1:
            self._run_task(self._orders[0], own_log=False)
            return 0
        while WAITING in self._states[:]:
            status = _in_a_child(self._work)
            if (number := -status if status < 0 else status - SIGNALLED) in SIGNALS:
                return SIGNALLED + number
            if (index := self._states.find(bytes([BEGUN]), 0)) >= 0:
                self._states[index] = LOST
                cause = signal.Signals(-status).name if status < 0 else f"exit status {status}"
                report("error", f"{self._orders[index]['paths'][0]}: its process died ({cause})")
            elif status:
                return FAILED
        return FAILED if LOST in self._states[:] else 0

    def _work(self) -> int:
        """In the child process, solve each waiting task. Stop early only for a signal."""
        gc.freeze()
        for index, order in enumerate(self._orders):
            if self._states[index] != WAITING:
                continue
            self._states[index] = BEGUN
            status = status_of(partial(self._run_task, order, own_log=True), order["paths"][0])
            if status > SIGNALLED:
                return status
            self._states[index] = LOST if status else DONE
            print(f"{order['paths'][0]}: {'failed' if status else 'done'}", flush=True)
            gc.collect()  # reference cycles keep a finished run's fields in memory
        return 0

    def _run_task(self, order: dict[str, Any], own_log: bool) -> None:
        """Solve one task unless its run exists, and copy the run to its other paths."""
        task = TaskRun(order, self._threads, self._ranks)
        if not self._ranks.on_root(task.is_solved):
            with _logged(task.paths[0]) if own_log else nullcontext():
                print_summary(task.paths[0], task.solve(progress=True))
        self._ranks.on_root(task.share)


def _in_a_child(work: Callable[[], int]) -> int:
    """Call `work` in a forked process. Return its exit status, or minus the fatal signal."""
    sys.stdout.flush()
    signals = Signals()
    signals.hold()
    if (child := os.fork()) == 0:
        signals.release()
        _exit_after(work)
    while not (ended := os.waitpid(child, os.WNOHANG))[0]:
        # Forward the signal repeatedly, since a run ignores it while its file is being written.
        if signals.caught:
            os.kill(child, signals.caught)
        time.sleep(0.2 if signals.caught else 0.02)
    signals.release()
    return -signals.caught if signals.caught else os.waitstatus_to_exitcode(ended[1])


def _exit_after(work: Callable[[], int]) -> NoReturn:
    """Call `work` and end the forked process, without running the parent's exit handlers."""
    status = FAILED
    try:
        status = status_of(work)
    except Exception:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(status)


@contextmanager
def _logged(run: Path) -> Iterator[None]:
    """Write a log and a benchmark file for one run of a batch, as Snakemake does for a job."""
    log, benchmark = (
        run.parent.parent / folder / f"{run.stem}{suffix}"
        for folder, suffix in (("logs", ".log"), ("benchmarks", ".tsv"))
    )
    began, cpu_before = time.monotonic(), time.process_time()
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("w") as file, _redirected(file.fileno()):
        yield
    seconds, cpu = time.monotonic() - began, time.process_time() - cpu_before
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    row = [f"{seconds:.4f}", timedelta(seconds=int(seconds)), f"{peak:.2f}", *["NA"] * 6]
    benchmark.parent.mkdir(exist_ok=True)
    lines = (BENCHMARK_COLUMNS.split(), [*map(str, row), f"{cpu:.4f}"])
    benchmark.write_text("".join("\t".join(line) + "\n" for line in lines))


@contextmanager
def _redirected(target: int) -> Iterator[None]:
    """Send standard output and standard error to the file descriptor `target`."""
    kept = {stream: os.dup(stream) for stream in (1, 2)}
    for stream in kept:
        os.dup2(target, stream)
    try:
        yield
    finally:
        sys.stdout.flush()
        for stream, original in kept.items():
            os.dup2(original, stream)
            os.close(original)
