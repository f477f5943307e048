"""What a run is known by: its case, its input file's content and the version of its numerics."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from nchlib.case.fields import is_field_file, suffix_of
from nchlib.case.keys import JUDGING_KEYS
from nchlib.case.model import Case, chosen_keys, requested_dt

Resolved = Mapping[str, Any]  # every key of a case, as `to_dict` gives them and run files hold them


class Identity(NamedTuple):
    case: str
    numerics: int
    initial_sha256: str | None


def numerics_version(keys: Resolved) -> int:
    """Raise this for the cases whose numbers a release changes, so that workflows rerun them."""
    return 2 if keys["steady_tol"] else 1


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]


def file_checksum(path: str | Path) -> str:
    """Of a folder, that of the names and contents of the files in it."""
    if Path(path).is_dir():
        files = [each for each in sorted(Path(path).iterdir()) if each.is_file()]
        listing = [[each.name, file_checksum(each)] for each in files if each.name[0] != "."]
        return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def case_digest(keys: Resolved, by_name: bool = True) -> str:
    """An initial file counts by its name, or else only by its kind; never by its folder."""
    chosen = chosen_keys(keys)
    if is_field_file(chosen["initial"]):
        path = chosen["initial"]
        chosen["initial"] = Path(path).name if by_name else suffix_of(path)
    return digest(chosen)


def identity_of(keys: Resolved, initial_sha256: str | None, asked_dt: float | None) -> Identity:
    """`asked_dt` is one that had to shrink, of which the run carries a warning."""
    case = case_digest(keys, by_name=False)
    return Identity(
        digest([case, asked_dt]) if asked_dt else case, numerics_version(keys), initial_sha256
    )


def case_identity(case: Case, initial_sha256: str | None) -> Identity:
    return identity_of(case.to_dict(), initial_sha256, requested_dt(case))


def course_of(keys: Resolved) -> str | None:
    """What runs of equal steps share if they differ only in their end, snapshots and checks."""
    if not keys["steps"] or keys["steady_tol"] or keys.get("stop_at"):  # these end in their own way
        return None
    apart = ("t_end", "steps", "snapshots", "fields", *JUDGING_KEYS)
    shared = {key: value for key, value in keys.items() if key not in apart}
    return case_digest(shared | {"dt": f"{keys['dt']:.12g}"}, by_name=False)
