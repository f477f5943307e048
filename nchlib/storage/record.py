"""Gathering a run's snapshots and its series of diagnostics."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from nchlib.grid import Array
from nchlib.observers.probes import Probes
from nchlib.stepping.observer import Observer
from nchlib.stepping.stepper import Snapshot, Step

SERIES = Step._fields[:10]
BUFFERED_STEPS = 4096


class Record(Observer):
    """The series come as blocks of rows, with a float64 column for each of `names`."""

    SAVED: tuple[str, ...] = ("times", "length")

    def __init__(self, shape: tuple[int, ...], probes: Iterable[str] | None = None) -> None:
        self.shape = shape
        self.names = (*SERIES, *(probes or ()))
        self.probes: Probes | None = None
        self.times: list[float] = []
        self.length = 0
        self.keeps_fields = True
        self._buffer: list[tuple[object, ...]] = []

    def on_step(self, step: Step) -> None:
        row = step[: len(SERIES)]
        self._buffer.append(row + self.probes.values if self.probes else row)
        if len(self._buffer) == BUFFERED_STEPS:
            self.flush()

    def on_snapshot(self, snapshot: Snapshot) -> None:
        if self.keeps_fields and (not self.times or snapshot.time > self.times[-1]):
            self._keep_field(snapshot.field)
            self.times.append(snapshot.time)

    def flush(self) -> None:
        if self._buffer:
            self.add_rows(np.array(self._buffer, dtype=np.float64))
            self._buffer.clear()

    def add_rows(self, rows: Array) -> None:
        self._keep_rows(rows)
        self.length += len(rows)

    def series(self, *names: str) -> list[Array]:
        columns = [self.names.index(name) for name in names]
        return list(np.concatenate([rows[:, columns] for rows in self.row_blocks()]).T)

    @abstractmethod
    def field(self, index: int) -> Array: ...

    @abstractmethod
    def _keep_field(self, field: Array) -> None: ...

    @abstractmethod
    def _keep_rows(self, rows: Array) -> None: ...

    @abstractmethod
    def row_blocks(self) -> Iterator[Array]: ...


class MemoryRecord(Record):
    def __init__(
        self, shape: tuple[int, ...], snapshots: int, probes: Iterable[str] | None = None
    ) -> None:
        super().__init__(shape, probes)
        # One more for the field at an early stop. Pages that stay unused take no memory.
        self._fields = np.empty((snapshots + 1, *shape))
        self._blocks: list[Array] = []

    @property
    def fields(self) -> Array:
        return self._fields[: len(self.times)]

    def field(self, index: int) -> Array:
        return self._fields[index]

    def _keep_field(self, field: Array) -> None:
        self._fields[len(self.times)] = field

    def _keep_rows(self, rows: Array) -> None:
        self._blocks.append(rows)

    def row_blocks(self) -> Iterator[Array]:
        return iter(self._blocks)
