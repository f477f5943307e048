"""A clock for the CPU time spent on solving, which leaves out imports, compilation and writing."""

import importlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_untimed_seconds = 0.0


def cpu_seconds() -> float:
    """The CPU time of this process so far, minus the time spent in `untimed` blocks."""
    return time.process_time() - _untimed_seconds


@contextmanager
def untimed() -> Iterator[None]:
    """Stop the clock of `cpu_seconds` while the block runs. Blocks may be nested."""
    global _untimed_seconds
    stopped_at = cpu_seconds()
    try:
        yield
    finally:
        _untimed_seconds = time.process_time() - stopped_at


def late_import(name: str) -> Any:
    """Import a slow module that only some runs need, without counting the time as solving."""
    with untimed():
        return importlib.import_module(name)
