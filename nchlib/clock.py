"""CPU time spent on solving, leaving out imports, compilation and writing."""

import importlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_left_out = 0.0


def cpu_seconds() -> float:
    return time.process_time() - _left_out


@contextmanager
def untimed() -> Iterator[None]:
    global _left_out
    stopped_at = cpu_seconds()
    try:
        yield
    finally:
        _left_out = time.process_time() - stopped_at


def late_import(name: str) -> Any:
    """A module that is slow to import and that only some runs need."""
    with untimed():
        return importlib.import_module(name)
