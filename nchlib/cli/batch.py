"""Solving a job's runs one after another, so that a failure or a crash costs only its own run."""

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
from nchlib.cli.solve import conclude
from nchlib.parallel.ranks import ALONE, Ranks
from nchlib.signals import SIGNALS, Signals
from nchlib.study.run_task import TaskRun

WAITING, BEGUN, DONE, LOST = range(4)
BENCHMARK_COLUMNS = "s h:m:s max_rss max_vms max_uss max_pss io_in io_out mean_load cpu_time"


class Batch:
    def __init__(self, orders: list[dict[str, Any]], threads: int, ranks: Ranks = ALONE) -> None:
        """Several ranks come with one run alone."""
        self._orders, self._threads, self._ranks = orders, threads, ranks
        self._states = mmap.mmap(-1, len(orders))  # which a child process shares

    def supervise(self) -> int:
        """The work is done in a child, and after a crash, such as for memory, in another."""
        if len(self._orders) == 1:
            self._fulfil(self._orders[0], own_log=False)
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
        gc.freeze()
        for index, order in enumerate(self._orders):
            if self._states[index] != WAITING:
                continue
            self._states[index] = BEGUN
            status = status_of(partial(self._fulfil, order, own_log=True), order["paths"][0])
            if status > SIGNALLED:
                return status
            self._states[index] = LOST if status else DONE
            print(f"{order['paths'][0]}: {'failed' if status else 'done'}", flush=True)
            gc.collect()  # a finished run's fields are held by cycles
        return 0

    def _fulfil(self, order: dict[str, Any], own_log: bool) -> None:
        task = TaskRun(order, self._threads, self._ranks)
        if not self._ranks.on_root(task.is_solved):
            with _logged(task.paths[0]) if own_log else nullcontext():
                conclude(task.paths[0], task.solve(progress=True))
        self._ranks.on_root(task.share)


def _in_a_child(work: Callable[[], int]) -> int:
    """Its exit status, or minus the signal that killed it."""
    sys.stdout.flush()
    signals = Signals()
    signals.hold()
    if (child := os.fork()) == 0:
        signals.release()
        _exit_after(work)
    while not (ended := os.waitpid(child, os.WNOHANG))[0]:
        if signals.caught:  # again and again, since a run that is being written ignores it
            os.kill(child, signals.caught)
        time.sleep(0.2 if signals.caught else 0.02)
    signals.release()
    return -signals.caught if signals.caught else os.waitstatus_to_exitcode(ended[1])


def _exit_after(work: Callable[[], int]) -> NoReturn:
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
    """Give a run of a batch the log and the benchmark that Snakemake gives a job."""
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
