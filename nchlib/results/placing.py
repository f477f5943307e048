"""Moving runs to the paths where a study wants them, without losing any that they replace.

A finished run is copied or linked, and the file that it replaces is kept in aside/. An unfinished
run has a label in its side folder that names its case, so that it can be resumed at a new path if
the study renames it.
"""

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

# Files of more bytes than this are hard-linked, to save space. Smaller ones are copied, which is
# safer: a program that writes into one of two linked files changes both.
LARGEST_COPIED = 2**25
LABEL = "case.json"  # the file in a side folder that names its case


def _aside_path(path: Path, stamp: str) -> Path:
    return path.parent.parent / ASIDE / f"{path.stem}.{stamp}.nc"


def duplicate(source: Path, target: Path, largest_copied: int = LARGEST_COPIED) -> None:
    """Copy `source` to `target`, or make a hard link if it has over `largest_copied` bytes."""
    target.parent.mkdir(parents=True, exist_ok=True)
    target.unlink(missing_ok=True)
    if source.stat().st_size > largest_copied:
        with suppress(OSError):  # links fail across file systems, and some have none
            return os.link(source.resolve(), target)
    shutil.copyfile(source, target)
    return None


def keep_aside(path: Path) -> Path | None:
    """Link the file at `path` into aside/, so that it survives being replaced.

    Returns its path there, or None if there is no such file.
    """
    if not path.is_file():
        return None
    stored, found = stored_at(path), path.stat()
    aside = _aside_path(path, stored.stamp if stored else digest([found.st_size, found.st_mtime]))
    with replacing(aside, aside.with_name(f".{aside.name}.tmp"), durably=False) as draft:
        duplicate(path, draft, 0)
    return aside


def _fetch(stored: Stored, draft: Path, largest_copied: int) -> bool:
    """Duplicate a stored run as `draft`, and return whether that very run was found.

    Another job may have replaced the file meanwhile. It will have kept the run in aside/ first, so
    that is the second place to look.
    """
    for source in (Path(stored.path), _aside_path(Path(stored.path), stored.stamp)):
        with suppress(FileNotFoundError):
            duplicate(source, draft, largest_copied)
            if (found := stored_at(draft)) and found.stamp == stored.stamp:
                return True
    return False


def put(stored: Stored, path: Path, keep_earlier: bool = True) -> None:
    """Copy or link a stored run to `path`. With `keep_earlier`, any file there goes to aside/."""
    with replacing(path, path.with_name(f".{path.name}.tmp")) as draft:
        if not _fetch(stored, draft, LARGEST_COPIED):
            raise InputError(f"{stored.path}: has changed since snakemake began; call it again")
        os.utime(draft)  # so that Snakemake reruns the users' own rules that read it
        if keep_earlier:
            keep_aside(path)


@contextmanager
def borrowed(stored: Stored, beside: Path) -> Iterator[Path | None]:
    """Yield a temporary link to a stored run, which no other job will move or replace.

    The link is in the same folder as `beside`. It is None if the run is no longer there.
    """
    draft = beside.with_name(f".{beside.name}.tmp")
    try:
        yield draft if _fetch(stored, draft, 0) else None
    finally:
        draft.unlink(missing_ok=True)


def label_for(identity: Identity, timed_as: str) -> str:
    """Return the text by which a side folder names the run that it holds."""
    return json.dumps([*identity, timed_as])


def label_at(run: Path) -> str | None:
    """Return the label in a run's side folder, or None if no study has begun the run there."""
    try:
        return (side_folder(run) / LABEL).read_text()
    except OSError:
        return None


def can_resume(run: Path) -> bool:
    """Whether a run has a checkpoint, and no process is working on it."""
    return bool((progress := progress_of(run)) and progress["checkpoint"] and not progress["alive"])


@contextmanager
def labelled(run: Path, label: str, stopped_at: Path | None) -> Iterator[None]:
    """Label a run's side folder for as long as the run is unfinished.

    `stopped_at` is another path at which the same run was interrupted, if there is one. Its side
    folder is moved here first, so that the run resumes.
    """
    folder = side_folder(run)
    folder.parent.mkdir(parents=True, exist_ok=True)
    if stopped_at and label_at(stopped_at) == label and can_resume(stopped_at):
        with suppress(OSError):  # this path already has a side folder of its own
            side_folder(stopped_at).rename(folder)
    folder.mkdir(exist_ok=True)
    (folder / LABEL).write_text(label)
    try:
        yield
    finally:
        if folder.is_dir() and [path.name for path in folder.iterdir()] == [LABEL]:
            shutil.rmtree(folder, ignore_errors=True)
