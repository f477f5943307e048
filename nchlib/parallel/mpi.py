"""`Ranks` for several processes, through mpi4py. Importing this module starts MPI.

Every collective call begins with a small reduction, in which each rank says which call it is making
and whether it has failed. A rank that has failed joins that reduction from the end of its
`failing_together` block, and passes its error to the others. So no rank waits for one that has
given up, and no job has to be aborted.
"""

import atexit
import os
import pickle
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, ClassVar

import numpy as np
from mpi4py import MPI

from nchlib.errors import InputError
from nchlib.parallel.ranks import Ranks, Result
from nchlib.signals import Interrupted, Signals

BUSY_SECONDS, NAP_SECONDS = (
    0.1,
    0.001,
)  # how long `_wait` polls, and how long it then sleeps at a time
GATHER, EXCHANGE, ENTER, LEAVE, EXIT = range(5)  # the kinds of collective call
HAS_ENDED = "ranks: one of them has ended; every rank must make the same calls to nchlib"
OUT_OF_STEP = (
    "the ranks have taken different branches of the code; a scheme of your own must base its "
    "decisions on eq.integral or eq.extremes, and not on the values in its own rows"
)


class MpiRanks(Ranks):
    """The ranks of an MPI communicator."""

    # One entry for each open `failing_together` block. Signals are deferred inside those blocks,
    # because a rank must not leave a collective call halfway.
    _signals: ClassVar[list[Signals]] = []

    def __init__(self, communicator: Any, launched: int | None = None) -> None:
        self._communicator = communicator
        self.rank, self.size = communicator.rank, communicator.size
        self.launched = launched or self.size
        self._failure: BaseException | None = (
            None  # an error that all ranks have already been told of
        )
        self._has_ended = False
        self.on_this_machine = self.allgather(name := MPI.Get_processor_name()).count(name)

    def _synchronise(self, purpose: int, error: BaseException | None = None) -> None:
        """Wait for all ranks, and raise an error on all of them unless they can go on together.

        They cannot if any brings an `error`, has received a signal, is exiting, or has come for
        another `purpose`, which is the kind of call.
        """
        if self._has_ended:
            raise InputError(HAS_ENDED)
        # Even if the caller has caught that error, the rank that failed will make no more calls.
        if self._failure:
            raise self._failure
        if not error and (caught := [each.caught for each in self._signals if each.caught]):
            error = Interrupted(caught[0])
        # The maxima of purpose and of -purpose show whether all ranks have the same purpose.
        own, most = np.array([error is not None, purpose, -purpose], np.intc), np.zeros(3, np.intc)
        _wait([self._communicator.Iallreduce(own, most, MPI.MAX)], may_nap=True)
        if most[1] == EXIT:
            self._has_ended = True
            raise InputError(HAS_ENDED)
        if not most[0] and most[1] != -most[2]:
            self._failure = InputError(OUT_OF_STEP)
            raise self._failure
        if most[0]:
            errors = self._communicator.allgather(error and _portable(error, self.rank))
            rank = next(rank for rank, each in enumerate(errors) if each is not None)
            self._failure = failure = error if error and rank == self.rank else errors[rank]
            raise failure

    def announce_exit(self) -> None:
        """Tell the other ranks that this one is exiting, so that they do not wait for it."""
        if not MPI.Is_finalized():
            with suppress(InputError):
                self._synchronise(EXIT)

    def allgather(self, value: Result) -> list[Result]:
        """The values of all ranks, in the order of the ranks. They must be picklable."""
        self._synchronise(GATHER)
        return self._communicator.allgather(value)

    def on_root(self, work: Callable[[], Result]) -> Result:
        """Call `work` on the root alone, and broadcast its result or its error."""
        with self.failing_together():
            result = work() if self.is_root else None
        return self._communicator.bcast(result)

    def exchange(self, sent: Mapping[int, Any], received: Mapping[int, Any]) -> None:
        """Send and receive the arrays without copies, by MPI datatypes that have their strides."""
        self._synchronise(EXCHANGE)
        requests, layouts = [], []
        for post, arrays in (
            (self._communicator.Irecv, received),
            (self._communicator.Isend, sent),
        ):
            # Each rank begins with its neighbour, so that they do not all address rank 0 at once.
            for other in sorted(arrays, key=lambda other: (other - self.rank) % self.size):
                array = arrays[other]
                row, stride = array[:1].nbytes, array.strides[0]
                layouts.append(MPI.BYTE.Create_hvector(len(array), row, stride).Commit())
                memory = MPI.buffer.fromaddress(array.ctypes.data, (len(array) - 1) * stride + row)
                requests.append(post([memory, 1, layouts[-1]], other))
        _wait(requests, may_nap=False)
        for layout in layouts:
            layout.Free()

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """A context that defers signals, and at whose end an error on any rank is raised on all."""
        if self._signals:
            # An error from before this block belongs to the enclosing block, so raise it now.
            self._synchronise(ENTER)
        self._signals.append(signals := Signals())
        if len(self._signals) == 1:
            signals.hold()
        error = None
        try:
            yield
        except BaseException as caught:
            error = caught
        try:
            self._synchronise(LEAVE, error)
        finally:
            self._failure = None
            self._signals.pop().release()

    def among(self, count: int, work: Callable[[Ranks], Result]) -> Result:
        """Call `work` on the first `count` ranks, which get a communicator of their own."""
        result = None
        with self.failing_together():
            own = self._communicator.Split(self.rank < count)
            try:
                if self.rank < count:
                    with (working := _working(own, self.launched)).failing_together():
                        result = work(working)
            finally:
                own.Free()
        return self._communicator.bcast(result)


def _working(communicator: Any, launched: int) -> Ranks:
    """The `Ranks` of a communicator. One of a single process needs no MPI calls."""
    if communicator.size > 1:
        return MpiRanks(communicator, launched)
    alone = Ranks()
    alone.launched = launched
    return alone


def world() -> MpiRanks:
    """All processes of the launch, on a communicator that is separate from any of the user's."""
    atexit.register((ranks := MpiRanks(MPI.COMM_WORLD.Dup())).announce_exit)
    return ranks


def _wait(requests: list[Any], may_nap: bool) -> None:
    """Wait for the requests to complete, and let other processes run meanwhile.

    MPI's own wait spins, which starves the other ranks if there are more ranks than cores.
    """
    began = time.monotonic()
    while not MPI.Request.Testall(requests):
        if may_nap and time.monotonic() > began + BUSY_SECONDS:
            time.sleep(NAP_SECONDS)
        else:
            os.sched_yield()


def _portable(error: BaseException, rank: int) -> BaseException:
    """A picklable copy of an error for the other ranks, with its traceback if it is unexpected."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(repr(error))
    if not isinstance(error, InputError | KeyboardInterrupt):
        copy.add_note(f"On rank {rank}:\n{''.join(traceback.format_exception(error))}")
    return copy
