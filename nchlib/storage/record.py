"""Collecting a run's snapshots, and the diagnostics of each step, while it is integrated."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from nchlib.grid import Array
from nchlib.observers.probes import Probes
from nchlib.stepping.observer import Observer
from nchlib.stepping.stepper import Snapshot, Step

SERIES = Step._fields[:10]  # the diagnostics that every run records
BUFFERED_STEPS = 4096  # how many steps are collected before they are stored as one block


class Record(Observer):
    """An observer that stores snapshots and series. Subclasses decide where they are kept.

    The series form a float64 table with `length` rows, one for each step, and a column for each of
    `names`. `times` lists the times of the snapshots. A run that only checks another one sets
    `keeps_fields` to False, and stores no snapshots.
    """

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
        """Buffer a row with the step's diagnostics and the probes' values."""
        row = step[: len(SERIES)]
        self._buffer.append(row + self.probes.values if self.probes else row)
        if len(self._buffer) == BUFFERED_STEPS:
            self.flush()

    def on_snapshot(self, snapshot: Snapshot) -> None:
        """Store the field, unless a snapshot at this time or a later one is stored already."""
        if self.keeps_fields and (not self.times or snapshot.time > self.times[-1]):
            self._keep_field(snapshot.field)
            self.times.append(snapshot.time)

    def flush(self) -> None:
        """Store the buffered rows."""
        if self._buffer:
            self.add_rows(np.array(self._buffer, dtype=np.float64))
            self._buffer.clear()

    def add_rows(self, rows: Array) -> None:
        """Append a block of shape (steps, len(names)) to the series."""
        self._keep_rows(rows)
        self.length += len(rows)

    def series(self, *names: str) -> list[Array]:
        """Return the named series, each with one value for every stored step."""
        columns = [self.names.index(name) for name in names]
        return list(np.concatenate([rows[:, columns] for rows in self.row_blocks()]).T)

    @abstractmethod
    def field(self, index: int) -> Array:
        """Return snapshot number `index`."""

    @abstractmethod
    def _keep_field(self, field: Array) -> None:
        """Store a copy of the field as the next snapshot."""

    @abstractmethod
    def _keep_rows(self, rows: Array) -> None:
        """Store a block of rows after the earlier ones."""

    @abstractmethod
    def row_blocks(self) -> Iterator[Array]:
        """Iterate over the stored series, in blocks of shape (steps, len(names))."""


class MemoryRecord(Record):
    """A record that is held in memory, with room for the given number of snapshots."""

    def __init__(
        self, shape: tuple[int, ...], snapshots: int, probes: Iterable[str] | None = None
    ) -> None:
        super().__init__(shape, probes)
        # The extra slot is for the last field of a run that stops early. Slots that are never
        # written take no physical memory.
        self._fields = np.empty((snapshots + 1, *shape))
        self._blocks: list[Array] = []

    @property
    def fields(self) -> Array:
        """The snapshots so far, as one array indexed [time, x, y, z]."""
        return self._fields[: len(self.times)]

    def field(self, index: int) -> Array:
        """Return a view of snapshot number `index`."""
        return self._fields[index]

    def _keep_field(self, field: Array) -> None:
        self._fields[len(self.times)] = field

    def _keep_rows(self, rows: Array) -> None:
        self._blocks.append(rows)

    def row_blocks(self) -> Iterator[Array]:
        """Iterate over the blocks of rows in the order in which they were added."""
        return iter(self._blocks)
