"""Timing by turns, so that a noisy machine slows both sides of a ratio alike."""

import ctypes
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from nchlib import Case

ROOT = Path(__file__).parent.parent
OUTPUT = ROOT / "results" / "benchmarks"
REFERENCE = yaml.safe_load((ROOT / "tests" / "data" / "reference.yaml").read_text())
EXAMPLE_1 = Case(
    epsilon="sqrt(0.1)", initial="0.8*sin(pi*x)*sin(pi*y)", t_end=0.05, steps=512, verify=False
)
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


class Row(NamedTuple):
    work: str
    result: str
    detail: str = ""


def shipped_case(study: str, run: str) -> Case:
    from nchlib.study.config import Config

    return Config([ROOT / "config" / "config.yaml"]).studies[study].case(run)


def by_turns(tasks: Sequence[Callable[[], Any]], rounds: int = 9) -> list[float]:
    """The median wall-clock seconds of each task, after one round to warm up."""
    times: list[list[float]] = [[] for _ in tasks]
    for _ in range(rounds + 1):
        for task, taken in zip(tasks, times, strict=True):
            start = time.perf_counter()
            task()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken[1:]) for taken in times]


def repeated(task: Callable[[], Any], count: int) -> Callable[[], None]:
    def repeat() -> None:
        for _ in range(count):
            task()

    return repeat


def python(*arguments: object) -> Callable[[], str]:
    """A task that runs a whole process."""
    command = [sys.executable, *map(str, arguments)]
    return lambda: (
        subprocess.run(command, check=True, capture_output=True, text=True, cwd=ROOT).stdout
    )


@contextmanager
def backend(name: str) -> Iterator[None]:
    before = os.environ.get("NCHLIB_BACKEND", "auto")
    os.environ["NCHLIB_BACKEND"] = name
    try:
        yield
    finally:
        os.environ["NCHLIB_BACKEND"] = before


def use_cores(count: int) -> None:
    """XLA has no setting for one thread, so the process itself is confined."""
    if CORES:
        os.sched_setaffinity(0, CORES[:count])


def keep_freed_memory() -> None:
    """Otherwise code that allocates, as SciPy's does, pays for page faults on some turns only."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, most_mappings = -1, -4  # from malloc.h
        ctypes.CDLL(None).mallopt(trim_threshold, 2**31 - 1)
        ctypes.CDLL(None).mallopt(most_mappings, 0)


def as_table(rows: Sequence[Row]) -> str:
    lines = ["| Work | Result | Detail |", "|---|---|---|"]
    return "\n".join(lines + [f"| {' | '.join(row)} |" for row in rows]) + "\n"
