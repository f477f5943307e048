"""The processes that share a run. This class is one process on its own; `mpi.py` has several.

All of them go through the same code and reach the same decisions, so all must make each of these
calls, in the same order. Only the first, which `leads`, touches the run's files.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

Result = TypeVar("Result")


class Ranks:
    rank, size = 0, 1
    on_this_machine = 1
    launched = 1  # with any that are left idle

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def allgather(self, value: Result) -> list[Result]:
        """The value of each rank, in their order."""
        return [value]

    def on_root(self, work: Callable[[], Result]) -> Result:
        """What the leader alone works out, or the error that it meets."""
        return work()

    def exchange(self, sent: Mapping[int, Any], received: Mapping[int, Any]) -> None:
        """Arrays by the other rank, each contiguous but for its first axis."""

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """An error on any rank inside this is raised on all, and leaves none of them waiting."""
        yield

    def among(self, count: int, work: Callable[["Ranks"], Result]) -> Result:
        """What the first so many ranks work out together, while the others wait."""
        return work(self)


ALONE = Ranks()
