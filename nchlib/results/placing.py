"""Putting whole runs where a study wants them, while losing none that lay there."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nchlib.case.identity import Identity, digest
from nchlib.errors import InputError
from nchlib.results.inventory import Stored, stored_at
from nchlib.results.plan import ASIDE
from nchlib.storage.atomic import replacing
from nchlib.storage.journal import progress_of, side_folder

# A copy is safe from a program that writes into its twin, so only large files are hard links.
LARGEST_COPIED = 2**25


def _aside_path(path: Path, stamp: str) -> Path:
    return path.parent.parent / ASIDE / f"{path.stem}.{stamp}.nc"


def duplicate(source: Path, target: Path, largest_copied: int = LARGEST_COPIED) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    target.unlink(missing_ok=True)
    if source.stat().st_size > largest_copied:
        with suppress(OSError):  # another disk, or one without hard links
            return os.link(source.resolve(), target)
    shutil.copyfile(source, target)
    return None


def keep_aside(path: Path) -> Path | None:
    """Give whatever lies here a second name, under which it outlives being replaced."""
    if not path.is_file():
        return None
    stored, found = stored_at(path), path.stat()
    aside = _aside_path(path, stored.stamp if stored else digest([found.st_size, found.st_mtime]))
    with replacing(aside, aside.with_name(f".{aside.name}.tmp"), durably=False) as draft:
        duplicate(path, draft, 0)
    return aside


def _fetch(stored: Stored, draft: Path, largest_copied: int) -> bool:
    """Another job may be replacing the file; it has then kept it aside first."""
    for source in (Path(stored.path), _aside_path(Path(stored.path), stored.stamp)):
        with suppress(FileNotFoundError):
            duplicate(source, draft, largest_copied)
            if (found := stored_at(draft)) and found.stamp == stored.stamp:
                return True
    return False


def put(stored: Stored, path: Path, keep_earlier: bool = True) -> None:
    with replacing(path, path.with_name(f".{path.name}.tmp")) as draft:
        if not _fetch(stored, draft, LARGEST_COPIED):
            raise InputError(f"{stored.path}: has changed since snakemake began; call it again")
        os.utime(draft)  # users' own rules go by its time
        if keep_earlier:
            keep_aside(path)


@contextmanager
def borrowed(stored: Stored, beside: Path) -> Iterator[Path | None]:
    """A name for the run that no other job will take away; None if it has gone."""
    draft = beside.with_name(f".{beside.name}.tmp")
    try:
        yield draft if _fetch(stored, draft, 0) else None
    finally:
        draft.unlink(missing_ok=True)


# MERGED
# Which case a study's side folder holds, so that a stopped run can follow its case elsewhere.

LABEL = "case.json"


def label_for(identity: Identity, timed_as: str) -> str:
    return json.dumps([*identity, timed_as])


def label_at(run: Path) -> str | None:
    """None if it has no side folder, or one that no study began."""
    try:
        return (side_folder(run) / LABEL).read_text()
    except OSError:
        return None


def can_resume(run: Path) -> bool:
    return bool((progress := progress_of(run)) and progress["checkpoint"] and not progress["alive"])


@contextmanager
def labelled(run: Path, label: str, stopped_at: Path | None) -> Iterator[None]:
    """Label a run's side folder while it is solved, after fetching the one it had elsewhere."""
    folder = side_folder(run)
    folder.parent.mkdir(parents=True, exist_ok=True)
    if stopped_at and label_at(stopped_at) == label and can_resume(stopped_at):
        with suppress(OSError):  # this place has a side folder of its own
            side_folder(stopped_at).rename(folder)
    folder.mkdir(exist_ok=True)
    (folder / LABEL).write_text(label)
    try:
        yield
    finally:
        if folder.is_dir() and [path.name for path in folder.iterdir()] == [LABEL]:
            shutil.rmtree(folder, ignore_errors=True)
