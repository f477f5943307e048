"""The processes, or ranks, that share a run, and the calls by which they communicate.

All ranks run the same code and reach the same decisions. Every method of `Ranks` is collective: all
ranks must call it, in the same order. Only rank 0, the root, touches the run's files.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

Result = TypeVar("Result")


class Ranks:
    """The ranks of a run. This base class is a single process; `MpiRanks` in mpi.py has several."""

    rank, size = 0, 1  # this process's number, and how many share the run
    on_this_machine = 1  # how many of them run on this machine, and so share its memory
    launched = 1  # how many were started, including any that are left idle

    @property
    def is_root(self) -> bool:
        """Whether this is rank 0."""
        return self.rank == 0

    def allgather(self, value: Result) -> list[Result]:
        """The values of all ranks, in the order of the ranks."""
        return [value]

    def on_root(self, work: Callable[[], Result]) -> Result:
        """Call `work` on the root alone. Every rank gets its result, or raises its error."""
        return work()

    def exchange(self, sent: Mapping[int, Any], received: Mapping[int, Any]) -> None:
        """Send the arrays in `sent`, and fill those in `received`. The keys are the other ranks.

        An array may be strided along its first axis, but must be contiguous along the others.
        """

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """A context in which an error on any rank is raised on all, so none is left waiting."""
        yield

    def among(self, count: int, work: Callable[["Ranks"], Result]) -> Result:
        """Call `work` on the first `count` ranks while the others wait. All get the root's result.

        `work` is given a `Ranks` that consists of those ranks alone.
        """
        return work(self)


ALONE = Ranks()
