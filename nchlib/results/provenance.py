"""Records of what a study's tables and figures were made from, which travel with its folder."""

import json
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from nchlib.case.identity import digest, file_checksum
from nchlib.results.plan import RECORDS, Plan, plan_text
from nchlib.storage.atomic import replacing
from nchlib.version import FORMAT_VERSION, __version__

_UNREADABLE = (OSError, ValueError, KeyError, TypeError)


def basis_of(plan: Plan, stamps: Iterable[str]) -> str:
    """Changes with the plan, with any of its runs and with the release."""
    return digest([plan_text(plan._replace(configs=())), [*stamps], __version__, FORMAT_VERSION])


def _mark(path: Path) -> str | int:
    """Of a run, which may be large, its size must do."""
    return path.stat().st_size if path.match("references/*.nc") else file_checksum(path)


def note_made(folder: Path, step: str, basis: str, options: object, names: Iterable[str]) -> None:
    (folder / RECORDS).mkdir(exist_ok=True)
    files = {name: _mark(folder / name) for name in names}
    with replacing(folder / RECORDS / f"{step}.json") as draft:
        draft.write_text(json.dumps({"basis": basis, "options": digest(options), "files": files}))


def is_made(folder: Path, step: str, basis: str, options: object = None) -> bool:
    try:
        record = json.loads((folder / RECORDS / f"{step}.json").read_text())
        return (record["basis"], record["options"]) == (basis, digest(options)) and all(
            _mark(folder / name) == mark and not is_postdated(folder / name)
            for name, mark in record["files"].items()
        )
    except _UNREADABLE:
        return False


def remove_outdated(folder: Path, basis: str) -> None:
    """So that no table of other runs lies beside these. What was edited by hand stays."""
    for path in (folder / RECORDS).glob("*.json"):
        with suppress(*_UNREADABLE):
            record = json.loads(path.read_text())
            if record["basis"] != basis:
                for name, mark in record["files"].items():
                    with suppress(OSError):
                        if isinstance(mark, str) and _mark(folder / name) == mark:
                            (folder / name).unlink()
                path.unlink()


def is_postdated(path: Path) -> bool:
    """Snakemake fails any job whose input is dated in the future."""
    return path.stat().st_mtime > time.time() + 1
