"""Several ranks, through mpi4py. Importing this starts MPI.

Every call begins with a meeting, to which a rank that has failed brings its error instead. So no
rank waits for one that has given up, and no job has to be aborted.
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

BUSY_SECONDS, NAP_SECONDS = 0.1, 0.001
GATHER, EXCHANGE, ENTER, LEAVE, EXIT = range(5)
HAS_ENDED = "ranks: one of them has ended, and all must make every call that shares a run"
OUT_OF_STEP = (
    "the ranks have taken different ways; a scheme of your own must decide by eq.integral, "
    "and not by the values of its own rows"
)


class MpiRanks(Ranks):
    _signals: ClassVar[list[Signals]] = []  # held back, since a call must not be left half made

    def __init__(self, communicator: Any, launched: int | None = None) -> None:
        self._communicator = communicator
        self.rank, self.size = communicator.rank, communicator.size
        self.launched = launched or self.size
        self._failure: BaseException | None = None  # that this rank has been told of
        self._has_ended = False
        self.on_this_machine = self.allgather(name := MPI.Get_processor_name()).count(name)

    def _meet(self, purpose: int, error: BaseException | None = None) -> None:
        if self._has_ended:
            raise InputError(HAS_ENDED)
        if self._failure:  # whoever has caught it, the rank that failed will not come again
            raise self._failure
        if not error and (caught := [each.caught for each in self._signals if each.caught]):
            error = Interrupted(caught[0])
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

    def say_goodbye(self) -> None:
        """So that a script which ends on one rank does not leave the others waiting."""
        if not MPI.Is_finalized():
            with suppress(InputError):
                self._meet(EXIT)

    def allgather(self, value: Result) -> list[Result]:
        self._meet(GATHER)
        return self._communicator.allgather(value)

    def on_root(self, work: Callable[[], Result]) -> Result:
        with self.failing_together():
            result = work() if self.is_root else None
        return self._communicator.bcast(result)

    def exchange(self, sent: Mapping[int, Any], received: Mapping[int, Any]) -> None:
        self._meet(EXCHANGE)
        requests, layouts = [], []
        for post, arrays in (
            (self._communicator.Irecv, received),
            (self._communicator.Isend, sent),
        ):
            # Each begins with its neighbour, lest all turn to rank 0 at once.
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
        if self._signals:
            self._meet(ENTER)  # an earlier failure is one for the enclosing block to settle
        self._signals.append(signals := Signals())
        if len(self._signals) == 1:
            signals.hold()
        error = None
        try:
            yield
        except BaseException as caught:
            error = caught
        try:
            self._meet(LEAVE, error)
        finally:
            self._failure = None
            self._signals.pop().release()

    def among(self, count: int, work: Callable[[Ranks], Result]) -> Result:
        """On a communicator of their own."""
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
    if communicator.size > 1:
        return MpiRanks(communicator, launched)
    alone = Ranks()
    alone.launched = launched
    return alone


def world() -> MpiRanks:
    atexit.register((ranks := MpiRanks(MPI.COMM_WORLD.Dup())).say_goodbye)
    return ranks


def _wait(requests: list[Any], may_nap: bool) -> None:
    """MPI's own wait spins, which starves the others where there are more ranks than cores."""
    began = time.monotonic()
    while not MPI.Request.Testall(requests):
        if may_nap and time.monotonic() > began + BUSY_SECONDS:
            time.sleep(NAP_SECONDS)
        else:
            os.sched_yield()


def _portable(error: BaseException, rank: int) -> BaseException:
    """A copy for the other ranks, which cannot see its traceback."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(repr(error))
    if not isinstance(error, InputError | KeyboardInterrupt):
        copy.add_note(f"On rank {rank}:\n{''.join(traceback.format_exception(error))}")
    return copy
