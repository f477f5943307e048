"""What a run is known by: its case, the content of its input and plugins, and its numerics."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from nchlib.case.case import Case, chosen_keys, requested_dt
from nchlib.case.initial_keys import is_field_file, suffix_of
from nchlib.case.keys import JUDGING_KEYS
from nchlib.registry import checksum_of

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


def plugin_checksum(keys: Resolved) -> str | None:
    """Of the plugins' code that a case uses, as it is loaded now."""
    used = [checksum_of(key, keys[key]) for key in ("kernel", "potential", "scheme")]
    return hashlib.sha256(json.dumps(used).encode()).hexdigest() if any(used) else None


def case_digest(keys: Resolved, by_name: bool = True) -> str:
    """An initial file counts by its name, or else only by its kind; never by its folder."""
    chosen = chosen_keys(keys)
    if is_field_file(chosen["initial"]):
        path = chosen["initial"]
        chosen["initial"] = Path(path).name if by_name else suffix_of(path)
    return digest(chosen)


def identity_of(
    keys: Resolved, initial_sha256: str | None, asked_dt: float | None, code: str | None
) -> Identity:
    """`asked_dt` is one that had to shrink, of which the run carries a warning."""
    case = _with_code(case_digest(keys, by_name=False), code)
    return Identity(
        digest([case, asked_dt]) if asked_dt else case, numerics_version(keys), initial_sha256
    )


def case_identity(case: Case, initial_sha256: str | None) -> Identity:
    keys = case.to_dict()
    return identity_of(keys, initial_sha256, requested_dt(case), plugin_checksum(keys))


def course_of(keys: Resolved, code: str | None) -> str | None:
    """What runs of equal steps share if they differ only in their end, snapshots and checks."""
    if not keys["steps"] or keys["steady_tol"] or keys.get("stop_at"):  # these end in their own way
        return None
    apart = ("t_end", "steps", "snapshots", "fields", *JUDGING_KEYS)
    shared = {key: value for key, value in keys.items() if key not in apart}
    return _with_code(case_digest(shared | {"dt": f"{keys['dt']:.12g}"}, by_name=False), code)


def _with_code(case: str, code: str | None) -> str:
    return digest([case, code]) if code else case
