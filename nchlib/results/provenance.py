"""Records of what a study's tables and figures were made from.

Each step that writes files, such as an analysis, leaves a record .made/STEP.json. It holds digests
of the step's inputs and options, and a fingerprint of each file. The records lie in the study's
folder, so they stay valid when it is moved or copied.
"""

import json
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from nchlib.case.identity import digest, file_checksum
from nchlib.results.plan import RECORDS, Plan, plan_text
from nchlib.storage.atomic import replacing
from nchlib.version import FORMAT_VERSION, __version__

_UNREADABLE = (OSError, ValueError, KeyError, TypeError)  # what a missing or damaged record raises


def basis_of(plan: Plan, stamps: Iterable[str]) -> str:
    """Return a digest of all that tables depend on: the plan, its runs' stamps and the release."""
    return digest([plan_text(plan._replace(configs=())), [*stamps], __version__, FORMAT_VERSION])


def _fingerprint(path: Path) -> str | int:
    """Return a file's checksum, or only its size if it is a reference run, which may be large."""
    return path.stat().st_size if path.match("*references/*.nc") else file_checksum(path)


def note_made(folder: Path, step: str, basis: str, options: object, names: Iterable[str]) -> None:
    """Record that `step` has made the files in `names` from this basis and these options."""
    (folder / RECORDS).mkdir(exist_ok=True)
    files = {name: _fingerprint(folder / name) for name in names}
    with replacing(folder / RECORDS / f"{step}.json") as draft:
        draft.write_text(json.dumps({"basis": basis, "options": digest(options), "files": files}))


def is_made(folder: Path, step: str, basis: str, options: object = None) -> bool:
    """Whether `step` was done with this basis and these options, and its files are unchanged."""
    try:
        record = json.loads((folder / RECORDS / f"{step}.json").read_text())
        return (record["basis"], record["options"]) == (basis, digest(options)) and all(
            _fingerprint(folder / name) == fingerprint and not is_postdated(folder / name)
            for name, fingerprint in record["files"].items()
        )
    except _UNREADABLE:
        return False


def remove_outdated(folder: Path, basis: str) -> None:
    """Delete the tables and figures that were made from another basis, with their records."""
    for path in (folder / RECORDS).glob("*.json"):
        with suppress(*_UNREADABLE):
            if json.loads(path.read_text())["basis"] != basis:
                remove_made(folder, path.stem)


def remove_made(folder: Path, step: str) -> None:
    """Delete the record of a step and its files, except edited ones and reference runs."""
    with suppress(*_UNREADABLE):
        path = folder / RECORDS / f"{step}.json"
        for name, fingerprint in json.loads(path.read_text())["files"].items():
            with suppress(OSError):
                if isinstance(fingerprint, str) and _fingerprint(folder / name) == fingerprint:
                    (folder / name).unlink()
        path.unlink()


def is_postdated(path: Path) -> bool:
    """Whether a file is dated in the future, which makes Snakemake fail any job that reads it."""
    return path.stat().st_mtime > time.time() + 1
