"""The side folder RUN.nc.partial, which holds a run until it is done.

Snapshots and series are appended to raw files, because an open HDF5 file does not survive a kill.
A checkpoint says how much of them it vouches for, with their checksums.
Of several ranks, only the leader touches the folder; the others send it their rows.
"""

import contextlib
import itertools
import json
import math
import os
import platform
import shutil
import time
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from nchlib.clock import untimed
from nchlib.errors import InputError
from nchlib.grid import Array, Grid
from nchlib.locks import is_held, try_lock
from nchlib.observers.progress import LONGEST_SILENCE_SECONDS
from nchlib.storage.atomic import replacing
from nchlib.storage.record import Record

STORED = np.dtype("<f8")
READ_ROWS = 2**15
LOCK_WAIT_SECONDS = 10.0  # a cancelled job may still be saving when its retry starts


def side_folder(output: Path) -> Path:
    return output.with_name(output.name + ".partial")


def _still_named(file: IO[bytes]) -> bool:
    """A count of links would not tell: NFS renames an open file in place of deleting it."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), os.stat(file.name))
    except OSError:  # gone, or to another client of NFS a stale handle
        return False


def progress_of(output: Path) -> dict[str, Any] | None:
    """How far an unfinished run has come, and whether a process is at it; None if not begun."""
    folder = side_folder(output)
    if not (folder / "lock").exists():
        return None
    try:
        progress = json.loads((folder / "progress.json").read_text())
    except (OSError, ValueError):
        progress = {"t": 0.0, "written": 0.0}
    # Locks do not always reach across the nodes of a cluster; a recent sign of life does.
    recent = time.time() - progress["written"] < 2 * LONGEST_SILENCE_SECONDS
    elsewhere = recent and progress.get("host") != platform.node()
    return progress | {
        "alive": is_held(folder / "lock") or elsewhere,
        "checkpoint": (folder / "checkpoint.npz").exists(),
    }


class Journal(Record):
    SAVED = (*Record.SAVED, "checksums")

    def __init__(self, output: Path, grid: Grid, probes: Iterable[str] | None = None) -> None:
        super().__init__(grid.shape, probes)
        self.local, self._ranks = grid.local, grid.ranks
        self.folder = side_folder(output)
        self.checkpoint = self.folder / "checkpoint.npz"
        self._shelf = self.folder.with_name(self.folder.name + ".old")
        self.checksums = {"snapshots": 0, "series": 0}
        self._files: dict[str, IO[bytes]] = {}
        self._lock = self._acquire(output) if self._ranks.is_root else None

    def _acquire(self, output: Path) -> IO[bytes]:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = (self.folder / "lock").open("ab")
        except OSError as error:
            raise InputError(f"{output}: {error.strerror}; choose another output path") from None
        deadline = time.monotonic() + LOCK_WAIT_SECONDS
        while not try_lock(lock):
            if time.monotonic() > deadline:
                lock.close()
                raise InputError(f"{output}: another run is writing it; wait, or choose another")
            time.sleep(0.1)
        if not _still_named(lock):  # the other run finished, and cleared up
            lock.close()
            return self._acquire(output)
        return lock

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.bin"

    def _sizes(self, state: dict[str, Any]) -> dict[str, int]:
        values = len(state["times"]) * math.prod(self.shape), state["length"] * len(self.names)
        return {
            name: count * STORED.itemsize
            for name, count in zip(self.checksums, values, strict=True)
        }

    def matches(self, state: dict[str, Any]) -> bool:
        """Do the raw files hold what a checkpoint says they did?"""
        for name, size in self._sizes(state).items():
            checksum = 0
            with self._path(name).open("rb") as file:
                while size and (chunk := file.read(min(size, 2**22))):
                    checksum, size = zlib.crc32(chunk, checksum), size - len(chunk)
            if size or checksum != state["checksums"][name]:
                return False
        return True

    def open(self) -> None:
        """Start appending, after dropping whatever came later than the restored state."""
        for name, size in self._sizes(self.state()).items() if self._ranks.is_root else ():
            self._files[name] = self._path(name).open("ab")
            self._files[name].truncate(size)

    def _append(self, name: str, values: Array) -> None:
        raw = np.ascontiguousarray(values, STORED).data
        self._files[name].write(raw)
        self.checksums[name] = zlib.crc32(raw, self.checksums[name])

    def _keep_field(self, field: Array) -> None:
        with untimed():
            for _, rows in self.local.stream(field):
                self._append("snapshots", rows)

    def _keep_rows(self, rows: Array) -> None:
        if self._ranks.is_root:
            with untimed():
                self._append("series", rows)

    def sync(self, durably: bool) -> None:
        self.flush()
        for file in self._files.values():
            file.flush()
            if durably:
                os.fsync(file.fileno())

    def rows(self, index: int, rows: slice) -> Array:
        """Of a snapshot, for the leader."""
        plane, count = math.prod(self.shape[1:]), rows.stop - rows.start
        offset = STORED.itemsize * plane * (index * self.shape[0] + rows.start)
        values = np.fromfile(self._path("snapshots"), STORED, count * plane, offset=offset)
        return values.reshape(count, *self.shape[1:])

    def field(self, index: int) -> Array:
        with untimed():
            return self.local.fill(np.empty(self.local.shape), partial(self.rows, index))

    def series(self, *names: str) -> list[Array]:
        return self._ranks.on_root(partial(super().series, *names))

    def row_blocks(self) -> Iterator[Array]:
        with self._path("series").open("rb") as file:
            while (values := np.fromfile(file, STORED, READ_ROWS * len(self.names))).size:
                yield values.reshape(-1, len(self.names))

    def note_progress(self, stage: str, t: float) -> None:
        with replacing(self.folder / "progress.json", self.folder / "progress.tmp") as draft:
            news = {"t": t, "stage": stage, "written": time.time(), "host": platform.node()}
            draft.write_text(json.dumps(news))

    def set_aside(self) -> Path:
        """Move another case's work out of the way, in case it was meant to go on."""
        aside = next(
            path for n in itertools.count(1) if not (path := self._shelf / str(n)).exists()
        )
        aside.mkdir(parents=True)
        self._move(self.folder, aside)
        return aside

    def checkpoints_set_aside(self) -> list[Path]:
        return sorted(self._shelf.glob(f"*/{self.checkpoint.name}"))

    def take_back(self, aside: Path) -> None:
        self._move(aside, self.folder)
        with contextlib.suppress(OSError):  # the shelf may hold others
            aside.rmdir()
            self._shelf.rmdir()

    def _move(self, source: Path, target: Path) -> None:
        further = [*source.glob("*.partial")]  # the runs that check this one
        for path in (*further, *map(self._path, self.checksums), self.checkpoint):
            if (source / path.name).exists():
                shutil.rmtree(target / path.name, ignore_errors=True)
                (source / path.name).replace(target / path.name)

    def close(self, *, keep: bool) -> None:
        if self._lock is None:
            return
        for file in self._files.values():
            try:
                file.close()
            except OSError:  # a full disk, which the caller has met already
                continue
        if not keep:
            shutil.rmtree(self.folder, ignore_errors=True)
        self._lock.close()
        if not keep:  # NFS holds on to the open lock file
            shutil.rmtree(self.folder, ignore_errors=True)
